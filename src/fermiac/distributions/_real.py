"""Distributions on the whole real line."""

import math
from typing import Any

import numpy as np

from fermiac._trace.sources import Shape, Source
from fermiac._trace.traced import compute
from fermiac.distributions._base import LocationScale
from fermiac.distributions._formulas import LOG_ROOT_TWO_PI, log_rising, special, stats
from fermiac.distributions._parameters import SHAPE, checked


class _Symmetric(LocationScale):
    def _standard_sf(self, z: Any) -> Any:
        return self._standard_cdf(-z)


class Normal(_Symmetric):
    """The normal distribution with mean `loc` and standard deviation `scale`.

    Attributes
    ----------
    loc, scale : float or ndarray

    Examples
    --------
    >>> from fermiac.distributions import Normal
    >>> Normal(1.0, 2.0).logpdf([1.0, 3.0]).round(4)
    array([-1.6121, -2.1121])
    >>> Normal([0.0, 10.0], 1.0).sample((5, 2), rng=0).shape
    (5, 2)
    """

    def _standard_draw(self, source: Source, shape: Shape) -> Any:
        return source.draw("normal", shape)

    def _standard_logpdf(self, z: Any, offset: Any) -> Any:
        return z * z * -0.5 + (offset - LOG_ROOT_TWO_PI)

    def _standard_cdf(self, z: Any) -> Any:
        return compute("ndtr", z)

    def _standard_ppf(self, q: Any) -> Any:
        return special().ndtri(q)


class StudentT(_Symmetric):
    """Student's t distribution with `df` degrees of freedom, shifted and scaled.

    Attributes
    ----------
    df, loc, scale : float or ndarray

    Examples
    --------
    >>> from fermiac.distributions import StudentT
    >>> StudentT(2, loc=0.0, scale=10.0).ppf(0.975).round(2)
    np.float64(43.03)
    """

    _shown = ("df", "loc", "scale")

    def __init__(self, df: Any, loc: Any = 0.0, scale: Any = 1.0):
        self.df = checked(self, "df", df, SHAPE)
        super().__init__(loc, scale)

    def _standard_draw(self, source: Source, shape: Shape) -> Any:
        half = 0.5 * self.df
        return source.draw("normal", shape) * np.sqrt(half / source.draw("gamma", shape, half))

    def _standard_logpdf(self, z: Any, offset: Any) -> Any:
        df = self.df
        constant = log_rising(0.5 * df, 0.5) - 0.5 * np.log(math.pi * df) + offset
        return compute("log1p_square", z * (1.0 / np.sqrt(df))) * (-0.5 * (df + 1)) + constant

    def _standard_cdf(self, z: Any) -> Any:
        return special().stdtr(self.df, z)

    def _standard_ppf(self, q: Any) -> Any:
        # Far out, where SciPy's search can overflow to the wrong sign, the tail is a pure power
        # of df / (df + t^2).
        df, tail = self.df, np.minimum(q, 1 - q)
        log_base = (np.log(tail) + np.log(df) + special().betaln(0.5 * df, 0.5)) * (2 / df)
        far = np.copysign(np.exp(0.5 * (np.log(df) - log_base)), q - 0.5)
        return np.where(log_base < -40, far, stats().t.ppf(q, df))


class Cauchy(_Symmetric):
    """The Cauchy distribution with median `loc` and half-width `scale`.

    Attributes
    ----------
    loc, scale : float or ndarray

    Examples
    --------
    >>> from fermiac.distributions import Cauchy
    >>> Cauchy(0.0, 2.0).cdf(2.0)
    np.float64(0.75)
    """

    def _standard_draw(self, source: Source, shape: Shape) -> Any:
        return np.tan((source.draw("uniform", shape) - 0.5) * math.pi)

    def _standard_logpdf(self, z: Any, offset: Any) -> Any:
        return (offset - math.log(math.pi)) - compute("log1p_square", z)

    def _standard_cdf(self, z: Any) -> Any:
        return np.arctan2(1.0, -z) / math.pi

    def _standard_ppf(self, q: Any) -> Any:
        in_tail = np.sign(q - 0.5) / np.tan(math.pi * np.minimum(q, 1 - q))
        return np.where(abs(q - 0.5) < 0.25, np.tan(math.pi * (q - 0.5)), in_tail)


class Laplace(_Symmetric):
    """The Laplace distribution, with density ``exp(-|x - loc| / scale) / (2 scale)``.

    Attributes
    ----------
    loc, scale : float or ndarray

    Examples
    --------
    >>> from fermiac.distributions import Laplace
    >>> Laplace(0.0, 0.5).logpdf(1.0)
    np.float64(-2.0)
    """

    def _standard_logpdf(self, z: Any, offset: Any) -> Any:
        return (offset - math.log(2)) - abs(z)

    def _standard_cdf(self, z: Any) -> Any:
        tail = 0.5 * np.exp(-abs(z))
        return np.where(z > 0, 1 - tail, tail)

    def _standard_ppf(self, q: Any) -> Any:
        return np.copysign(np.log(2 * np.minimum(q, 1 - q)), q - 0.5)
