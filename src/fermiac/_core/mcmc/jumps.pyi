from collections.abc import Sequence

from typing_extensions import disjoint_base

from fermiac._arguments import Integers
from fermiac._core.mcmc.chain import Kernel
from fermiac._core.mcmc.formula import Formula
from fermiac._core.mcmc.walker import Walker

@disjoint_base
class Jumps(Kernel):
    def __init__(
        self,
        walkers: Sequence[Walker],
        exits: Sequence[Formula],
        firsts: Integers,
        targets: Integers,
        pilot: int,
        burn_in: int,
    ) -> None: ...
