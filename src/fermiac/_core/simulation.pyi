from typing_extensions import disjoint_base

from fermiac._arguments import Floats, Key
from fermiac._core.pool import Team
from fermiac._core.schedule import Schedule

@disjoint_base
class Simulation:
    states: Floats
    observations: Floats
    def __init__(self, n_paths: int, n_steps: int, rows: int, width: int) -> None: ...
    def run(
        self,
        initial: Schedule,
        transition: Schedule,
        observation: Schedule,
        start: Floats | None,
        key: Key,
        team: Team,
    ) -> tuple[str, int, int] | None: ...
