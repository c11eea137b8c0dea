from collections.abc import Sequence
from typing import Any

from typing_extensions import disjoint_base

from fermiac._arguments import Floats, Key
from fermiac._core.backward_kernel import BackwardKernel
from fermiac._core.pairs import Pairs
from fermiac._core.pool import Job, Team
from fermiac._core.schedule import Schedule

@disjoint_base
class AncestorSmoother(Job):
    paths: Floats
    def __init__(
        self,
        record: Any,
        n_paths: int,
        path_rows: int,
        kernel: BackwardKernel,
        completions: Sequence[Schedule],
        key: Key,
        team: Team,
    ) -> None: ...
    def run(self) -> tuple[int, int | None, int, int] | None: ...

@disjoint_base
class MetropolisSmoother(AncestorSmoother):
    def __init__(self, n_moves: int, *common: Any) -> None: ...

@disjoint_base
class ExactSmoother(AncestorSmoother):
    def __init__(self, pairs: Pairs, *common: Any) -> None: ...

@disjoint_base
class RejectionSmoother(ExactSmoother):
    def __init__(self, log_bounds: Floats, *exact: Any) -> None: ...
