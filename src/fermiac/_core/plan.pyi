from typing_extensions import disjoint_base

from fermiac._core.schedule import Schedule

@disjoint_base
class Plan:
    mover: Schedule
    scorer: Schedule | None
    lookahead: Schedule | None
    walk: Plan | None
    def __init__(
        self,
        mover: Schedule,
        scorer: Schedule | None = None,
        lookahead: Schedule | None = None,
        defence: float = 0,
        walk: Plan | None = None,
    ) -> None: ...
