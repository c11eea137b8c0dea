from typing_extensions import disjoint_base

from fermiac._core.pool import Job, Team

@disjoint_base
class Rejuvenation(Job):
    def __init__(self, n_moves: int, count: int, rows: int, batch: int, team: Team) -> None: ...
