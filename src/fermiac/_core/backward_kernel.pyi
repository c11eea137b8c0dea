from typing_extensions import disjoint_base

from fermiac._core.schedule import Schedule

@disjoint_base
class BackwardKernel:
    def __init__(
        self, density: Schedule, count: int, rows: int, batch: int, workers: int
    ) -> None: ...
