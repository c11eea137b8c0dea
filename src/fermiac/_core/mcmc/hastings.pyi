from typing import Any

from typing_extensions import disjoint_base

from fermiac._core.mcmc.formula import Formula
from fermiac._core.mcmc.walker import Walker

@disjoint_base
class Hastings(Walker):
    def __init__(self, draw: Formula, score: Formula | None, *walker: Any) -> None: ...
