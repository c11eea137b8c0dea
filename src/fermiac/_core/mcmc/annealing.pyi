from typing_extensions import disjoint_base

from fermiac._arguments import Floats
from fermiac._core.mcmc.chain import Kernel
from fermiac._core.mcmc.walker import Walker

@disjoint_base
class Annealing(Kernel):
    def __init__(
        self, walker: Walker, log_temperatures: Floats, n_steps: int, polish_from: int
    ) -> None: ...
