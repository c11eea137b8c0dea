from collections.abc import Sequence

from typing_extensions import disjoint_base

from fermiac._arguments import Floats, Integers, Key
from fermiac._core.pool import Job, Team
from fermiac._core.schedule import Schedule

@disjoint_base
class ForwardFilter(Job):
    particles: Floats
    log_weights: Floats
    ancestors: Integers
    mean: Floats
    var: Floats
    ess: Floats
    resampled: Integers
    increments: Floats
    spans: Integers
    step: int
    def __init__(
        self,
        schedules: Sequence[Schedule],
        observed: Integers,
        n_entries: int,
        count: int,
        rows: int,
        batch: int,
        scheme: str,
        threshold: float,
        history: bool,
        key: Key,
        team: Team,
    ) -> None: ...
    def run(self) -> bool: ...
    @property
    def log_likelihood(self) -> float: ...
    def failure(self) -> tuple[str, int]: ...
    def take_weights(self) -> Floats: ...
    def parent_of(self, particle: int) -> int: ...
