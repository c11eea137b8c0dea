from typing import Any

from typing_extensions import disjoint_base

from fermiac._core.mcmc.walker import Walker

@disjoint_base
class RandomWalk(Walker):
    def __init__(self, n_single: int, is_noisy: bool, *walker: Any) -> None: ...
