"""Fit a distribution's family to weighted draws: the step of the cross-entropy method."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from fermiac import distributions as families
from fermiac._arguments import Floats
from fermiac._trace.sources import StreamSource
from fermiac.distributions._joint import draw
from fermiac.sampling._scipy import FromSciPy
from fermiac.sampling._tables import WeightTable

# A discrete fit keeps this share of the original, so that no outcome becomes impossible.
_KEPT = 0.02
# A real distribution with no fit of its own is replaced by a t with these degrees of freedom.
_FALLBACK_DF = 4.0


@dataclass(frozen=True)
class Draws:
    """Values indexed (draw, ...) with weights that sum to one.

    A fit to the draws beyond a threshold is so narrow that its weights would have a heavy tail.
    With `keep_tails`, a normal is never narrower than the original, and a t has heavier tails.
    """

    values: Any
    weights: Floats
    keep_tails: bool

    def mean(self, values: Any = None) -> Any:
        return np.tensordot(self.weights, self.values if values is None else values, 1)

    def spread(self, centre: Any) -> Any:
        """The root mean square distance from a centre, never quite zero."""
        return np.maximum(np.sqrt(self.mean((self.values - centre) ** 2)), np.spacing(abs(centre)))

    def chance_growth(self, dimension: int) -> float:
        """The factor by which chance alone could raise the largest variance in any direction."""
        noise = math.sqrt(self.weights @ self.weights)
        return (1 + noise * (math.sqrt(dimension) + 2)) ** 2

    def blended(self, original: Any, fitted: Any) -> Any:
        return _KEPT * original + (1 - _KEPT) * fitted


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
    return families.Categorical(draws.blended(original.p, np.reshape(shares, original.p.shape)))


def _fit_one(original: Any, draws: Draws) -> Any:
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
            return families.Bernoulli(np.minimum(draws.blended(original.p, draws.mean()), 1.0))
        case families.Binomial():
            share = draws.blended(original.p, draws.mean() / np.maximum(original.n, 1))
            return families.Binomial(original.n.astype(np.int64), np.minimum(share, 1.0))
        case families.Poisson():
            return families.Poisson(draws.blended(original.mu, draws.mean()))
        case families.Categorical():
            return _categorical(original, draws)
        case WeightTable():
            return _categorical(original._categorical(), draws)
    given = original.original if isinstance(original, FromSciPy) else original
    if draws.values.dtype.kind != "f" or "dirichlet" in type(given).__name__.lower():
        return given
    return families.StudentT(*_student(_FALLBACK_DF, draws))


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
    return np.asarray(draw(distribution, StreamSource((0, 0)))).dtype
