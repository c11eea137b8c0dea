"""How many particles a wanted precision takes."""

import itertools
import math
import warnings
from collections.abc import Callable
from typing import Any

import numpy as np

from fermiac._arguments import Seed, as_count, as_key, as_number
from fermiac._errors import BudgetError, SlowPathWarning, WeightCollapseWarning, ZeroLikelihoodError
from fermiac.statespace._filter import particle_filter
from fermiac.statespace._model import StateSpaceModel

_FIRST_TRY, _FEWEST = 100, 10
# Above this, the variance no longer falls as 1 / N.
_REGULAR_VARIANCE = 2.0


def suggest_particles(
    model: StateSpaceModel,
    y: Any,
    variance: float = 1.0,
    *,
    n_runs: int = 50,
    max_particles: int = 100_000,
    rng: Seed = None,
    **options: Any,
) -> int:
    """The number of particles at which the log-likelihood should have a given variance.

    Pilot runs grow until their variance is small enough to fall as 1 / N, and it is extrapolated
    from there. With 50 runs the answer is good to about 20%.

    Parameters
    ----------
    model, y
        As for `particle_filter`.
    variance : float
        About 1 suits particle MCMC.
    n_runs : int
        The pilot runs at each size.
    max_particles : int
        The most particles in a pilot run. The answer may be larger.
    rng : optional
        Anything that ``numpy.random.default_rng`` accepts.
    **options
        Passed to `particle_filter`: `method`, `times`, `inputs` and so on.

    Returns
    -------
    int

    Raises
    ------
    BudgetError
        If the variance is still large with `max_particles`.

    Examples
    --------
    >>> import fermiac as fm
    >>> level = fm.LinearGaussian(1, 1469.1, 1, 15099, initial_mean=1000, initial_cov=200**2)
    >>> 400 < fm.suggest_particles(level, fm.datasets.nile()[1], 0.1, rng=0) < 2000
    True
    """
    variance = as_number("variance", variance, 1e-12)
    n_runs, most = as_count("n_runs", n_runs, 5), as_count("max_particles", max_particles)
    generator = np.random.default_rng(as_key(rng))

    def estimate(count: int) -> float:
        try:
            return particle_filter(model, y, count, rng=generator, **options).log_likelihood
        except ZeroLikelihoodError:
            return -math.inf
        finally:
            # Every later run would repeat a warning about the slow path.
            warnings.simplefilter("ignore", SlowPathWarning)

    with warnings.catch_warnings(action="ignore", category=WeightCollapseWarning):
        return particles_for(estimate, variance, n_runs, most)


def particles_for(estimate: Callable[[int], float], variance: float, n_runs: int, most: int) -> int:
    """`estimate` gives the log-likelihood of a new run with so many particles."""

    def measure(count: int) -> float:
        runs = (estimate(count) for _ in range(n_runs))
        logs = list(itertools.takewhile(math.isfinite, runs))
        return float(np.var(logs, ddof=1)) if len(logs) == n_runs else math.inf

    count = min(_FIRST_TRY, most)
    while True:
        found = measure(count)
        needed = count * found / variance
        # A pilot of a tenth of the answer, or of a small variance, is near enough.
        if found <= min(_REGULAR_VARIANCE, max(10 * variance, 0.25)):
            return max(_FEWEST, math.ceil(needed))
        if count == most:
            if found <= _REGULAR_VARIANCE:
                return math.ceil(needed)
            raise BudgetError(
                f"with max_particles={most:,} the log-likelihood's variance is still "
                f"{found:.3g}. Raise it, try a guided filter, or look for an outlier."
            )
        count = min(most, 4 * count)
