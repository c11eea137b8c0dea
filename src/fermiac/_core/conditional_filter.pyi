from typing import Any

from typing_extensions import disjoint_base

from fermiac._arguments import Floats
from fermiac._core.forward_filter import ForwardFilter

@disjoint_base
class ConditionalFilter(ForwardFilter):
    def __init__(self, *arguments: Any) -> None: ...
    @property
    def reference(self) -> Floats: ...
