from collections.abc import Sequence
from typing import Any

from typing_extensions import disjoint_base

from fermiac._arguments import Floats, Key
from fermiac._core.mcmc.formula import Formula
from fermiac._core.pool import Job, Team

@disjoint_base
class Chain:
    def __init__(self, key: Key, number: int, room: int) -> None: ...
    @property
    def arrays(self) -> dict[str, list[Floats]]: ...
    @property
    def halted(self) -> bool: ...
    @property
    def error(self) -> BaseException | None: ...
    def reseed(self, key: Key, number: int) -> None: ...
    def finding(self) -> tuple[str, Formula, Floats] | None: ...

@disjoint_base
class Kernel:
    @property
    def chain(self) -> Chain: ...
    @property
    def n_rows(self) -> int: ...
    @property
    def n_statistics(self) -> int: ...
    def report(self) -> dict[str, Any]: ...

@disjoint_base
class Runner(Job):
    def __init__(self, kernels: Sequence[Kernel], starts: Any) -> None: ...
    def run(
        self,
        burn_in: int,
        thin: int,
        n_steps: int,
        first: int,
        draws: Floats,
        statistics: Floats,
        team: Team,
        threads: bool,
    ) -> None: ...
