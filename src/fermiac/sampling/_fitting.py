"""Fit a distribution's family to weighted draws: the step of the cross-entropy method."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from fermiac import distributions as families
from fermiac._arguments import Floats
from fermiac._trace.sources import StreamSource, drawing_from
from fermiac.distributions._base import Univariate
from fermiac.distributions._joint import is_discrete, sampled
from fermiac.sampling._bounded_t import BoundedT
from fermiac.sampling._scipy import FromSciPy
from fermiac.sampling._tables import WeightTable

# A real distribution with no fit of its own and no bounds is replaced by a t with these degrees
# of freedom.
_FALLBACK_DF = 4.0
# A count with fewer outcomes than this is fitted outcome by outcome.
_FEW_OUTCOMES = 10


@dataclass(frozen=True)
class Draws:
    """Values indexed (draw, ...) with weights that sum to one.

    A fit to the draws beyond a threshold is so narrow that its weights would have a heavy tail.
    With `keep_tails`, a normal is never narrower than the original, and a t has heavier tails.
    """

    values: Any
    weights: Floats
    keep_tails: bool
    # A discrete fit spreads this share over all the possible outcomes, so that one which is
    # too rare to have been seen yet is still tried.
    exploring: float
    # Whether a normal gives way to a t, which may safely be narrow.
    narrow: bool

    def mean(self, values: Any = None) -> Any:
        return np.tensordot(self.weights, self.values if values is None else values, 1)

    def spread(self, centre: Any) -> Any:
        """The root mean square distance from a centre, never quite zero."""
        return np.maximum(np.sqrt(self.mean((self.values - centre) ** 2)), np.spacing(abs(centre)))

    def chance_growth(self, dimension: int) -> float:
        """The factor by which chance alone could raise the largest variance in any direction."""
        noise = math.sqrt(self.weights @ self.weights)
        return (1 + noise * (math.sqrt(dimension) + 2)) ** 2

    def chance(self, original: Any, fitted: Any, n: Any = 1) -> Any:
        """A probability for each of `n` trials that keeps both outcomes in sight."""
        floor = self.exploring / (2 * np.maximum(n, 1))
        return np.where(
            (original > 0) & (original < 1), np.clip(fitted, floor, 1 - floor), original
        )


def _normal(scale: Any, draws: Draws) -> tuple[Any, Any]:
    loc = draws.mean()
    fitted = draws.spread(loc)
    if draws.keep_tails:
        fitted = np.where((fitted / scale) ** 2 > draws.chance_growth(1), fitted, scale)
    return loc, fitted


def _multivariate_normal(original: Any, draws: Draws) -> Any:
    if original._batch:
        return original
    mean = draws.mean()
    whitened = np.linalg.solve(original._factor, (draws.values - mean).T)
    variances, axes = np.linalg.eigh((whitened * draws.weights) @ whitened.T)
    if draws.keep_tails:
        variances = np.where(variances > draws.chance_growth(len(mean)), variances, 1.0)
    factor = original._factor @ axes * np.sqrt(np.maximum(variances, 1e-8 * variances.max()))
    return families.MultivariateNormal(mean, factor @ factor.T)


def _student(df: Any, draws: Draws) -> tuple[Any, Any, Any]:
    """The degrees of freedom, and the location and scale of greatest likelihood, by EM."""
    if draws.keep_tails:
        df = np.minimum(df, np.maximum(df / 2, 1.0))
    loc = draws.mean()
    scale = draws.spread(loc)
    for _ in range(30):
        pull = (df + 1) / (df + ((draws.values - loc) / scale) ** 2)
        loc = loc + draws.mean(pull * (draws.values - loc)) / draws.mean(pull)
        scale = np.sqrt(draws.mean(pull * (draws.values - loc) ** 2) / draws.mean(pull))
        scale = np.maximum(scale, np.spacing(abs(loc)))
    return df, loc, scale


def _categorical(original: Any, draws: Draws) -> Any:
    columns = draws.values.reshape(len(draws.values), -1).T
    shares = [np.bincount(column, draws.weights, original.p.shape[-1]) for column in columns]
    possible = original.p > 0
    spread = (possible / possible.sum(-1, keepdims=True) + original.p) * (draws.exploring / 2)
    return families.Categorical(np.reshape(shares, original.p.shape) + spread)


def _in_place_of(original: Any, draws: Draws) -> Any:
    """A stand-in with the same bounds, for a distribution that has no fit of its own."""
    given = original.original if isinstance(original, FromSciPy) else original
    whole, low, high = draws.values.dtype.kind != "f", -np.inf, np.inf
    if isinstance(original, FromSciPy) and hasattr(given, "support"):
        low, high = given.support()
    elif isinstance(original, Univariate) and not original._event:
        low, high = original.ppf(0.0), original.ppf(1.0)
    elif whole or "dirichlet" in type(given).__name__.lower():
        return given
    if not whole and isinstance(original, FromSciPy) and is_discrete(given):
        return given
    if whole and np.all(low == 0) and np.max(high) < _FEW_OUTCOMES:
        tops = np.broadcast_to(high, draws.values.shape[1:])[..., None]
        return _categorical(families.Categorical(np.arange(tops.max() + 1) <= tops), draws)
    if not whole and np.isinf(low).all() and np.isinf(high).all():
        return families.StudentT(*_student(_FALLBACK_DF, draws))
    _, loc, scale = _student(2.0, replace(draws, keep_tails=False))
    # The least scale for integers keeps the neighbours of the commonest in sight.
    return BoundedT(loc, np.maximum(scale, (0.1 + draws.exploring) * whole), low, high, whole)


def _fit_one(original: Any, draws: Draws) -> Any:
    normals = families.Normal | families.LogNormal | families.MultivariateNormal
    if draws.narrow and isinstance(original, normals):
        return _in_place_of(original, draws)
    match original:
        case families.Normal():
            return families.Normal(*_normal(original.scale, draws))
        case families.LogNormal():
            logs = replace(draws, values=np.log(draws.values))
            return families.LogNormal(*_normal(original.sigma, logs))
        case families.MultivariateNormal():
            return _multivariate_normal(original, draws)
        case families.StudentT():
            return families.StudentT(*_student(original.df, draws))
        case families.Cauchy():
            return families.Cauchy(*_student(1.0, draws)[1:])
        case families.Exponential():
            return families.Exponential(draws.mean() - original.loc, loc=original.loc)
        case families.Gamma():
            scale = (draws.mean() - original.loc) / original.a
            return families.Gamma(original.a, scale, loc=original.loc)
        case families.Bernoulli():
            return families.Bernoulli(draws.chance(original.p, draws.mean()))
        case families.Binomial():
            share = draws.chance(original.p, draws.mean() / np.maximum(original.n, 1), original.n)
            return families.Binomial(original.n.astype(np.int64), share)
        case families.Poisson():
            return families.Poisson(
                np.maximum(draws.mean(), draws.exploring / 2) * (original.mu > 0)
            )
        case families.Categorical():
            return _categorical(original, draws)
        case WeightTable():
            return _categorical(original._categorical(), draws)
    return _in_place_of(original, draws)


@np.errstate(all="ignore")
def fit(original: Any, draws: Draws) -> Any:
    """A distribution like `original`, or a dict or list of them, that is close to the draws."""
    if isinstance(original, Mapping):
        return {
            name: fit(part, replace(draws, values=draws.values[name]))
            for name, part in original.items()
        }
    if isinstance(original, list):
        # A list's draws share one array, which is real if any of them is.
        return [
            fit(part, replace(draws, values=draws.values[:, k].astype(_dtype_of(part))))
            for k, part in enumerate(original)
        ]
    return _fit_one(original, draws)


def _dtype_of(distribution: Any) -> Any:
    with drawing_from(StreamSource((0, 0))):
        return np.asarray(sampled(distribution)).dtype


def has_integers(distribution: Any) -> bool:
    if isinstance(distribution, Mapping | list):
        parts = distribution.values() if isinstance(distribution, Mapping) else distribution
        return any(map(has_integers, parts))
    return bool(_dtype_of(distribution).kind != "f")
