from typing_extensions import disjoint_base

from fermiac._arguments import Floats, Key
from fermiac._core.machine import Machine
from fermiac._core.pool import Job, Team

@disjoint_base
class Sweep(Job): ...

def sweep(
    machine: Machine,
    points: Floats,
    key: Key,
    team: Team,
    skipping: tuple[Floats, float, int] | None = None,
) -> Floats: ...
