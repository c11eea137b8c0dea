import numpy as np
from numpy.typing import NDArray
from typing_extensions import disjoint_base

from fermiac._arguments import Floats
from fermiac._core.table import Table

@disjoint_base
class Alias(Table):
    def __init__(self, weights: Floats) -> None: ...
    def shares(self) -> NDArray[np.uint64]: ...
