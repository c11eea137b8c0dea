from typing_extensions import disjoint_base

from fermiac._arguments import Floats, Integers, Key
from fermiac._core.pool import Job, Team

@disjoint_base
class RowDraws(Job):
    def __init__(
        self, weights: Floats, logs: bool, out: Integers, key: Key, team: Team
    ) -> None: ...

@disjoint_base
class Race(Job):
    def __init__(self, log_weights: Floats, out: Integers, key: Key, team: Team) -> None: ...
