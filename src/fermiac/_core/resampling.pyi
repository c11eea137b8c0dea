from typing_extensions import disjoint_base

from fermiac._arguments import Floats, Integers, Key
from fermiac._core.pool import Job, Team

SCHEMES: dict[str, int]

@disjoint_base
class Resampler(Job):
    def __init__(self, scheme: str, n_in: int, n_out: int) -> None: ...

@disjoint_base
class Picker(Resampler):
    def __init__(self, scheme: str, n_in: int, n_out: int, team: Team) -> None: ...

def resample(
    values: Floats, n: int, scheme: str, key: Key, team: Team, start: float | None = None
) -> Integers: ...
