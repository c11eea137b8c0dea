"""Sampling by inversion, from a log-density or from a quantile function."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from fermiac._arguments import Floats, Seed, as_key, as_number
from fermiac._core.inverse_cdf import Quantiles
from fermiac._errors import NoDensityError
from fermiac._runtime import workers_for_pass, working
from fermiac._trace.mapping import PointFunction
from fermiac._trace.sources import Shape, Source, StreamSource, ambient_source
from fermiac._trace.traced import Traced
from fermiac._trace.vectorized import vectorized
from fermiac.distributions._formulas import least_where
from fermiac.sampling._proposal import point_function
from fermiac.sampling._quantile_table import tabulate
from fermiac.sampling._survey import SCALAR, THOROUGH, Survey
from fermiac.sampling._tables import Tabulated

_BELOW_ONE = 1 - 2**-53
# The uniforms that are inverted at once by a user's function.
_CHUNK = 2**17


def _each(function: PointFunction, values: Any) -> Any:
    """A function of one number at each entry of a traced or plain array."""
    if not isinstance(values, Traced):
        return function(np.reshape(values, (-1, 1)))[0].reshape(np.shape(values))
    flat = values.flatten()
    results = [function.inline(flat[k : k + 1]) for k in range(values.size)]
    return np.concatenate(results).reshape(values.shape) if results else values


def _in_python(function: Callable[[Floats], Any], values: Any) -> Any:
    """An elementwise function of arrays, which a tape calls a batch at a time."""
    return (function if ambient_source() is None else vectorized(function))(values)


class InverseCDF(Tabulated):
    """The distribution with a given log-density in one dimension, sampled by inversion.

    The quantile function is tabulated once, from some 15,000 evaluations, after which a draw never
    calls the density. It serves wherever a distribution does. Heavy tails, poles at an end,
    jumps, several modes, and mass that is narrow or far from zero are all handled.

    Parameters
    ----------
    log_density : callable
        The log-density at one number, up to a constant.
    support : (low, high)
        Either may be infinite. The density is evaluated only between them.
    u_error : float
        The largest ``abs(F(ppf(u)) - u)`` for the true CDF F, from 1e-13 to 1e-2. Where
        neighbouring doubles are further apart than that in F, `ppf` is within two of them.
    hint : float or array_like, optional
        A point near each mode. One is needed for a density that is -inf almost everywhere, and
        for a mode that is narrower than about 1% of its distance from the rest of the mass, since
        no search can be sure to meet it.

    Attributes
    ----------
    log_normalizer : float
        The logarithm of the integral of ``exp(log_density)``.
    support : tuple of float
        The ends.
    u_error : float
        As given; zero after `from_ppf`.

    Raises
    ------
    ValueError
        If the mass cannot be located, the integral is infinite, the log-density is NaN near the
        mass, or `u_error` cannot be reached.

    Examples
    --------
    >>> import numpy as np
    >>> from fermiac.sampling import InverseCDF
    >>> gamma = InverseCDF(lambda x: 1.5 * np.log(x) - x, support=(0, np.inf))
    >>> gamma.ppf(0.5).round(8), round(gamma.log_normalizer, 8)
    (np.float64(2.1757301), 0.28468287)
    >>> gamma.sample(10**6, rng=0).mean().round(1)
    np.float64(2.5)
    """

    _table: Quantiles

    def __init__(
        self,
        log_density: Callable[[Any], Any],
        support: tuple[float, float] = (-math.inf, math.inf),
        *,
        u_error: float = 1e-10,
        hint: ArrayLike | None = None,
    ):
        self.u_error = as_number("u_error", u_error, 1e-13, 1e-2)
        survey = Survey(log_density, support, hint, THOROUGH)
        self._table, self.log_normalizer, self._n_pieces = tabulate(survey, self.u_error)
        self._density = survey.function
        self.support = survey.low, survey.high
        self._ordinary = survey.x[survey.y.argmax()]

    @staticmethod
    def from_ppf(
        ppf: Callable[[Any], Any], log_density: Callable[[Any], Any] | None = None
    ) -> "InverseCDF":
        """The distribution with a known quantile function.

        Parameters
        ----------
        ppf : callable
            A non-decreasing function of one probability, which is traced.
        log_density : callable, optional
            The normalised log-density, which `logpdf` needs, and so a proposal does.

        Returns
        -------
        InverseCDF

        Examples
        --------
        >>> import numpy as np
        >>> from fermiac.sampling import InverseCDF
        >>> gumbel = InverseCDF.from_ppf(lambda u: -np.log(-np.log(u)))
        >>> gumbel.sample(10**6, rng=0).mean().round(1), gumbel.cdf(0.0).round(6)
        (np.float64(0.6), np.float64(0.367879))
        """
        return _FromQuantiles(ppf, log_density)

    def _logpdf(self, value: Any) -> Any:
        low, high = self.support
        inside = (value >= low) & (value <= high) & np.isfinite(value)
        logs = _each(self._density, np.where(inside, value, self._ordinary)) - self.log_normalizer
        # The set-up found NaN only where the density is nil.
        return np.where(inside & (logs == logs), logs, np.where(value == value, -np.inf, np.nan))

    def _probability_below(self, values: Floats) -> Any:
        with working(1) as team:
            return self._table.cdf(np.array(values, float, order="C"), team)

    def _quantile(self, q: Floats) -> Any:
        # A lane of a tape whose q is invalid has been marked already.
        words = np.asarray(np.clip(np.nan_to_num(q), 0, _BELOW_ONE) * 2.0**64).astype(np.uint64)
        return np.select([q == 0, q == 1], self.support, self._table.at(words))

    def _cdf(self, value: Any) -> Any:
        return _in_python(self._probability_below, value)

    def _ppf(self, q: Any) -> Any:
        return _in_python(self._quantile, q)

    def __repr__(self) -> str:
        return (
            f"InverseCDF(support={self.support}, u_error={self.u_error:g}, "
            f"log_normalizer={self.log_normalizer:.6g}, pieces={self._n_pieces})"
        )


class _FromQuantiles(InverseCDF):
    u_error = log_normalizer = 0.0

    def __init__(self, ppf: Callable[[Any], Any], log_density: Callable[[Any], Any] | None):
        examples = np.array([[0.59], [0.21], [0.83]])
        self._function = point_function(ppf, SCALAR, examples, "ppf", forgiving=True)
        self._function.require_one_number()
        values = self._rising_quantiles()
        low, high = _each(self._function, np.array([0.0, 1.0])).tolist()
        self.support = low if low <= values[0] else -np.inf, high if high >= values[-1] else np.inf
        self._ordinary = values[len(values) // 2]
        self._has_density = log_density is not None
        if log_density is not None:
            points = self._invert(examples)
            self._density = point_function(log_density, SCALAR, points, "log_density")
            self._check_density(self._density.require_log_density())

    @np.errstate(all="ignore")
    def _rising_quantiles(self) -> Any:
        """Quantiles from one far tail to the other, which must not fall by more than rounding."""
        tails = np.exp2(np.arange(-30.0, -10))
        levels = np.concatenate([tails, np.arange(1, 1024) / 1024, 1 - tails[::-1]])
        values = self._invert(levels)
        lower, upper = values[np.searchsorted(levels, [0.25, 0.75])]
        if not np.isfinite([lower, upper]).all():
            raise ValueError(f"ppf must be finite, but its quartiles are {lower} and {upper}")
        falls = values[:-1] - values[1:] > 1e-9 * (abs(values[1:]) + abs(upper - lower))
        if falls.any():
            k = np.flatnonzero(falls)[falls.sum() // 2]
            raise ValueError(
                f"ppf must not decrease, but it is {values[k]} at {levels[k]} and "
                f"{values[k + 1]} at {levels[k + 1]}"
            )
        return values

    @np.errstate(all="ignore")
    def _check_density(self, density: PointFunction) -> None:
        """At the typical quantile, the density must be one over the slope."""
        levels = np.linspace(0.03, 0.97, 21)
        slopes = (self._invert(levels + 1e-4) - self._invert(levels - 1e-4)) / 2e-4
        excess = np.median(_each(density, self._invert(levels)) + np.log(slopes))
        if np.median(slopes) > 0 and not abs(excess) < 1e-3:
            raise ValueError(
                "log_density must be the normalised log-density that goes with ppf, but it "
                f"differs from that by about {excess:.3g}"
            )

    def _invert(self, uniforms: Any, workers: int = 1) -> Any:
        if isinstance(uniforms, Traced):
            return _each(self._function, uniforms)
        points = np.reshape(uniforms, (-1, 1))
        values = self._function(points, workers)[0]
        if np.isnan(values).any():
            self._function.refuse(points[np.isnan(values).argmax()], np.nan)
        return values.reshape(np.shape(uniforms))

    @property
    def _dtype(self) -> type[Any]:
        return np.float64

    def _draw(self, source: Source, shape: Shape) -> Any:
        return self._invert(source.draw("uniform", shape))

    def _draw_one(self, rng: Seed) -> Any:
        return self._draw(StreamSource(as_key(rng)), ())[()]

    def _fill(self, array: NDArray[Any], workers: int | None, rng: Seed) -> None:
        source, flat = StreamSource(as_key(rng)), array.reshape(-1)
        threads = workers_for_pass(workers, min(flat.size, _CHUNK) * self._function.tape.cost)
        for start in range(0, flat.size, _CHUNK):
            part = flat[start : start + _CHUNK]
            part[:] = self._invert(source.draw("uniform", part.shape), threads)

    def _logpdf(self, value: Any) -> Any:
        if not self._has_density:
            raise NoDensityError("InverseCDF.from_ppf was given no log_density")
        low, high = self.support
        outside = (value < low) | (value > high) | np.isinf(value)
        logs = _each(self._density, np.where(outside, self._ordinary, value))
        return np.where(outside, -np.inf, logs)

    def _probability_below(self, values: Floats) -> Any:
        def is_beyond(q: Floats) -> Any:
            return _each(self._function, q) > values

        shape = np.shape(values)
        levels = least_where(is_beyond, np.full(shape, 5e-324), np.ones(shape))
        return np.where(np.isnan(values), np.nan, np.where(levels > 5e-324, levels, 0.0))

    def _ppf(self, q: Any) -> Any:
        inner = self._invert(np.where((q > 0) & (q < 1), q, 0.5))
        return np.where(q == 0, self.support[0], np.where(q == 1, self.support[1], inner))

    def __repr__(self) -> str:
        name = getattr(self._function.function, "__name__", "ppf")
        return f"InverseCDF.from_ppf({name})"
