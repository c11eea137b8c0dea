"""Look around the start for what would make a chain's draws meaningless."""

import numpy as np

from fermiac._arguments import Floats, Integers
from fermiac.mcmc._space import entry_names
from fermiac.mcmc._target import Gauge, LogDensity

_MOST_ENTRIES = 64


def _moved(start: Floats, rows: Integers, steps: Floats) -> Floats:
    positions = np.tile(start, (len(rows), 1))
    positions[np.arange(len(rows)), rows] += steps
    return positions


def _refuse_flat(gauge: Gauge, start: Floats, rows: Integers) -> None:
    """Go further out only while nothing changes, so that no sound density sees a wild point."""
    space = gauge.target.space
    ends = (np.isfinite(space.low).astype(int) + np.isfinite(space.high))[rows]
    # A half-line is open only towards large positions.
    signs = np.repeat([1.0, -1.0], [np.sum(ends < 2), np.sum(ends == 0)])
    rows, is_line = (
        np.append(rows[ends < 2], rows[ends == 0]),
        np.append(ends[ends < 2] == 0, signs[signs < 0] < 0),
    )
    ((jacobian, level),) = gauge.read(start[None])
    for power in (0.0, 1.0, 3.0, 9.0, 30.0, 90.0):
        steps = signs * np.where(is_line, 10.0**power * (1 + abs(start[rows])), 1 + 2 * power)
        jacobians, levels = gauge.read(_moved(start, rows, steps)).T
        same = abs((levels - jacobians) - (level - jacobian)) <= 1e-15 * (
            abs(level) + abs(jacobians)
        )
        rows, signs, is_line = rows[same], signs[same], is_line[same]
        if not rows.size:
            return
    raise ValueError(
        f"{gauge.target.name} is flat along {entry_names(space.layout)[rows[0]]}, out to 1e+75 "
        "and more, so it has no finite integral. Give that entry a prior, or finite bounds."
    )


def _refuse_single_point(gauge: Gauge, start: Floats, rows: Integers) -> None:
    space = gauge.target.space
    is_bounded = np.isfinite(space.low) | np.isfinite(space.high)
    least = 1e-13 * np.maximum(abs(start), np.where(is_bounded, 1e3, 1e-90))
    steps = 0.0123 * np.maximum(abs(start), 1.0)
    while rows.size and (steps[rows] > least[rows]).all():
        levels = [gauge.levels(_moved(start, rows, sign * steps[rows])) for sign in (1, -1)]
        rows, steps = rows[~np.isfinite(levels).any(0)], steps / 100
    rows = rows[steps[rows] <= least[rows]]
    if rows.size:
        beside = _moved(start, rows[:1], np.array([0.0123]))
        if gauge.levels(beside)[0] != -np.inf:
            gauge.target.refuse(gauge.state_at(beside[0]))
        raise ValueError(
            f"{gauge.target.name} is -inf as soon as {entry_names(space.layout)[rows[0]]} moves "
            f"from {gauge.target.show(space.starts[0])}, so a chain could not leave that single "
            "point. For whole numbers give metropolis_hastings a proposal; for entries that are "
            "tied together, as by a sum, leave one out."
        )


def _check_gradient(gauge: Gauge, start: Floats) -> None:
    """A wrong gradient gives right draws, but so slowly that it would look like a hang."""
    direction = np.cos(np.arange(len(start)) * 2.4) * np.where(start, abs(start), 1.0)
    centre = start + 1e-3 * direction
    slopes = gauge.read(centre[None], True)[0, 2:]
    for row in np.unique(np.linspace(0, len(start) - 1, 8).astype(int)):
        steps = abs(direction[row]) * np.array([1e-4, 1e-6])
        above, below = (
            gauge.levels(_moved(centre, np.full(2, row), sign * steps)) for sign in (1, -1)
        )
        found, noise = (above - below) / (2 * steps), 1e-13 * (1 + abs(above)) / steps
        if (abs(found - slopes[row]) > 0.25 * (abs(found) + abs(slopes[row])) + noise).all():
            raise ValueError(
                f"gradient disagrees with finite differences of {gauge.target.name} along "
                f"{entry_names(gauge.target.space.layout)[row]}, at "
                f"{gauge.target.show(gauge.state_at(centre))}: on the unconstrained scale it gives "
                f"{slopes[row]:.6g}, and they give {found[0]:.6g}"
            )


@np.errstate(all="ignore")
def survey(target: LogDensity) -> None:
    """Refuse a continuous density that is flat, a single point, or at odds with its gradient."""
    gauge, size = target.alone(), target.space.size
    start = gauge.density.positions(target.space.starts[:1])[0][0]
    rows = np.unique(np.linspace(0, size - 1, min(size, _MOST_ENTRIES)).astype(np.intp))
    if not target.is_random:
        _refuse_single_point(gauge, start, rows)
    _refuse_flat(gauge, start, rows)
    if target.has_own_gradient:
        _check_gradient(gauge, start)
