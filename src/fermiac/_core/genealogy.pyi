from typing_extensions import disjoint_base

from fermiac._core.follower import Follower

@disjoint_base
class Genealogy(Follower):
    def __init__(self, count: int, rows: int, capacity: int) -> None: ...
