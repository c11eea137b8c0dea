"""Distributions on a half-line."""

import math
from typing import Any, ClassVar

import numpy as np

from fermiac._errors import NoDensityError
from fermiac._trace.sources import Shape, Source
from fermiac._trace.traced import compute
from fermiac.distributions._base import LocationScale, Univariate
from fermiac.distributions._formulas import (
    LOG_ROOT_TWO_PI,
    draw_exponential,
    gammaln,
    has_a_zero,
    special,
    times_log,
)
from fermiac.distributions._parameters import POSITIVE, REAL, SCALE, SHAPE, checked
from fermiac.distributions._real import Normal


class _HalfLine(LocationScale):
    """The support starts at `loc`, which is seldom wanted and so is given only by name."""

    _shown: ClassVar[tuple[str, ...]] = ("scale", "loc")

    def __init__(self, scale: Any = 1.0, *, loc: Any = 0.0):
        super().__init__(loc, scale)


class _Shaped(_HalfLine):
    _shown = ("a", "scale", "loc")

    def __init__(self, a: Any, scale: Any = 1.0, *, loc: Any = 0.0):
        self.a = checked(self, "a", a, SHAPE)
        super().__init__(scale, loc=loc)


class Exponential(_HalfLine):
    """The exponential distribution with mean `scale`, which is one over the rate.

    Attributes
    ----------
    scale, loc : float or ndarray
        The support starts at `loc`.

    Examples
    --------
    >>> from fermiac.distributions import Exponential
    >>> Exponential(scale=2.0).cdf(2.0).round(4)
    np.float64(0.6321)
    """

    def _standard_draw(self, source: Source, shape: Shape) -> Any:
        return draw_exponential(source, shape)

    def _standard_logpdf(self, z: Any, offset: Any) -> Any:
        return np.where(z < 0, -np.inf, offset - z)

    def _standard_cdf(self, z: Any) -> Any:
        return -np.expm1(-np.maximum(z, 0.0))

    def _standard_sf(self, z: Any) -> Any:
        return np.exp(-np.maximum(z, 0.0))

    def _standard_ppf(self, q: Any) -> Any:
        return -np.log1p(-q)


class Gamma(_Shaped):
    """The gamma distribution with shape `a` and mean ``a * scale``.

    Attributes
    ----------
    a, scale, loc : float or ndarray
        The support starts at `loc`.

    Examples
    --------
    >>> from fermiac.distributions import Gamma
    >>> Gamma(2.5, scale=2.0).sample(100_000, rng=0).mean().round(1)
    np.float64(5.0)
    """

    def _standard_draw(self, source: Source, shape: Shape) -> Any:
        return source.draw("gamma", shape, self.a)

    def _standard_logpdf(self, z: Any, offset: Any) -> Any:
        inside = times_log(self.a - 1, np.log(z)) - z + (offset - gammaln(self.a))
        return np.where((z < 0) | (z == np.inf), -np.inf, inside)

    def _standard_cdf(self, z: Any) -> Any:
        return special().gammainc(self.a, np.maximum(z, 0.0))

    def _standard_sf(self, z: Any) -> Any:
        return special().gammaincc(self.a, np.maximum(z, 0.0))

    def _standard_ppf(self, q: Any) -> Any:
        return special().gammaincinv(self.a, q)


class InverseGamma(_Shaped):
    """The distribution of ``scale / G``, where G is gamma with shape `a` and scale 1.

    Attributes
    ----------
    a, scale, loc : float or ndarray
        The support starts at `loc`.

    Examples
    --------
    >>> from fermiac.distributions import InverseGamma
    >>> InverseGamma(1.0, scale=2.0).cdf(2.0).round(4)
    np.float64(0.3679)
    """

    def _standard_draw(self, source: Source, shape: Shape) -> Any:
        return 1.0 / source.draw("gamma", shape, self.a)

    def _standard_logpdf(self, z: Any, offset: Any) -> Any:
        inside = np.log(z) * (-1 - self.a) - 1.0 / z + (offset - gammaln(self.a))
        return np.where(z <= 0, -np.inf, inside)

    def _standard_cdf(self, z: Any) -> Any:
        return special().gammaincc(self.a, 1.0 / abs(np.maximum(z, 0.0)))

    def _standard_sf(self, z: Any) -> Any:
        return special().gammainc(self.a, 1.0 / abs(np.maximum(z, 0.0)))

    def _standard_ppf(self, q: Any) -> Any:
        return 1.0 / special().gammainccinv(self.a, q)


class HalfNormal(_HalfLine):
    """The absolute value of a normal with mean zero and standard deviation `scale`.

    Attributes
    ----------
    scale, loc : float or ndarray
        The support starts at `loc`.

    Examples
    --------
    >>> from fermiac.distributions import HalfNormal
    >>> HalfNormal(1.0).ppf(0.95).round(2)
    np.float64(1.96)
    """

    def _standard_draw(self, source: Source, shape: Shape) -> Any:
        return abs(source.draw("normal", shape))

    def _standard_logpdf(self, z: Any, offset: Any) -> Any:
        return np.where(z < 0, -np.inf, z * z * -0.5 + (offset + (math.log(2) - LOG_ROOT_TWO_PI)))

    def _standard_cdf(self, z: Any) -> Any:
        return compute("erf", np.maximum(z, 0.0) * math.sqrt(0.5))

    def _standard_sf(self, z: Any) -> Any:
        return np.where(z <= 0, 1.0, compute("erfc", z * math.sqrt(0.5)))

    def _standard_ppf(self, q: Any) -> Any:
        return special().erfinv(q) * math.sqrt(2)


class HalfCauchy(_HalfLine):
    """The absolute value of a Cauchy centred on zero; its median is `scale`.

    Attributes
    ----------
    scale, loc : float or ndarray
        The support starts at `loc`.

    Examples
    --------
    >>> from fermiac.distributions import HalfCauchy
    >>> HalfCauchy(5.0).cdf(5.0)
    np.float64(0.5)
    """

    def _standard_logpdf(self, z: Any, offset: Any) -> Any:
        inside = (offset + math.log(2 / math.pi)) - compute("log1p_square", z)
        return np.where(z < 0, -np.inf, inside)

    def _standard_cdf(self, z: Any) -> Any:
        return np.arctan(np.maximum(z, 0.0)) / (math.pi / 2)

    def _standard_sf(self, z: Any) -> Any:
        return np.arctan2(1.0, np.maximum(z, 0.0)) / (math.pi / 2)

    def _standard_ppf(self, q: Any) -> Any:
        tangent = np.tan(math.pi / 2 * np.minimum(q, 1 - q))
        return np.where(q > 0.5, 1.0 / tangent, tangent)


class LogNormal(Univariate):
    """The distribution whose logarithm is normal with mean `mu` and standard deviation `sigma`.

    SciPy's names may be given instead: `s` is `sigma`, and `scale` is ``exp(mu)``.

    Attributes
    ----------
    mu, sigma : float or ndarray

    Examples
    --------
    >>> from fermiac.distributions import LogNormal
    >>> LogNormal(s=0.5, scale=1.0)
    LogNormal(mu=0.0, sigma=0.5)
    """

    _shown = ("mu", "sigma")

    def __init__(self, mu: Any = None, sigma: Any = None, *, s: Any = None, scale: Any = None):
        if not (mu is None or scale is None) or not (sigma is None or s is None):
            raise TypeError("LogNormal: give either mu or scale, and either sigma or s")
        if scale is not None:
            mu = np.log(checked(self, "scale", scale, POSITIVE))
        if s is not None:
            sigma = checked(self, "s", s, SCALE)
        self.mu = checked(self, "mu", 0.0 if mu is None else mu, REAL)
        self.sigma = checked(self, "sigma", 1.0 if sigma is None else sigma, SCALE)
        names = "mu" if scale is None else "scale", "sigma" if s is None else "s"
        self._broadcast(**{names[0]: self.mu.shape, names[1]: self.sigma.shape})
        self._logarithm = Normal(self.mu, self.sigma)

    def _draw(self, source: Source, shape: Shape) -> Any:
        return np.exp(self._logarithm._draw(source, shape))

    def _logpdf(self, value: Any) -> Any:
        if has_a_zero(self.sigma):
            raise NoDensityError("LogNormal with a sigma of zero has no density")
        log_value = np.log(value)
        return np.where(value <= 0, -np.inf, self._logarithm._logpdf(log_value) - log_value)

    def _cdf(self, value: Any) -> Any:
        return self._logarithm._cdf(np.log(np.maximum(value, 0.0)))

    def _sf(self, value: Any) -> Any:
        return self._logarithm._sf(np.log(np.maximum(value, 0.0)))

    def _ppf(self, q: Any) -> Any:
        return np.exp(self._logarithm._ppf(q))
