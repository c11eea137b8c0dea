"""Categorical draws that need no table."""

import math
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from fermiac._arguments import (
    Seed,
    as_count,
    as_key,
    as_log_weights,
    as_weights,
    either_weights,
    largest_weight,
)
from fermiac._core.categorical import Race, RowDraws
from fermiac._runtime import require_memory, workers_for_pass, working
from fermiac._trace.sources import StreamSource
from fermiac.distributions._base import Size
from fermiac.distributions._multivariate import Multinomial
from fermiac.sampling._output import output_array, returned

# Counts are drawn a few rows at a time, up to about this many numbers.
_CHUNK = 2**16


def multinomial_counts(
    weights: ArrayLike | None = None,
    n: int | None = None,
    size: Size = None,
    *,
    log_weights: ArrayLike | None = None,
    out: NDArray[np.int64] | None = None,
    rng: Seed = None,
) -> NDArray[np.int64]:
    """Count how often each index comes up in `n` independent draws, in a time free of `n`.

    Parameters
    ----------
    weights, log_weights : array_like
        One or the other. They need not be normalised.
    n : int, optional
        The number of draws, up to ``2**53``; by default, the number of weights.
    size : int or tuple of int, optional
        How many times to repeat the whole experiment.
    out : ndarray of int64, optional
        A C-contiguous array to fill and return.
    rng : optional
        Anything that ``numpy.random.default_rng`` accepts.

    Returns
    -------
    ndarray of int
        The axes of `size`, and then one over the weights.

    Examples
    --------
    >>> from fermiac.sampling import multinomial_counts
    >>> counts = multinomial_counts([1, 0, 3], 10**12, rng=0)
    >>> (counts / 10**12).round(4)
    array([0.25, 0.  , 0.75])
    """
    values = as_weights(weights, log_weights)
    experiment = Multinomial(as_count("n", len(values) if n is None else n, 0, 2**53), values)
    array = output_array(size, np.int64, out, values.shape)
    rows, step = array.reshape(-1, len(values)), max(1, _CHUNK // len(values))
    source = StreamSource(as_key(rng))
    with np.errstate(all="ignore"):
        for start in range(0, len(rows), step):
            part = rows[start : start + step]
            part[...] = experiment._draw(source, (len(part),))
    return array


def sample_rows(
    weights: ArrayLike | None = None,
    *,
    log_weights: ArrayLike | None = None,
    out: NDArray[np.int64] | None = None,
    workers: int | None = None,
    rng: Seed = None,
) -> Any:
    """Draw one index from each row of a matrix of weights.

    Parameters
    ----------
    weights, log_weights : array_like, shape (..., categories)
        One or the other. The rows need not be normalised. A zero weight is never drawn.
    out : ndarray of int64, optional
        A C-contiguous array to fill and return.
    workers : int, optional
        Threads. The result does not depend on them.
    rng : optional
        Anything that ``numpy.random.default_rng`` accepts.

    Returns
    -------
    ndarray of int, shape (...)

    Examples
    --------
    >>> from fermiac.sampling import sample_rows
    >>> sample_rows([[0, 0, 5], [2, 0, 0]], rng=0)
    array([2, 0])
    """
    name, values = either_weights(weights, log_weights)
    if not values.ndim or not values.shape[-1]:
        raise ValueError(f"{name} must have non-empty rows, got shape {values.shape}")
    array = output_array(values.shape[:-1], np.int64, out)
    with working(workers_for_pass(workers, 3.0 * values.size)) as team:
        rows = values.reshape(-1, values.shape[-1])
        RowDraws(rows, name == "log_weights", array, as_key(rng), team)
    if array.size and array.min() < 0:
        largest_weight(name, values, tuple(map(int, np.unravel_index(array.argmin(), array.shape))))
    return returned(array, out)


def sample_without_replacement(
    weights: ArrayLike | None = None,
    n: int | None = None,
    size: Size = None,
    *,
    log_weights: ArrayLike | None = None,
    out: NDArray[np.int64] | None = None,
    workers: int | None = None,
    rng: Seed = None,
) -> NDArray[np.int64]:
    """Draw distinct indices one after another, each in proportion to the weights that are left.

    They come in the order drawn, as from ``Generator.choice(replace=False)``. The chance that
    an index is among them is therefore not in proportion to its weight.

    Parameters
    ----------
    weights, log_weights : array_like
        One or the other. They need not be normalised, and may span any range.
    n : int, optional
        The number of indices; by default, all those of positive weight.
    size : int or tuple of int, optional
        How many times to repeat the whole experiment.
    out : ndarray of int64, optional
        A C-contiguous array to fill and return.
    workers : int, optional
        Threads, which share the repetitions. The result does not depend on them.
    rng : optional
        Anything that ``numpy.random.default_rng`` accepts.

    Returns
    -------
    ndarray of int
        The axes of `size`, and then one of length `n`.

    Examples
    --------
    >>> from fermiac.sampling import sample_without_replacement
    >>> sample_without_replacement([1e-100, 0, 1e100, 1], 3, rng=0)
    array([2, 3, 0])
    """
    logs = as_log_weights(weights, log_weights)
    available = int(np.count_nonzero(logs > -np.inf))
    count = as_count("n", available if n is None else n, 0)
    if count > available:
        raise ValueError(
            f"n={count:,} distinct indices cannot be drawn: the number of weights above zero "
            f"is {available:,}"
        )
    # Near-ties among huge log-weights keep their digits. The clip only avoids an overflow.
    logs -= np.clip(logs.max(), -1e290, 1e290)
    array = output_array(size, np.int64, out, (count,))
    if array.size:
        n_races = math.prod(array.shape[:-1])
        with working(workers_for_pass(workers, 5.0 * n_races * len(logs))) as team:
            require_memory(3 * count * min(team.workers, n_races), f"n={count:,}")
            Race(logs, array.reshape(n_races, count), as_key(rng), team)
    return array
