from typing import Any

from typing_extensions import disjoint_base

from fermiac._core.mcmc.walker import Walker

@disjoint_base
class Hamiltonian(Walker):
    def __init__(self, step_size: float, target: float, *walker: Any) -> None: ...

@disjoint_base
class FixedLength(Hamiltonian):
    def __init__(self, n_steps: int, jitter: float, *hamiltonian: Any) -> None: ...
