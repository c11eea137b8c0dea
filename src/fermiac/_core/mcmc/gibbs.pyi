from collections.abc import Sequence
from typing import Any

from typing_extensions import disjoint_base

from fermiac._arguments import Floats, Integers
from fermiac._core.mcmc.chain import Chain, Kernel
from fermiac._core.mcmc.formula import Formula
from fermiac._core.mcmc.walker import Walker

@disjoint_base
class Block:
    def report(self) -> dict[str, Any]: ...

@disjoint_base
class DrawnBlock(Block):
    def __init__(
        self, chain: Chain, formula: Formula, rows: Integers, low: Floats, high: Floats
    ) -> None: ...

@disjoint_base
class WalkedBlock(Block):
    def __init__(self, walker: Walker) -> None: ...

@disjoint_base
class Gibbs(Kernel):
    def __init__(
        self,
        chain: Chain,
        blocks: Sequence[Block],
        size: int,
        shuffled: bool,
        kept: Integers,
        joint: Formula | None,
    ) -> None: ...
