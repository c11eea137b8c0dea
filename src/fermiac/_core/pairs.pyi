from typing_extensions import disjoint_base

from fermiac._arguments import Floats, Integers
from fermiac._core.pool import Job, Team
from fermiac._core.schedule import Schedule

@disjoint_base
class Pairs(Job):
    def __init__(self, density: Schedule, count: int, batch: int, team: Team) -> None: ...
    def reduce(
        self, step: int, states: Floats, log_weights: Floats, points: Floats, largest: bool = False
    ) -> tuple[Floats, Integers, Integers]: ...
    def report(self, steps_done: int) -> None: ...

@disjoint_base
class Reduction(Job): ...
