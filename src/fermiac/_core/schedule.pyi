from collections.abc import Callable

from typing_extensions import disjoint_base

from fermiac._arguments import Floats, Integers, Key
from fermiac._core.machine import Machine
from fermiac._core.pool import Team

@disjoint_base
class Schedule:
    settled: bool
    def __init__(
        self, table: Floats, compile: Callable[[int], tuple[Machine, Integers | None]]
    ) -> None: ...
    @property
    def machine(self) -> Machine | None: ...
    def refresh(self, choose_anew: bool) -> None: ...
    def load(self, step: int) -> Machine: ...
    def along(
        self, steps: Integers, states: Floats, count: int, rows: int, key: Key, team: Team
    ) -> Floats: ...

class RowSchedule(Schedule):
    def __init__(self, table: Floats, compile: Callable[[int], tuple[Machine, bool]]) -> None: ...

def is_zero_at(machine: Machine, table: Floats, steps: Integers) -> bool: ...
