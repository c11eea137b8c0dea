from typing import Any

from numpy.typing import NDArray
from typing_extensions import disjoint_base

from fermiac._arguments import Floats
from fermiac._core.pool import Job

@disjoint_base
class Follower(Job):
    carried: dict[str, NDArray[Any]]
    by_step: dict[str, Floats]
