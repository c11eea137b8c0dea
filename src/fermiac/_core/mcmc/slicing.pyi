from typing import Any

from typing_extensions import disjoint_base

from fermiac._core.mcmc.walker import Walker

@disjoint_base
class Slicer(Walker):
    def __init__(self, max_steps: int, *walker: Any) -> None: ...
