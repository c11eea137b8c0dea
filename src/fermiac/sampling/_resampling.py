"""Resampling, and the effective sample size."""

from numpy.typing import ArrayLike

from fermiac._arguments import Integers, Seed, as_choice, as_count, as_key, as_weights
from fermiac._core import resampling
from fermiac._runtime import require_memory, workers_for_pass, working


def resample(
    weights: ArrayLike | None = None,
    n: int | None = None,
    *,
    log_weights: ArrayLike | None = None,
    method: str = "systematic",
    workers: int | None = None,
    rng: Seed = None,
) -> Integers:
    """Draw indices, each in proportion to its weight on average.

    Parameters
    ----------
    weights, log_weights : array_like
        One or the other. They need not be normalised. A zero weight is never drawn.
    n : int, optional
        The number of indices; by default, the number of weights.
    method : {"systematic", "stratified", "residual", "multinomial"}
        The first two give sorted indices and add the least noise. ``"multinomial"`` gives
        independent draws in random order. ``"residual"`` gives the whole part of each expected
        count, sorted, and then independent draws from what is left.
    workers : int, optional
        Threads. The result does not depend on them.
    rng : optional
        Anything that ``numpy.random.default_rng`` accepts.

    Returns
    -------
    ndarray of int, shape (n,)

    Examples
    --------
    >>> import fermiac as fm
    >>> fm.sampling.resample([1, 0, 3], 4, rng=0)
    array([0, 2, 2, 2])
    """
    values = as_weights(weights, log_weights)
    count = as_count("n", len(values) if n is None else n, 0)
    as_choice("method", method, resampling.SCHEMES)
    require_memory(2 * count, f"n={count:,}")
    with working(workers_for_pass(workers, 3.0 * count)) as team:
        return resampling.resample(values, count, method, as_key(rng), team)


def ess(weights: ArrayLike | None = None, *, log_weights: ArrayLike | None = None) -> float:
    """Kish's effective sample size, ``sum(w)**2 / sum(w**2)``: from 1 to the number of weights.

    Parameters
    ----------
    weights, log_weights : array_like
        One or the other. They need not be normalised.

    Examples
    --------
    >>> import fermiac as fm
    >>> fm.sampling.ess([2, 2, 0])
    2.0
    """
    values = as_weights(weights, log_weights)
    return min(float(len(values)), float(values.sum() ** 2 / (values @ values)))
