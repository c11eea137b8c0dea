from typing_extensions import disjoint_base

@disjoint_base
class Moments:
    def __init__(self, count: int, rows: int) -> None: ...
