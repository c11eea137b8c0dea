from typing_extensions import disjoint_base

from fermiac._arguments import Floats, Integers, Key, States
from fermiac._core.graphical.factors import Factors
from fermiac._core.pool import Job, Team

@disjoint_base
class Ancestral(Job):
    def __init__(
        self,
        factors: Factors,
        cumulative: Floats,
        log_values: Floats | None,
        order: Integers,
        evidence: States,
        kept: Integers,
        team: Team,
    ) -> None: ...
    def fill(self, out: States, log_weights: Floats | None, key: Key) -> None: ...
    @property
    def best_fits(self) -> Floats: ...
