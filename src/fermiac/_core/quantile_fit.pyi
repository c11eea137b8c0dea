from fermiac._arguments import Floats
from fermiac._core.machine import Machine
from fermiac._core.pool import Team

def fit_pieces(
    log_density: Machine,
    breaks: Floats,
    log_unit: float,
    fit_error: float,
    mass_error: float,
    most: int,
    team: Team,
) -> tuple[Floats, float | None]: ...
