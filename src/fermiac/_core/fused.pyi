from typing_extensions import disjoint_base

LINKS: dict[str, tuple[int | None, ...]]

@disjoint_base
class FusedRun: ...
