"""Distributions on the non-negative integers."""

from typing import Any

import numpy as np

from fermiac._trace.sources import Shape, Source
from fermiac._trace.traced import find_recorder, lift
from fermiac.distributions._base import Univariate
from fermiac.distributions._formulas import (
    draw_category,
    gammaln,
    is_not_count,
    log_rising,
    special,
    stats,
    times_log,
)
from fermiac.distributions._parameters import (
    COUNT,
    NON_NEGATIVE,
    POSITIVE_PROBABILITY,
    PROBABILITY,
    SHAPE,
    as_probabilities,
    checked,
)

# The largest count for which a CDF is worked out.
_FURTHEST = 1e300


class _Counts(Univariate):
    """A subclass gives its formulas for whole, non-negative `k`."""

    def _log_mass(self, k: Any) -> Any:
        raise NotImplementedError

    def _mass_up_to(self, k: Any) -> Any:
        raise NotImplementedError

    def _mass_beyond(self, k: Any) -> Any:
        raise NotImplementedError

    def _ends(self) -> tuple[Any, Any]:
        """The least and the greatest count that can occur."""
        raise NotImplementedError

    def _logpdf(self, value: Any) -> Any:
        return np.where(is_not_count(value), -np.inf, self._log_mass(value))

    def _cdf(self, value: Any) -> Any:
        inside = self._mass_up_to(np.floor(np.clip(value, 0.0, _FURTHEST)))
        return np.where(value < 0, 0.0, np.where(value < np.inf, inside, np.minimum(value, 1.0)))

    def _sf(self, value: Any) -> Any:
        inside = self._mass_beyond(np.floor(np.clip(value, 0.0, _FURTHEST)))
        return np.where(value < 0, 1.0, np.where(value < np.inf, inside, np.minimum(value, 0.0)))

    def _ppf(self, q: Any) -> Any:
        # SciPy's searches give NaN, or never end, when the counts are huge.
        least, greatest, q = np.broadcast_arrays(*self._ends(), q, np.zeros(self._batch))[:3]
        low, high, top = least, least, np.minimum(greatest, _FURTHEST)
        while ((short := self._cdf(high) < q) & (q < 1) & (high < top)).any():
            # The bracket doubles at first, and then squares, so that it soon spans any count.
            wider = np.minimum(high * (2 + high * 2.0**-20) + 15, top)
            low, high = np.where(short, high, low), np.where(short, wider, high)
        while ((middle := np.floor(low + 0.5 * (high - low))) < high).any():
            enough = self._cdf(middle) >= q
            above = np.maximum(middle + 1, np.nextafter(middle, np.inf))
            low, high = np.where(enough, low, above), np.where(enough, middle, high)
        return np.where(short | (q == 1), greatest, high)


class Bernoulli(_Counts):
    """One with probability `p`, and otherwise zero.

    Attributes
    ----------
    p : float or ndarray

    Examples
    --------
    >>> from fermiac.distributions import Bernoulli
    >>> Bernoulli([0.0, 1.0]).sample(rng=0)
    array([0, 1])
    """

    _shown = ("p",)

    def __init__(self, p: Any):
        self.p = checked(self, "p", p, PROBABILITY)
        self._batch = self.p.shape

    def _draw(self, source: Source, shape: Shape) -> Any:
        return (source.draw("uniform", shape) < self.p).astype(np.int64)

    def _log_mass(self, k: Any) -> Any:
        # k - inf is -inf for any other count, and keeps a NaN.
        return np.where(k == 0, np.log1p(-self.p), np.where(k == 1, np.log(self.p), k - np.inf))

    def _mass_up_to(self, k: Any) -> Any:
        return np.where(k < 1, 1 - self.p, 1.0)

    def _mass_beyond(self, k: Any) -> Any:
        return np.where(k < 1, self.p, 0.0)

    def _ppf(self, q: Any) -> Any:
        return (((q > 1 - self.p) | (q == 1) | (self.p == 1)) & (self.p > 0)).astype(float)


class Binomial(_Counts):
    """The number of successes in `n` trials, each with probability `p`.

    Attributes
    ----------
    n, p : float or ndarray

    Examples
    --------
    >>> from fermiac.distributions import Binomial
    >>> Binomial(2, 0.5).cdf([0, 1, 2])
    array([0.25, 0.75, 1.  ])
    """

    _shown = ("n", "p")

    def __init__(self, n: Any, p: Any):
        self.n, self.p = checked(self, "n", n, COUNT), checked(self, "p", p, PROBABILITY)
        self._broadcast(n=self.n.shape, p=self.p.shape)

    def _draw(self, source: Source, shape: Shape) -> Any:
        return source.draw("binomial", shape, self.n, self.p)

    def _log_mass(self, k: Any) -> Any:
        failures = self.n - k
        powers = times_log(k, np.log(self.p)) + times_log(failures, np.log1p(-self.p))
        fewer = np.minimum(k, failures)
        ways = log_rising(self.n - fewer + 1, fewer) - gammaln(fewer + 1)
        return np.where(failures < 0, -np.inf, ways + powers)

    def _mass_up_to(self, k: Any) -> Any:
        return np.where(k >= self.n, 1.0, special().betaincc(k + 1, self.n - k, self.p))

    def _mass_beyond(self, k: Any) -> Any:
        return np.where(k >= self.n, 0.0, special().betainc(k + 1, self.n - k, self.p))

    def _ends(self) -> tuple[Any, Any]:
        return self.n * (self.p == 1), self.n * (self.p > 0)

    def _ppf(self, q: Any) -> Any:
        if np.any(self.n > 1e9):
            return super()._ppf(q)
        # This CDF is costly, and SciPy's search needs far less of it.
        return np.clip(stats().binom.ppf(q, self.n, self.p), *self._ends())


class Poisson(_Counts):
    """The Poisson distribution with mean `mu`, which may be zero.

    Attributes
    ----------
    mu : float or ndarray

    Examples
    --------
    >>> from fermiac.distributions import Poisson
    >>> Poisson(3.0).logpdf(0)
    np.float64(-3.0)
    """

    _shown = ("mu",)

    def __init__(self, mu: Any):
        self.mu = checked(self, "mu", mu, NON_NEGATIVE)
        self._batch = self.mu.shape

    def _draw(self, source: Source, shape: Shape) -> Any:
        return source.draw("poisson", shape, self.mu)

    def _log_mass(self, k: Any) -> Any:
        return times_log(k, np.log(self.mu)) - self.mu - gammaln(k + 1)

    def _mass_up_to(self, k: Any) -> Any:
        return special().gammaincc(k + 1, self.mu)

    def _mass_beyond(self, k: Any) -> Any:
        return special().gammainc(k + 1, self.mu)

    def _ends(self) -> tuple[Any, Any]:
        return 0.0, np.where(self.mu > 0, np.inf, 0.0)


class NegativeBinomial(_Counts):
    """The failures before success number `n`, where each trial succeeds with probability `p`.

    `n` need not be whole. For a mean m and variance ``m + m**2 / k``, take
    ``NegativeBinomial(k, k / (k + m))``.

    Attributes
    ----------
    n, p : float or ndarray

    Examples
    --------
    >>> from fermiac.distributions import NegativeBinomial
    >>> NegativeBinomial(2, 0.5).cdf(0)
    np.float64(0.25)
    """

    _shown = ("n", "p")

    def __init__(self, n: Any, p: Any):
        self.n = checked(self, "n", n, SHAPE)
        self.p = checked(self, "p", p, POSITIVE_PROBABILITY)
        self._broadcast(n=self.n.shape, p=self.p.shape)

    def _draw(self, source: Source, shape: Shape) -> Any:
        mean = source.draw("gamma", shape, self.n) * ((1 - self.p) / self.p)
        return source.draw("poisson", shape, mean)

    def _log_mass(self, k: Any) -> Any:
        ways = log_rising(self.n, k) - gammaln(k + 1)
        return self.n * np.log(self.p) + times_log(k, np.log1p(-self.p)) + ways

    def _mass_up_to(self, k: Any) -> Any:
        # SciPy's betainc fails for counts so large that only the gamma's spread is left.
        limit = special().gammainc(self.n, k * self.p / (1 - self.p))
        return np.where(k > 1e100, limit, special().betainc(self.n, k + 1, self.p))

    def _mass_beyond(self, k: Any) -> Any:
        limit = special().gammaincc(self.n, k * self.p / (1 - self.p))
        return np.where(k > 1e100, limit, special().betaincc(self.n, k + 1, self.p))

    def _ends(self) -> tuple[Any, Any]:
        return 0.0, np.where(self.p < 1, np.inf, 0.0)


def _entry(table: Any, k: Any, beyond: float) -> Any:
    """Entry `k` along the table's last axis, or `beyond` past its end."""
    length = table.shape[-1]
    index = np.where((k >= 0) & (k < length), k, 0).astype(np.int64)
    recorder = find_recorder((table, k))
    if table.ndim == 1:
        found = (table if recorder is None else lift(recorder, table))[index]
    elif recorder is None:
        found = table[(*np.indices(table.shape[:-1], sparse=True), index)]
    else:
        found = np.sum(np.where(index[..., None] == np.arange(length), table, 0.0), -1)
    return np.where(k < length, found, np.where(k == k, beyond, k))


class Categorical(_Counts):
    """An index from 0, with probabilities in proportion to `p` or to ``exp(log_weights)``.

    The categories lie along the last axis.

    Attributes
    ----------
    p : ndarray
        Scaled to sum to one.

    Examples
    --------
    >>> from fermiac.distributions import Categorical
    >>> Categorical([2, 6, 12])
    Categorical(p=[0.1, 0.3, 0.6])
    """

    _shown = ("p",)

    def __init__(self, p: Any = None, *, log_weights: Any = None):
        self.p, self._log_p = as_probabilities(self, "p", p, log_weights)
        self._batch = self.p.shape[:-1]

    def _draw(self, source: Source, shape: Shape) -> Any:
        return draw_category(source, shape, self.p)

    def _log_mass(self, k: Any) -> Any:
        return _entry(self._log_p, k, -np.inf)

    def _cumulative(self) -> Any:
        sums = np.cumsum(self.p, -1)
        return sums / sums[..., -1:]

    def _mass_up_to(self, k: Any) -> Any:
        return _entry(self._cumulative(), k, 1.0)

    def _mass_beyond(self, k: Any) -> Any:
        from_each = np.cumsum(self.p[..., ::-1], -1)[..., ::-1]
        return _entry(from_each / from_each[..., :1], k + 1, 0.0)

    def _ppf(self, q: Any) -> Any:
        cumulative = self._cumulative()
        if cumulative.ndim == 1:
            return np.searchsorted(cumulative, np.maximum(q, 5e-324)).astype(float)
        return np.sum((cumulative < q[..., None]) | (cumulative == 0), -1).astype(float)
