from typing_extensions import disjoint_base

from fermiac._arguments import Floats, Integers
from fermiac._core.mcmc.chain import Chain
from fermiac._core.mcmc.formula import Formula
from fermiac._core.pool import Team

@disjoint_base
class Density:
    has_seed: bool
    def __init__(
        self,
        chain: Chain,
        formula: Formula,
        rows: Integers,
        low: Floats,
        high: Floats,
        transforms: bool,
        prior_start: int,
    ) -> None: ...
    @property
    def size(self) -> int: ...
    def positions(self, states: Floats) -> tuple[Floats, Floats]: ...
    def along(
        self, state: Floats, positions: Floats, team: Team, with_gradients: bool = False
    ) -> Floats: ...
    def state_at(self, state: Floats, position: Floats) -> Floats: ...
