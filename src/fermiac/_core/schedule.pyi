from collections.abc import Callable

from typing_extensions import disjoint_base

from fermiac._arguments import Floats, Integers
from fermiac._core.machine import Machine

@disjoint_base
class Schedule:
    def __init__(
        self, table: Floats, compile: Callable[[int], tuple[Machine, Integers]]
    ) -> None: ...
    @property
    def machine(self) -> Machine | None: ...
    def load(self, step: int) -> Machine: ...

@disjoint_base
class RowSchedule(Schedule):
    settled: bool
    def __init__(self, table: Floats, compile: Callable[[int], tuple[Machine, bool]]) -> None: ...
