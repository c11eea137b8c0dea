from typing_extensions import disjoint_base

from fermiac._arguments import Floats
from fermiac._core.mcmc.chain import Kernel
from fermiac._core.mcmc.walker import Walker

@disjoint_base
class Population(Kernel):
    def __init__(self, walker: Walker, points: Floats, beta: float, n_moves: int) -> None: ...
