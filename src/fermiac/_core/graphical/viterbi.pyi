from fermiac._arguments import Floats, Integers
from fermiac._core.pool import Team

def viterbi(
    log_initial: Floats,
    log_transitions: Floats,
    varying: bool,
    scores: Floats,
    path: Integers,
    team: Team,
) -> int: ...
