import numpy as np
from numpy.typing import NDArray

from fermiac._core.pool import Team

def advance(a: int, c: int, top: int, state: int, count: int, team: Team) -> NDArray[np.uint64]: ...
