from typing_extensions import disjoint_base

from fermiac._arguments import Floats
from fermiac._core.proposals import Proposer

@disjoint_base
class Expectation(Proposer):
    def run(self, first_block: int, n_blocks: int) -> Floats: ...

def weighted_mean(values: Floats, weights: Floats, centre: float) -> float: ...
def tally(values: Floats, weights: Floats | None = None, centre: float = 0.0) -> Floats: ...
