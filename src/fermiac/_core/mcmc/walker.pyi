from typing_extensions import disjoint_base

from fermiac._core.mcmc.chain import Kernel
from fermiac._core.mcmc.density import Density
from fermiac._core.mcmc.metric import Metric

@disjoint_base
class Walker(Kernel):
    def __init__(
        self, density: Density, metric: Metric | None, horizon: int, burn_in: int
    ) -> None: ...
