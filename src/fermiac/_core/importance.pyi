from typing_extensions import disjoint_base

from fermiac._arguments import Floats
from fermiac._core.proposals import Proposer

@disjoint_base
class Importance(Proposer):
    def run(self) -> tuple[Floats, Floats, tuple[Floats, float, float]]: ...

def normalize(log_weights: Floats) -> tuple[Floats, float, float]: ...
