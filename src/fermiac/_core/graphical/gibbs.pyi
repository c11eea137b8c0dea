from collections.abc import Sequence

from typing_extensions import disjoint_base

from fermiac._arguments import Floats, Integers, Key, States
from fermiac._core.graphical.factors import Factors
from fermiac._core.graphical.junction_tree import JunctionTree
from fermiac._core.pool import Job, Team

@disjoint_base
class Gibbs(Job):
    def __init__(
        self,
        factors: Factors,
        log_values: Floats,
        singles: Integers,
        blankets: Sequence[Sequence[int]],
        blocks: Sequence[JunctionTree],
        team: Team,
    ) -> None: ...
    def run(
        self,
        assignments: States,
        burn_in: int,
        key: Key,
        kept: Sequence[int] = (),
        edges: Integers | None = None,
        thin: int = 1,
    ) -> States: ...
