from collections.abc import Sequence

from typing_extensions import disjoint_base

from fermiac._arguments import Floats
from fermiac._core.mcmc.chain import Kernel
from fermiac._core.mcmc.walker import Walker

@disjoint_base
class Tempering(Kernel):
    def __init__(
        self, walkers: Sequence[Walker], gaps: Floats, horizon: int, capped: bool
    ) -> None: ...
