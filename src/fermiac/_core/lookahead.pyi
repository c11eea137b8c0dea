from typing_extensions import disjoint_base

from fermiac._core.pool import Job

@disjoint_base
class Lookahead(Job):
    def __init__(self, count: int, batch: int) -> None: ...
