from typing import Any

from numpy.typing import ArrayLike
from typing_extensions import disjoint_base

from fermiac._arguments import Floats

def open_capsule(capsule: Any) -> tuple[int, str, int]: ...

@disjoint_base
class Native:
    n_out: int
    def __init__(self, address: int, user_data: int, n_out: int, owner: object) -> None: ...
    def at(self, point: ArrayLike, seeds: Any) -> tuple[Floats, bool]: ...
    def __call__(self, arrays: list[Floats]) -> Floats: ...
