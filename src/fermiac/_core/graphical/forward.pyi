from typing_extensions import disjoint_base

from fermiac._arguments import Floats
from fermiac._core.pool import Team

@disjoint_base
class Forward:
    def __init__(
        self,
        initial: Floats,
        transitions: Floats,
        varying: bool,
        log_likelihoods: Floats,
        team: Team,
    ) -> None: ...
    @property
    def probabilities(self) -> Floats: ...
    @property
    def increments(self) -> Floats: ...
    @property
    def invalid_row(self) -> int: ...
    @property
    def impossible_row(self) -> int: ...
