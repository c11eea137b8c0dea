from typing_extensions import disjoint_base

from fermiac._arguments import Floats, Key
from fermiac._core.machine import Machine
from fermiac._core.pool import Job, Team

@disjoint_base
class AdaptiveRejection(Job):
    def __init__(
        self,
        log_density: Machine,
        knots: Floats,
        heights: Floats,
        low: float,
        high: float,
        team: Team,
    ) -> None: ...
    def run(self, size: int, key: Key) -> tuple[Floats, float | None]: ...
