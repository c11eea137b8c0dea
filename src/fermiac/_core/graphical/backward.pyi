from typing_extensions import disjoint_base

from fermiac._arguments import Integers, Key
from fermiac._core.graphical.forward import Forward
from fermiac._core.pool import Job, Team

def smooth(chain: Forward, team: Team) -> None: ...

@disjoint_base
class Traceback(Job):
    def __init__(self, chain: Forward, out: Integers, key: Key, team: Team) -> None: ...
