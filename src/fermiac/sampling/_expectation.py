"""Plain Monte Carlo."""

from collections.abc import Callable
from typing import Any

import numpy as np

from fermiac._arguments import Floats, Seed, as_count, as_key, as_number
from fermiac._core.expectation import Expectation
from fermiac._errors import BudgetError
from fermiac._trace.blame import SlowPathReporter
from fermiac._trace.mapping import PointFunction
from fermiac.sampling._estimate import Estimate, Tally, reach_of_interval, warn_of
from fermiac.sampling._proposal import Proposal

_BUDGET_NANOSECONDS = 5e9
# A tolerance is first judged on this many draws, and constant values only on the second.
_FIRST_LOOK, _LOOK_AT_CONSTANT = 4096, 2**20
# The most tallies to hold at once.
_TALLIES = 2**14


class _Run:
    """The pooled tally of the blocks so far."""

    def __init__(self, core: Expectation, function: PointFunction):
        self.core, self.function, self.n_blocks = core, function, 0
        self._pooled: list[Floats] = []

    def extend_to(self, size: int) -> Tally:
        """Make draws until there are at least `size`, which must be within the core's limit."""
        rows, wanted = self.function.result.size, -(-size // self.core.span)
        while self.n_blocks < wanted:
            count = min(wanted - self.n_blocks, max(16, _TALLIES // rows))
            tallies = self.core.run(self.n_blocks, count)
            if fault := self.core.fault:
                values = np.array(fault[-rows:])
                self.function.refuse(np.array(fault[:-rows]), values[~np.isfinite(values)][0])
            pooled = Tally.pool(np.concatenate([*self._pooled, tallies]))
            self._pooled, self.n_blocks = [np.stack(pooled, -1)[None]], self.n_blocks + count
        tally = Tally(*self._pooled[0][0].T)
        if not np.isfinite(tally.mean).all():
            raise ValueError(f"the values of {self.function.name} are too large to add up")
        return tally

    def estimate(self, tally: Tally) -> Estimate:
        size = int(tally.size[0])
        return Estimate(size, self.function.result, tally.mean, tally.std_error, tally.freedom)


def _until_tolerance(run: _Run, atol: float, rtol: float, budget: int) -> Tally:
    size = min(_FIRST_LOOK, budget)
    while True:
        tally = run.extend_to(size)
        size = int(tally.size[0])
        reach = reach_of_interval(0.95, tally.freedom) * tally.std_error
        with np.errstate(all="ignore"):
            excess = float(np.where(reach == 0, 0, reach / (atol + rtol * abs(tally.mean))).max())
        # An error bar that rests on a few draws is no reason to stop.
        thin = (tally.carriers < 30).any() or (
            np.isnan(tally.carriers).any() and size < _LOOK_AT_CONSTANT
        )
        if excess <= 1 and (size == budget or not thin):
            return tally
        if size == budget:
            raise BudgetError(
                f"the budget of max_size={budget:,} draws is spent, and the 95% interval is still "
                f"{excess:.3g} times the tolerance, which would take about "
                f"{size * excess * excess:.2g} draws. "
                f"{tally.doubt() or 'Loosen the tolerance, or raise max_size.'}",
                run.estimate(tally),
            )
        growth = np.clip(1.05 * min(excess, 8.0) ** 2, 2.0 if thin else 1.05, 8.0)
        size = min(budget, int(size * growth) + 1)


def expectation(
    function: Callable[[Any], Any],
    distribution: Any,
    size: int | None = None,
    *,
    atol: float | None = None,
    rtol: float | None = None,
    max_size: int | None = None,
    workers: int | None = None,
    rng: Seed = None,
) -> Estimate:
    """Estimate the mean of a function of a distribution's draws, in constant memory.

    Parameters
    ----------
    function : callable
        From one draw to a number, an array or a dict of those. It may make draws of its own, as
        ``Normal().sample()`` with no `rng`.
    distribution : distribution, or a dict or list of them
        One of fermiac's or a frozen one of SciPy's.
    size : int, optional
        The number of draws. Give either this or a tolerance.
    atol, rtol : float, optional
        Draw until every entry's 95% interval reaches no further from its value than
        ``atol + rtol * abs(value)``.
    max_size : int, optional
        The budget for a tolerance; by default, several seconds' work.
    workers : int, optional
        Threads. The result does not depend on them.
    rng : optional
        Anything that ``numpy.random.default_rng`` accepts.

    Returns
    -------
    Estimate

    Raises
    ------
    BudgetError
        If the tolerance is not met within the budget. It keeps the estimate so far.

    Warns
    -----
    ErrorBarWarning
        If a handful of draws carry all the variance, or every draw gives the same value.

    Examples
    --------
    >>> import numpy as np
    >>> from fermiac.distributions import Normal
    >>> from fermiac.sampling import expectation
    >>> estimate = expectation(np.cos, Normal(0, 1), atol=0.001, rng=0)
    >>> low, high = estimate.confidence_interval(0.9999)
    >>> bool(low < np.exp(-0.5) < high)
    True
    """
    if (size is None) == (atol is None and rtol is None):
        raise TypeError("give either size, or a tolerance by atol or rtol")
    if size is not None and max_size is not None:
        raise TypeError("max_size is the budget for a tolerance, and cannot go with size")
    absolute = 0.0 if atol is None else as_number("atol", atol, 0.0)
    relative = 0.0 if rtol is None else as_number("rtol", rtol, 0.0)
    if size is None and not (absolute or relative):
        raise ValueError("atol or rtol must be above zero")
    key = as_key(rng)
    source = Proposal(distribution, "distribution", False, SlowPathReporter())
    mapped = source.compile(function, "function")
    if size is not None:
        expected = limit = as_count("size", size, 1, 2**53)
    else:
        default = max(_FIRST_LOOK, int(_BUDGET_NANOSECONDS / source.cost(mapped)))
        limit = as_count("max_size", default if max_size is None else max_size, 2, 2**53)
        expected = min(limit, _FIRST_LOOK if mapped.tape.calls else limit)
    with source.running(Expectation, mapped, expected, limit, key, workers) as core:
        run = _Run(core, mapped)
        if size is not None:
            tally = run.extend_to(limit)
        else:
            tally = _until_tolerance(run, absolute, relative, limit)
    warn_of(tally.doubt())
    return run.estimate(tally)
