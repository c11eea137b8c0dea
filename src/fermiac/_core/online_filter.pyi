from collections.abc import Callable
from typing import Any, TypeAlias

from typing_extensions import disjoint_base

from fermiac._arguments import Floats
from fermiac._core.forward_filter import ForwardFilter

CLOCKS: dict[str, int]
_Form: TypeAlias = tuple[str, int | None] | None

@disjoint_base
class OnlineFilter(ForwardFilter):
    clock: int
    stale: bool
    collapses: int
    def attach(
        self,
        table: Floats,
        explain: Callable[[OnlineFilter], None],
        y_form: _Form,
        input_form: _Form,
        collapse_size: float,
        largest_gain: float,
    ) -> None: ...
    def resume(self, step: int, total: float, compensation: float) -> None: ...
    @property
    def sums(self) -> tuple[float, float]: ...
    def normalized_weights(self) -> Floats: ...
    def update_quickly(self, y: Any, time: Any, given: Any) -> float | None: ...
    def update(self, row: Floats) -> float: ...
