"""Distributions on an interval."""

from typing import Any

import numpy as np

from fermiac._trace.sources import Shape, Source
from fermiac._trace.traced import compute
from fermiac.distributions._base import Univariate
from fermiac.distributions._formulas import (
    LOG_ROOT_TWO_PI,
    draw_log_gamma,
    gammaln,
    is_always,
    log_rising,
    special,
    stats,
    times_log,
)
from fermiac.distributions._parameters import BOUND, POSITIVE, REAL, SHAPE, checked, refuse


class Uniform(Univariate):
    """The uniform distribution from `low` to `high`, by default 0 and 1.

    SciPy's names may be given instead: the interval is then ``[loc, loc + scale]``.

    Attributes
    ----------
    low, high : float or ndarray

    Examples
    --------
    >>> from fermiac.distributions import Uniform
    >>> Uniform(-1, 3).cdf(0.0)
    np.float64(0.25)
    >>> Uniform(loc=-1, scale=4)
    Uniform(low=-1.0, high=3.0)
    """

    _shown = ("low", "high")

    def __init__(self, low: Any = None, high: Any = None, *, loc: Any = None, scale: Any = None):
        if loc is not None or scale is not None:
            if low is not None or high is not None:
                raise TypeError("Uniform: give either low and high, or loc and scale")
            low = checked(self, "loc", 0.0 if loc is None else loc, REAL)
            scale = checked(self, "scale", 1.0 if scale is None else scale, POSITIVE)
            self._broadcast(loc=low.shape, scale=scale.shape)
            with np.errstate(over="ignore"):
                high = checked(self, "loc + scale", low + scale, REAL)
        self.low = checked(self, "low", 0.0 if low is None else low, REAL)
        self.high = checked(self, "high", 1.0 if high is None else high, REAL)
        self._broadcast(low=self.low.shape, high=self.high.shape)
        with np.errstate(all="ignore"):
            name = "high - low" if scale is None else "(loc + scale) - loc"
            self._width = checked(self, name, self.high - self.low, POSITIVE)

    def _draw(self, source: Source, shape: Shape) -> Any:
        return self._ppf(source.draw("uniform", shape))

    def _logpdf(self, value: Any) -> Any:
        inside = np.where(value == value, -np.log(self._width), np.nan)
        return np.where((value < self.low) | (value > self.high), -np.inf, inside)

    def _cdf(self, value: Any) -> Any:
        return np.clip((value - self.low) / self._width, 0.0, 1.0)

    def _sf(self, value: Any) -> Any:
        return np.clip((self.high - value) / self._width, 0.0, 1.0)

    def _ppf(self, q: Any) -> Any:
        return np.minimum(q * self._width + self.low, self.high)


class Beta(Univariate):
    """The beta distribution on [0, 1], with mean ``a / (a + b)``.

    Attributes
    ----------
    a, b : float or ndarray

    Examples
    --------
    >>> from fermiac.distributions import Beta
    >>> Beta(2, 1).cdf(0.5)
    np.float64(0.25)
    """

    _shown = ("a", "b")

    def __init__(self, a: Any, b: Any):
        self.a, self.b = checked(self, "a", a, SHAPE), checked(self, "b", b, SHAPE)
        self._broadcast(a=self.a.shape, b=self.b.shape)

    def _draw(self, source: Source, shape: Shape) -> Any:
        log_odds = draw_log_gamma(source, shape, self.a) - draw_log_gamma(source, shape, self.b)
        return compute("expit", log_odds)

    def _logpdf(self, value: Any) -> Any:
        small, large = np.minimum(self.a, self.b), np.maximum(self.a, self.b)
        inside = times_log(self.a - 1, np.log(value)) + times_log(self.b - 1, np.log1p(-value))
        inside = np.where(
            value == value, inside + (log_rising(large, small) - gammaln(small)), value
        )
        return np.where((value < 0) | (value > 1), -np.inf, inside)

    def _cdf(self, value: Any) -> Any:
        return special().betainc(self.a, self.b, np.clip(value, 0.0, 1.0))

    def _sf(self, value: Any) -> Any:
        return special().betaincc(self.a, self.b, np.clip(value, 0.0, 1.0))

    def _ppf(self, q: Any) -> Any:
        return special().betaincinv(self.a, self.b, q)


def _log_normal_mass(low: Any, high: Any) -> Any:
    """log P(low < Z < high), worked out on the side of zero where the tail keeps its digits."""
    if is_always(high, np.inf):
        return compute("log_ndtr", -low)
    near, far = np.minimum(high, -low), np.minimum(low, -high)
    log_near = compute("log_ndtr", near)
    wide = log_near + np.log(-np.expm1(np.minimum(compute("log_ndtr", far) - log_near, 0.0)))
    wide = np.where(log_near == -np.inf, log_near, wide)
    # Two nearly equal tails would cancel: there the midpoint rule, corrected, is exact.
    width, middle = high - low, 0.5 * (low + high)
    narrow = np.log(width * (1 + width * width * (middle * middle - 1) / 24))
    narrow = narrow - 0.5 * middle * middle - LOG_ROOT_TWO_PI
    return np.where(width * (1 + abs(middle)) < 1e-3, narrow, wide)


def _share_below(z: Any, low: Any, high: Any) -> Any:
    """P(Z < z), given that low < Z < high."""
    z = np.clip(z, low, high)
    share = np.exp(_log_normal_mass(low, z) - _log_normal_mass(low, high))
    return np.where(z <= low, 0.0, np.where(z >= high, 1.0, np.minimum(share, 1.0)))


class TruncatedNormal(Univariate):
    """A normal with mean `loc` and standard deviation `scale`, restricted to [`low`, `high`].

    SciPy's `a` and `b` may replace `low` and `high`; they count standard deviations from `loc`.
    Sampling is exact however far into a tail the interval lies.

    Attributes
    ----------
    loc, scale, low, high : float or ndarray

    Examples
    --------
    >>> from fermiac.distributions import TruncatedNormal
    >>> TruncatedNormal(0.0, 1.0, low=45.0).sample(10_000, rng=0).mean().round(2)
    np.float64(45.02)
    """

    _shown = ("loc", "scale", "low", "high")

    def __init__(
        self,
        loc: Any = 0.0,
        scale: Any = 1.0,
        low: Any = None,
        high: Any = None,
        *,
        a: Any = None,
        b: Any = None,
    ):
        self.loc = checked(self, "loc", loc, REAL)
        self.scale = checked(self, "scale", scale, POSITIVE)
        lower, low = self._given_end("low", low, "a", a, -np.inf)
        upper, high = self._given_end("high", high, "b", b, np.inf)
        ends = {lower: low.shape, upper: high.shape}
        self._broadcast(loc=self.loc.shape, scale=self.scale.shape, **ends)
        self.low, self._a = self._on_both_scales(low, lower == "a", -np.inf)
        self.high, self._b = self._on_both_scales(high, upper == "b", np.inf)
        rule = f"{lower} must be below {upper}, by more than rounding at this loc and scale"
        refuse(~(self._a < self._b), self, rule)

    def _given_end(
        self, name: str, end: Any, alias: str, standard: Any, default: float
    ) -> tuple[str, Any]:
        """The name by which one end of the interval was given, and its value."""
        if standard is None:
            return name, np.float64(default) if end is None else checked(self, name, end, BOUND)
        if end is not None:
            raise TypeError(f"TruncatedNormal: give either {name} or {alias}")
        return alias, checked(self, alias, standard, BOUND)

    def _on_both_scales(self, end: Any, is_standard: bool, default: float) -> tuple[Any, Any]:
        """One end of the interval, on the user's scale and on the standard one."""
        if is_always(end, default):
            return end, end
        with np.errstate(over="ignore"):
            if is_standard:
                return end * self.scale + self.loc, end
            return end, (end - self.loc) / self.scale

    def _placed(self, z: Any) -> Any:
        return np.clip(z * self.scale + self.loc, self.low, self.high)

    def _draw(self, source: Source, shape: Shape) -> Any:
        return self._placed(source.draw("truncated_normal", shape, self._a, self._b))

    def _logpdf(self, value: Any) -> Any:
        z = (value - self.loc) * (1.0 / self.scale)
        constant = -_log_normal_mass(self._a, self._b) - (np.log(self.scale) + LOG_ROOT_TWO_PI)
        return np.where((value < self.low) | (value > self.high), -np.inf, z * z * -0.5 + constant)

    def _cdf(self, value: Any) -> Any:
        return _share_below((value - self.loc) / self.scale, self._a, self._b)

    def _sf(self, value: Any) -> Any:
        return _share_below((self.loc - value) / self.scale, -self._b, -self._a)

    def _ppf(self, q: Any) -> Any:
        return self._placed(stats().truncnorm.ppf(q, self._a, self._b))
