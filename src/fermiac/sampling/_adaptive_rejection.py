"""Adaptive rejection sampling."""

import math
from collections.abc import Callable
from typing import Any, NoReturn

import numpy as np
from numpy.typing import ArrayLike

from fermiac._arguments import Floats, Seed, as_key, as_shape
from fermiac._core import adaptive_rejection
from fermiac._core.machine import Machine
from fermiac._errors import BudgetError
from fermiac._runtime import require_memory, workers_for_pass, working
from fermiac.distributions._base import Size
from fermiac.sampling._survey import QUICK, Survey, margin

# Further than this below its peak a density underflows, and its formula may well have too.
_DEPTH = 700.0


class AdaptiveRejection:
    """Exact draws from a log-concave density in one dimension, with no derivative.

    An envelope of chords tightens around the density as it is evaluated, so a million draws
    take only a few thousand evaluations. Every draw is exact, the first included. Each call of
    `sample` starts from the same envelope, so a seed always gives the same draws.

    Parameters
    ----------
    log_density : callable
        The log-density at one number, up to a constant. It must be concave.
    support : (low, high)
        Either may be infinite. The density is evaluated only between them.
    hint : float, optional
        A point where the density is positive, if it is -inf almost everywhere.

    Attributes
    ----------
    support : tuple of float
        The ends.

    Raises
    ------
    ValueError
        If the log-density is not concave. That is checked at every scale during set-up, and at
        every evaluation afterwards. `InverseCDF` has no such limit.

    Examples
    --------
    >>> import numpy as np
    >>> from fermiac.sampling import AdaptiveRejection
    >>> tail = AdaptiveRejection(lambda x: -0.5 * x**2, support=(45, np.inf))
    >>> tail.sample(100_000, rng=0).mean().round(3)
    np.float64(45.022)
    """

    def __init__(
        self,
        log_density: Callable[[Any], Any],
        support: tuple[float, float] = (-math.inf, math.inf),
        *,
        hint: ArrayLike | None = None,
    ):
        self._survey = survey = Survey(log_density, support, hint, QUICK)
        self.support = survey.low, survey.high
        # The squeeze hides most of the density from the sampler, so look closely if that is cheap.
        count = 32 if survey.function.tape.calls else 2048
        start, stop = survey.quantiles([1e-6, 1 - 1e-6])
        survey.add(np.linspace(start, stop, count))
        self._check_concavity()
        survey.check_tails(1e-17)
        # The mass lies in one interval, which the nearest points of zero density enclose.
        (positive,) = np.nonzero(survey.y > -np.inf)
        bounds = np.concatenate([[survey.low], survey.x, [survey.high]])
        self._bounds = float(bounds[positive[0]]), float(bounds[positive[-1] + 2])
        self._knots = self._first_knots()
        self._heights = np.array(survey.function(self._knots[:, None])[0])
        if not np.isfinite(self._heights).all():
            self._refuse(self._knots[np.argmin(np.isfinite(self._heights))])
        if np.ptp(self._knots) < margin(self._knots[0]):
            raise ValueError(
                f"the density spans too few doubles near {self._knots[0]}; shift the variable"
            )
        self.sample(0, rng=0)

    @np.errstate(all="ignore")
    def _check_concavity(self) -> None:
        (high,) = np.nonzero(self._survey.y >= self._survey.y.max() - _DEPTH)
        x, y = (each[high[0] : high[-1] + 1] for each in (self._survey.x, self._survey.y))
        chords = y[:-2] + (y[2:] - y[:-2]) * ((x[1:-1] - x[:-2]) / (x[2:] - x[:-2]))
        dips = np.where(y[1:-1] > -np.inf, chords - y[1:-1] - 1e-12 * abs(y[1:-1]), np.inf)
        if (dips > 1e-7).any():
            self._refuse(x[1:-1][np.argmax(np.where(dips > 1e-7, y[1:-1].clip(-1e308), -np.inf))])

    def _first_knots(self) -> Floats:
        """Points across the mass, and on each side one where the density has clearly fallen."""
        x, y = self._survey.x, self._survey.y
        inner = self._survey.quantiles([0.01, 0.1, 0.3, 0.5, 0.7, 0.9, 0.99])
        fallen, gap = (y > -np.inf) & (y < y.max() - 5), 0.1 * (inner[-1] - inner[0])
        below, above = x[fallen & (x < inner[0] - gap)], x[fallen & (x > inner[-1] + gap)]
        return np.unique(np.concatenate([below[-1:], inner, above[:1]]))

    def _refuse(self, point: float) -> NoReturn:
        if not self._survey.value_at(point) < np.inf:
            self._survey.refuse(point)
        raise ValueError(
            f"the density is not log-concave near x = {float(point)!r}, or rounding makes it "
            "look so, and adaptive rejection would be biased. InverseCDF has no such limit."
        )

    def sample(self, size: Size = None, *, workers: int | None = None, rng: Seed = None) -> Any:
        """Draw independent values.

        Parameters
        ----------
        size : int or tuple of int, optional
            The shape of the result; by default, one number.
        workers : int, optional
            Threads. The result does not depend on them.
        rng : optional
            Anything that ``numpy.random.default_rng`` accepts.
        """
        shape = as_shape(size)
        count = math.prod(shape)
        require_memory(count, f"size={size}")
        with working(workers_for_pass(workers, 10.0 * count)) as team:
            machine = Machine(self._survey.function.tape, team.workers)
            core = adaptive_rejection.AdaptiveRejection(
                machine, self._knots, self._heights, *self._bounds, team
            )
            samples, fault = core.run(count, as_key(rng))
        if fault == math.inf:
            raise BudgetError(
                "adaptive rejection accepted under one proposal in a thousand, as when rounding "
                "swamps the log-density. Take any huge constant out of it, or use InverseCDF."
            )
        if fault is not None:
            self._refuse(fault)
        return samples.reshape(shape)[()]

    def __repr__(self) -> str:
        return f"AdaptiveRejection(support={self.support})"
