from typing_extensions import disjoint_base

from fermiac._arguments import Floats
from fermiac._core.follower import Follower

@disjoint_base
class FixedLag(Follower):
    def __init__(self, lag: int, count: int, rows: int, capacity: int) -> None: ...
    def window(self, step: int) -> Floats: ...
