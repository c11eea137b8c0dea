from typing import Any

from typing_extensions import disjoint_base

from fermiac._core.mcmc.hamiltonian import Hamiltonian

@disjoint_base
class NoUTurn(Hamiltonian):
    def __init__(self, max_depth: int, *hamiltonian: Any) -> None: ...
