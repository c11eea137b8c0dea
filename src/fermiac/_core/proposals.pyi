from typing_extensions import disjoint_base

from fermiac._arguments import Key
from fermiac._core.machine import Machine
from fermiac._core.pool import Job, Team

@disjoint_base
class Proposer(Job):
    def __init__(
        self,
        proposal: Machine,
        function: Machine,
        rows: int,
        limit: int,
        largest_block: int,
        key: Key,
        team: Team,
    ) -> None: ...
    @property
    def span(self) -> int: ...
    @property
    def limit(self) -> int: ...
    @property
    def fault(self) -> list[float] | None: ...
