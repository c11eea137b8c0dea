from collections.abc import Callable

from typing_extensions import disjoint_base

MAX_WORKERS: int

@disjoint_base
class Job: ...

@disjoint_base
class Team:
    def __init__(
        self, workers: int, cores: int, progress: Callable[[int], None] | None = None
    ) -> None: ...
    @property
    def workers(self) -> int: ...
    @property
    def steps_done(self) -> int: ...
    def use(self, workers: int) -> None: ...
    def detach(self) -> None: ...
