from typing_extensions import disjoint_base

from fermiac._arguments import Floats, Integers, Key
from fermiac._core.atlas import Atlas
from fermiac._core.pool import Job, Team
from fermiac._core.schedule import Schedule

@disjoint_base
class Fleet:
    poses: Floats
    log_weights: Floats
    lineage: Integers
    atlas: Atlas
    n_moves: int
    n_scans: int
    log_likelihood: float
    ess: float
    depleted: bool
    def copy(self) -> Fleet: ...

@disjoint_base
class Mapper(Job):
    def __init__(
        self,
        count: int,
        n_candidates: int,
        rows: int,
        batch: int,
        sensor: tuple[float, float, float],
        threshold: float,
        key: Key,
        workers: int,
    ) -> None: ...
    def run(
        self,
        fleet: Fleet,
        motion: Schedule,
        table: Floats,
        events: Floats,
        starts: Integers,
        readings: Floats,
        trail: tuple[Floats, Integers] | None,
        team: Team,
    ) -> tuple[int, int] | None: ...
