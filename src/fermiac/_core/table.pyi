from typing import Any

from numpy.typing import ArrayLike, NDArray
from typing_extensions import disjoint_base

from fermiac._arguments import Key, Seed
from fermiac._core.pool import Job, Team

@disjoint_base
class Table:
    @property
    def whole(self) -> bool: ...
    @property
    def dtype(self) -> type[Any]: ...
    def at(self, words: ArrayLike) -> NDArray[Any]: ...
    def draw_one(self, rng: Seed) -> Any: ...
    def fill(self, out: NDArray[Any], key: Key, team: Team) -> None: ...

@disjoint_base
class Filling(Job): ...
