"""Distributions of vectors. Where some entries are missing, each gives the others' marginal."""

from contextlib import suppress
from typing import Any

import numpy as np

from fermiac._errors import NoDensityError
from fermiac._runtime import require_memory
from fermiac._trace.blame import BRANCH
from fermiac._trace.linalg import SINGULAR_PIVOT, semidefinite_cholesky, solve_lower
from fermiac._trace.sources import Shape, Source
from fermiac._trace.traced import Traced
from fermiac.distributions._base import Family
from fermiac.distributions._formulas import (
    LOG_ROOT_TWO_PI,
    draw_log_gamma,
    gammaln,
    has_a_zero,
    is_not_count,
    times_log,
)
from fermiac.distributions._parameters import (
    COUNT,
    FINITE,
    REAL,
    SHAPE,
    as_probabilities,
    as_vectors,
    checked,
    refuse,
)

# Past this size, a tape for each pattern of missing entries is cheaper than one for them all.
_LARGEST_TRACED_FACTOR = 48


def _diagonal(matrix: Any) -> Any:
    return np.diagonal(matrix, 0, -2, -1)


def _factor(cov: Any) -> tuple[Any, Any]:
    """A lower triangular square root, and whether the matrix has none."""
    if not isinstance(cov, Traced):
        with suppress(np.linalg.LinAlgError):
            factor = np.linalg.cholesky(cov)
            if (_diagonal(factor) ** 2 > SINGULAR_PIVOT * _diagonal(cov)).all():
                return factor, np.False_
    return semidefinite_cholesky(cov)


def _normal_logpdf(residual: Any, factor: Any, size: Any) -> Any:
    if has_a_zero(_diagonal(factor)):
        raise NoDensityError("MultivariateNormal with a singular cov has no density")
    if isinstance(factor, Traced) or factor.ndim > 2:
        z = solve_lower(factor, residual)
    else:
        z = residual @ np.tril(np.linalg.inv(factor)).T
    constant = -np.sum(np.log(_diagonal(factor)), -1) - size * LOG_ROOT_TWO_PI
    result = np.sum(z * z, -1) * -0.5 + constant
    if isinstance(result, Traced):
        return result
    return np.where(np.isinf(residual).any(-1) & ~np.isnan(residual).any(-1), -np.inf, result)


class MultivariateNormal(Family):
    """The normal distribution of a vector, with a `mean` and a covariance matrix `cov`.

    A scalar or a vector `cov` is a diagonal of variances. A singular `cov` can be sampled but
    has no density.

    Attributes
    ----------
    mean, cov : ndarray
        `cov` is a full matrix, however it was given.

    Examples
    --------
    >>> from fermiac.distributions import MultivariateNormal
    >>> MultivariateNormal([0, 0], [[2, 1], [1, 1]]).logpdf([1, 1]).round(4)
    np.float64(-2.3379)
    """

    _shown = ("mean", "cov")

    def __init__(self, mean: Any, cov: Any = 1.0):
        self.mean = as_vectors(self, "mean", mean, REAL)
        size = self.mean.shape[-1]
        cov = checked(self, "cov", cov, FINITE)
        if cov.shape not in ((), (size,)) and cov.shape[-2:] != (size, size):
            raise ValueError(
                f"MultivariateNormal: a mean of length {size} needs a cov of shape "
                f"({size}, {size}), got shape {cov.shape}"
            )
        require_memory(4 * max(cov.size, size * size), f"the cov of a mean of length {size:,}")
        self.cov = cov = cov if cov.ndim >= 2 else cov * np.eye(size)
        self._event = (size,)
        self._broadcast(**{"rows of mean": self.mean.shape[:-1], "a stack of cov": cov.shape[:-2]})
        with np.errstate(all="ignore"):
            spreads = np.sqrt(abs(_diagonal(cov)))
            slack = 1e-6 * spreads[..., None] * spreads[..., None, :]
            lopsided = abs(cov - np.swapaxes(cov, -1, -2)) > slack
            refuse(lopsided, self, "cov must be symmetric", "cov", cov)
            self._factor, flawed = _factor(cov)
        refuse(flawed, self, "cov must be positive semidefinite")

    def _draw(self, source: Source, shape: Shape) -> Any:
        z = source.draw("normal", shape + self._event)
        if isinstance(self._factor, Traced) and z.ndim == 1 and len(z) <= _LARGEST_TRACED_FACTOR:
            # Column by column, which leaves out the zeros above the diagonal.
            total = self._factor[:, 0] * z[0] + self.mean
            for k in range(1, len(z)):
                total[k:] = self._factor[k:, k] * z[k] + total[k:]
            return total
        if self._factor.ndim == 2:
            return z @ self._factor.T + self.mean
        return (self._factor @ z[..., None])[..., 0] + self.mean

    def _logpdf(self, value: Any) -> Any:
        return _normal_logpdf(value - self.mean, self._factor, self._event[0])

    def _logpdf_observed(self, value: Any) -> Any:
        # A missing entry becomes an independent unit normal seen at its mean.
        seen = value == value
        if isinstance(seen, Traced) and self._event[0] > _LARGEST_TRACED_FACTOR:
            seen = seen.concrete(BRANCH)
        cov = np.where(seen[..., None] & seen[..., None, :], self.cov, np.eye(self._event[0]))
        residual = np.where(seen, value - self.mean, 0.0)
        return _normal_logpdf(residual, _factor(cov)[0], np.sum(seen, -1))


class Dirichlet(Family):
    """The Dirichlet distribution of proportions that sum to one, with concentrations `alpha`.

    Attributes
    ----------
    alpha : ndarray

    Examples
    --------
    >>> from fermiac.distributions import Dirichlet
    >>> Dirichlet([1e-6, 3e-6]).sample(1000, rng=0).sum(axis=1).mean().round(12)
    np.float64(1.0)
    """

    _shown = ("alpha",)

    def __init__(self, alpha: Any):
        self.alpha = as_vectors(self, "alpha", alpha, SHAPE)
        self._batch, self._event = self.alpha.shape[:-1], self.alpha.shape[-1:]

    def _draw(self, source: Source, shape: Shape) -> Any:
        logs = draw_log_gamma(source, shape + self._event, self.alpha)
        shares = np.exp(logs - np.max(logs, -1, keepdims=True))
        return shares / np.sum(shares, -1, keepdims=True)

    def _terms(self, value: Any, alpha: Any) -> Any:
        return np.where(value < 0, -np.inf, times_log(alpha - 1, np.log(value)) - gammaln(alpha))

    def _logpdf(self, value: Any) -> Any:
        total = np.sum(value, -1)
        inside = np.sum(self._terms(value, self.alpha), -1) + gammaln(np.sum(self.alpha, -1))
        return np.where(abs(total - 1) > 1e-6, -np.inf, np.where(total == total, inside, total))

    def _logpdf_observed(self, value: Any) -> Any:
        # The missing proportions add up to one more, whose concentration is the sum of theirs.
        seen = value == value
        rest = 1 - np.sum(np.where(seen, value, 0.0), -1)
        pooled = self._terms(rest, np.sum(np.where(seen, 0.0, self.alpha), -1))
        pooled = np.where(np.all(seen, -1), np.where(abs(rest) > 1e-6, -np.inf, 0.0), pooled)
        terms = np.sum(np.where(seen, self._terms(value, self.alpha), 0.0), -1)
        return terms + pooled + gammaln(np.sum(self.alpha, -1))


class Multinomial(Family):
    """The counts in each category after `n` trials, with probabilities in proportion to `p`.

    Attributes
    ----------
    n : float or ndarray
    p : ndarray
        Scaled to sum to one.

    Examples
    --------
    >>> from fermiac.distributions import Multinomial
    >>> Multinomial(10, [0.0, 1.0, 0.0]).sample(rng=0)
    array([ 0, 10,  0])
    """

    _shown = ("n", "p")

    def __init__(self, n: Any, p: Any = None, *, log_weights: Any = None):
        self.n = checked(self, "n", n, COUNT)
        self.p, self._log_p = as_probabilities(self, "p", p, log_weights)
        self._event = self.p.shape[-1:]
        self._broadcast(n=self.n.shape, **{"rows of p": self.p.shape[:-1]})

    def _draw(self, source: Source, shape: Shape) -> Any:
        return self._split(source, shape, self.p)

    def _split(self, source: Source, shape: Shape, shares: Any) -> Any:
        """Pair the categories off, count for the pairs, and divide each count by a binomial."""
        half = shares.shape[-1] // 2
        if not half:
            return np.broadcast_to(self.n, shape).astype(np.int64)[..., None]
        first, pairs = shares[..., :half], shares[..., :half] + shares[..., half : 2 * half]
        counts = self._split(source, shape, np.concatenate([pairs, shares[..., 2 * half :]], -1))
        chances = np.where(pairs > 0, first / pairs, 0.0)
        taken = source.draw("binomial", (*shape, half), counts[..., :half], chances)
        return np.concatenate([taken, counts[..., :half] - taken, counts[..., half:]], -1)

    def _terms(self, counts: Any, log_p: Any) -> Any:
        inside = times_log(counts, log_p) - gammaln(counts + 1)
        return np.where(is_not_count(counts), -np.inf, inside)

    def _logpdf(self, value: Any) -> Any:
        inside = np.sum(self._terms(value, self._log_p), -1) + gammaln(self.n + 1)
        return np.where(abs(np.sum(value, -1) - self.n) > 0, -np.inf, inside)

    def _logpdf_observed(self, value: Any) -> Any:
        # The missing categories count as one.
        seen = value == value
        value = np.where(seen, value, 0.0)
        log_rest = np.log(np.sum(np.where(seen, 0.0, self.p), -1))
        pooled = self._terms(self.n - np.sum(value, -1), log_rest)
        return np.sum(self._terms(value, self._log_p), -1) + pooled + gammaln(self.n + 1)
