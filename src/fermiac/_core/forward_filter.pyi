from collections.abc import Sequence
from typing import Any

from typing_extensions import disjoint_base

from fermiac._arguments import Floats, Integers, Key
from fermiac._core.follower import Follower
from fermiac._core.plan import Plan
from fermiac._core.pool import Job, Team

FLAGS: dict[str, int]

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
    acceptance: Floats
    step: int
    def __init__(
        self,
        plans: Sequence[Plan],
        followers: Sequence[Follower],
        observed: Integers,
        n_entries: int,
        rows: int,
        summarised: int,
        batch: int,
        options: Any,
        key: Key,
        team: Team,
    ) -> None: ...
    def run(self, n_steps: int | None = None) -> bool: ...
    def restart(self, key: Key) -> None: ...
    @property
    def log_likelihood(self) -> float: ...
    def failure(self) -> tuple[str, int, int]: ...
    def take_weights(self) -> Floats: ...
