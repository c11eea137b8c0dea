"""Tabulate the quantile function of a surveyed density."""

import math

import numpy as np

from fermiac._arguments import Floats
from fermiac._core.inverse_cdf import Quantiles
from fermiac._core.machine import Machine
from fermiac._core.quantile_fit import fit_pieces
from fermiac._runtime import working
from fermiac.sampling._survey import REACH, Survey, margin

MAX_PIECES = 2**16
# The tails are cut where a uniform draw could no longer reach them.
_NEGLIGIBLE = 1e-17
# The parts of the u-error allowed for the polynomials, all the masses, and each piece's mass.
_FIT, _MASSES, _ONE_MASS = 0.4, 0.4, 0.02
# The columns of a row that describes a piece.
_MASS, _ERROR, _START, _WIDTH = range(4)


@np.errstate(all="ignore")
def _breaks(survey: Survey) -> Floats:
    """The first pieces' ends: wherever the density turns, or has changed by a factor of e^2."""
    start, stop = survey.bulk(_NEGLIGIBLE)
    x, y = survey.x[start : stop + 1], survey.y[start : stop + 1]
    levels, rises = np.floor((y - y.max()) / 2), y[1:] > y[:-1]
    marked = (levels[1:-1] != levels[:-2]) | (rises[1:] != rises[:-1])
    weighty = survey.matters(_NEGLIGIBLE)[start:stop]
    marked = (marked & weighty[1:]) | (weighty[1:] != weighty[:-1])
    # A piece beside a pole must be wide enough for its nodes to be distinct.
    inner = x[1:-1][marked]
    inner = inner[(inner > x[0] + margin(x[0]) / 2) & (inner < x[-1] - margin(x[-1]) / 2)]
    return np.concatenate([x[:1], inner, x[-1:]])


@np.errstate(all="ignore")
def _end_pieces(survey: Survey, end: float, edge: float, log_unit: float) -> Floats:
    """Straight pieces for the few doubles between an end and the `edge` of the quadrature.

    A pole may hold real mass there. The density is taken as c d^power exp(rate d) at a distance
    d from the end, which three points determine and a fourth tests.
    """
    width = edge - end
    points = end + width * np.array([1, 1 / 4, 1 / 16, 1 / 256])
    logs = survey.function(points[:, None])[0] - log_unit + math.log(abs(width))
    if (logs == np.inf).any():
        survey.refuse(points[logs.argmax()])
    pieces = np.zeros((32, 8))
    bounds = end + width * np.linspace(0, 1, 33) ** 2
    pieces[:, _START], pieces[:, _WIDTH] = np.minimum(bounds[:-1], bounds[1:]), abs(np.diff(bounds))
    if not np.isfinite(logs).all():
        pieces[0, _ERROR] = np.exp(np.nan_to_num(logs, nan=-np.inf)).max()
        return pieces
    distances = (points - end) / width
    basis = np.stack([np.ones(4), np.log(distances), distances], 1)
    offset, power, rate = fit = np.linalg.solve(basis[:3], logs[:3])
    if power < -0.9999:
        raise ValueError(
            f"the density grows like distance**{power:.3g} towards {end:g}, so its integral is "
            "infinite; the power must be above -1"
        )
    distances = (bounds - end) / width
    below = sum(
        rate**k / math.factorial(k) * distances ** (power + 1 + k) / (power + 1 + k)
        for k in range(12)
    )
    pieces[:, _MASS] = np.maximum(np.diff(np.exp(offset) * below), 0.0)
    # The mass lies 1 / (power + 1) e-folds deep, and a drift in the power grows as that squared.
    miss = abs(basis[3] @ fit - logs[3]) * (1 + (power + 1) ** -2) + rate**12
    pieces[0, _ERROR] = pieces[:, _MASS].sum() * miss
    return pieces if width > 0 else pieces[::-1]


def _refuse_accuracy(u_error: float, point: float, cause: str) -> ValueError:
    return ValueError(
        f"u_error={u_error:g} cannot be reached near x = {float(point)!r}: {cause}. Raise u_error. "
        "A pole or a jump there should be an end of the support, and a pole close to a pure power. "
        "If the density is narrow beside the spacing of doubles there, shift the variable."
    )


def _pieces(survey: Survey, u_error: float, log_unit: float, mass_error: float) -> Floats:
    breaks, machine = _breaks(survey), Machine(survey.function.tape, 1)
    ends = [
        _end_pieces(survey, end, edge, log_unit) if edge in breaks and inside else np.empty((0, 8))
        for end, edge, inside in (
            (survey.low, survey.first, survey.first > -REACH),
            (survey.high, survey.last, survey.last < REACH),
        )
    ]
    with working(1) as team:
        pieces, fault = fit_pieces(
            machine, breaks, log_unit, _FIT * u_error, mass_error, MAX_PIECES, team
        )
    if fault is not None and len(pieces) < MAX_PIECES:
        survey.refuse(fault)
    if fault is not None:
        cause = f"{MAX_PIECES:,} pieces are not enough, as when log_density is noisy or oscillates"
        raise _refuse_accuracy(u_error, fault, cause)
    return np.concatenate([ends[0], pieces, ends[1]])


def tabulate(survey: Survey, u_error: float) -> tuple[Quantiles, float, int]:
    """The table, the logarithm of the density's integral, and the number of pieces."""
    survey.check_tails(0.05 * u_error)
    # Errors are measured against a guess at the integral, which must not be too high.
    log_unit, mass_error = survey.log_mass - 0.25, _ONE_MASS * u_error
    for _ in range(4):
        pieces = _pieces(survey, u_error, log_unit, mass_error)
        total = float(pieces[:, _MASS].sum())
        error = math.hypot(*pieces[:, _ERROR].tolist())
        if 1 <= total < math.inf and error <= _MASSES * u_error * total:
            pieces = pieces[pieces[:, _MASS] > 0]
            low, high = np.nextafter([survey.low, survey.high], [np.inf, -np.inf])
            table = Quantiles(pieces[:, _MASS] / total, pieces[:, _START:].copy(), low, high)
            return table, log_unit + math.log(total), len(pieces)
        if not 0 < total < math.inf:
            break
        log_unit += math.log(total) - 0.25
        mass_error /= 8 if total >= 1 else 1
    share = error / total if total else math.inf
    worst = pieces[pieces[:, _ERROR].argmax(), _START]
    raise _refuse_accuracy(u_error, worst, f"the mass is uncertain by {share:.2g} of the whole")
