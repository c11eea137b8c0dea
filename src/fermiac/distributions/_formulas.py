"""Pieces of formulas that several distributions share, for traced and plain values alike."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from fermiac._runtime import require_memory
from fermiac._trace.sources import Shape, Source
from fermiac._trace.traced import Traced, compute

LOG_ROOT_TWO_PI = 0.5 * math.log(2 * math.pi)


def special() -> Any:
    """``scipy.special``, imported on first use."""
    import scipy.special

    return scipy.special


def stats() -> Any:
    """``scipy.stats``, imported on first use."""
    import scipy.stats

    return scipy.stats


def is_always(value: Any, number: float) -> bool:
    """Whether a value is a plain scalar equal to the number, so that work can be skipped."""
    return type(value) is np.float64 and float(value) == number


def has_a_zero(value: Any) -> bool:
    """Whether a plain value has an entry of zero. A traced one is taken to have none."""
    return not isinstance(value, Traced) and bool(np.count_nonzero(value) < value.size)


def gammaln(x: Any) -> Any:
    return compute("gammaln", x)


def log_rising(a: Any, k: Any) -> Any:
    """log Gamma(a + k) - log Gamma(a), accurate even when `a` is huge."""
    return compute("log_rising", a, k)


def times_log(count: Any, logarithm: Any) -> Any:
    """The product, where 0 log 0 is 0."""
    if not isinstance(count, Traced) and np.all(count != 0):
        return count * logarithm
    return np.where(count == 0, 0.0, count * logarithm)


def is_not_count(value: Any) -> Any:
    """True off the non-negative integers, and false for NaN, which must propagate."""
    return (value < 0) | (np.floor(value) < value) | (value == np.inf)


def log_sum_exp(terms: list[Any]) -> Any:
    total = terms[0]
    for term in terms[1:]:
        total = np.logaddexp(total, term)
    return total


def _ordinal(bits: Any) -> Any:
    """Map the bits of doubles to integers in the same order, or back again."""
    return np.where(bits < 0, np.iinfo(np.int64).min - bits, bits)


def least_where(holds: Callable[[Any], Any], lowest: Any, highest: Any) -> Any:
    """The least doubles in plain ranges at which a rising condition holds, or else `highest`."""
    low, high = (_ordinal(np.asarray(end, float).view(np.int64)) for end in (lowest, highest))
    for _ in range(64):
        middle = (low >> 1) + (high >> 1) + (low & high & 1)
        enough = holds(_ordinal(middle).view(np.float64))
        low, high = (
            np.where(enough, low, np.minimum(middle + 1, high)),
            np.where(enough, middle, high),
        )
    return _ordinal(high).view(np.float64)


def draw_exponential(source: Source, shape: Shape) -> Any:
    return -np.log(source.draw("uniform", shape))


def draw_log_gamma(source: Source, shape: Shape, a: Any) -> Any:
    """The logarithm of a gamma draw, which survives a tiny `a`: G(a) = G(a + 1) U^(1/a)."""
    return np.log(source.draw("gamma", shape, a + 1.0)) - draw_exponential(source, shape) / a


def draw_category(source: Source, shape: Shape, probabilities: Any) -> Any:
    """An index along the last axis. The uniform is inside (0, 1), so no zero is ever drawn."""
    cumulative = np.cumsum(probabilities, -1)
    point = source.draw("uniform", shape) * cumulative[..., -1]
    if probabilities.ndim == 1:
        return np.searchsorted(cumulative[:-1], point, "right")
    # Each draw is compared with a whole row, at a byte for each comparison.
    require_memory(point.size * cumulative.shape[-1] / 8, f"size={shape}, with rows of weights,")
    return np.sum(cumulative[..., :-1] <= point[..., None], -1)
