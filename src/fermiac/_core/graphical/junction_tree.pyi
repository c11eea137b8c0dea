from collections.abc import Sequence

from typing_extensions import disjoint_base

from fermiac._arguments import Floats
from fermiac._core.graphical.factors import Factors
from fermiac._core.pool import Team

@disjoint_base
class JunctionTree:
    def __init__(
        self,
        factors: Factors,
        log_values: Floats,
        chosen: Sequence[int],
        cliques: Sequence[tuple[int, ...]],
        team: Team,
    ) -> None: ...
    @property
    def posterior(self) -> Factors: ...
    @property
    def values(self) -> Floats: ...
