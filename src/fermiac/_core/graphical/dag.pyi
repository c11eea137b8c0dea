from typing_extensions import disjoint_base

from fermiac._arguments import Floats, Integers, Key
from fermiac._core.pool import Job, Team

def topological_order(starts: Integers, heads: Integers) -> Integers: ...

@disjoint_base
class Walk:
    def __init__(
        self,
        starts: Integers,
        heads: Integers,
        log_weights: Floats,
        order: Integers,
        source: int,
        sink: int,
    ) -> None: ...
    @property
    def log_total(self) -> float: ...
    @property
    def flows(self) -> Floats: ...

@disjoint_base
class Walking(Job):
    def __init__(
        self, walk: Walk, ends: Integers, edges: Integers | None, key: Key, team: Team
    ) -> None: ...
