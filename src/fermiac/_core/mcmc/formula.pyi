from typing import Any

from typing_extensions import disjoint_base

@disjoint_base
class Formula:
    def __init__(self, tape: Any, n_in: int, workers: int, source: Any) -> None: ...
    @property
    def source(self) -> Any: ...
    @property
    def n_in(self) -> int: ...
