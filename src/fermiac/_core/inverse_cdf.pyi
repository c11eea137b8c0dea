from typing_extensions import disjoint_base

from fermiac._arguments import Floats
from fermiac._core.cumulative import Cumulative
from fermiac._core.pool import Team

@disjoint_base
class Quantiles(Cumulative):
    def __init__(self, masses: Floats, polynomials: Floats, low: float, high: float) -> None: ...
    def __reduce__(self) -> tuple[type[Quantiles], tuple[Floats, Floats, float, float]]: ...
    def cdf(self, values: Floats, team: Team) -> Floats: ...
