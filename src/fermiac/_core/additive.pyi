from collections.abc import Sequence

from typing_extensions import disjoint_base

from fermiac._core.follower import Follower
from fermiac._core.pool import Team
from fermiac._core.schedule import Schedule

@disjoint_base
class Additive(Follower):
    def __init__(
        self,
        schedules: Sequence[Schedule],
        size: int,
        n_moves: int,
        count: int,
        rows: int,
        batch: int,
        capacity: int,
        team: Team,
    ) -> None: ...
