from typing_extensions import disjoint_base

from fermiac._arguments import Floats
from fermiac._core.mcmc.chain import Chain

@disjoint_base
class Metric:
    def __init__(
        self,
        chain: Chain,
        axes: Floats,
        start: int,
        stop: int,
        length: float,
        growth: float,
        caution: float,
        steepest: float = ...,
    ) -> None: ...
    def covariance(self) -> Floats: ...
