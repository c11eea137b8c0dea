"""Weighted draws, and their summaries."""

import math
from collections.abc import Callable, Mapping
from functools import cached_property
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike

from fermiac._arguments import (
    Floats,
    Seed,
    as_choice,
    as_flag,
    as_key,
    as_levels,
    as_log_weights,
    as_number,
    as_real,
    first_entry,
)
from fermiac._core.expectation import tally, weighted_mean
from fermiac._core.importance import normalize
from fermiac._core.weights import heaviest
from fermiac._runtime import require_memory, workers_for_pass
from fermiac._trace.layout import Layout, named_parts
from fermiac.distributions._formulas import stats
from fermiac.sampling._estimate import Estimate, Tally, warn_of
from fermiac.sampling._pareto import ParetoTail
from fermiac.sampling._proposal import point_function
from fermiac.sampling._resampling import resample

# Weights that sum to one, the logarithm of their sum before, and their effective size.
Scaled = tuple[Floats, float, float]


def weighted_quantiles(values: Floats, weights: Floats, levels: Floats) -> Floats:
    """The smallest values at which the weight reaches each level, indexed (level, ..., row).

    `values` is indexed (..., row, member) and `weights` (..., member).
    """
    order = np.argsort(values, -1)
    ordered = np.take_along_axis(np.broadcast_to(weights[..., None, :], order.shape), order, -1)
    reached = np.cumsum(ordered, -1)
    result = np.empty((levels.size, *values.shape[:-1]))
    for index in np.ndindex(values.shape[:-1]):
        # The slack keeps a level that falls on a step from slipping to the next member.
        wanted = np.maximum(levels.ravel() * ((1 - 1e-13) * reached[index][-1]), 5e-324)
        members = order[index][np.searchsorted(reached[index], wanted)]
        result[:, *index] = values[index][members]
    return result


def _read_only(value: Any) -> Any:
    for part in named_parts(value).values():
        part.flags.writeable = False
    return value


def _as_points(samples: Any, log_weights: Floats) -> tuple[Layout, Floats]:
    """The layout of one draw, and a copy of them all, indexed (draw, row)."""
    if hasattr(samples, "columns"):
        samples = {name: samples[name] for name in samples.columns}
    count, parts = len(log_weights), {}
    for name, part in named_parts(samples).items():
        label = "samples" if name is None else f"samples[{name!r}]"
        parts[name] = array = as_real(label, part)
        if array.shape[:1] != (count,):
            raise ValueError(
                f"{count:,} weights need as many draws on the first axis of {label}, "
                f"got shape {array.shape}"
            )
        wrong = np.isnan(array) if array.dtype.kind == "f" else abs(array * 1.0) > 2**53
        wrong = wrong & (log_weights > -np.inf).reshape(-1, *[1] * (array.ndim - 1))
        if wrong.any():
            raise ValueError(
                f"draws must be floats other than NaN, or integers up to 2**53, but "
                f"{first_entry(label, array, wrong)}"
            )
    if not sum(array.size for array in parts.values()):
        raise ValueError("samples must have at least one number in each draw")
    first = {name: array[0] for name, array in parts.items()}
    layout = Layout(first if isinstance(samples, Mapping) else first[None], "the draw")
    rows = [array.reshape(count, -1) for array in parts.values()]
    return layout, np.concatenate(rows, 1, dtype=np.float64)


class WeightedSample:
    """Draws with weights. Every summary uses the weights; `samples` alone is the proposal's.

    Parameters
    ----------
    samples : array_like, dict or data frame
        Independent draws, on the first axis.
    weights, log_weights : array_like
        One or the other: for each draw, the target's density over the proposal's.
    normalized : bool
        Whether both densities are known to integrate to one. `expect` then gives the unbiased
        estimate, which divides by the number of draws and not by the sum of the weights.

    Attributes
    ----------
    weights : ndarray
        Scaled to sum to one.
    log_weights : ndarray
        As given, with no scaling.
    ess : float
        Kish's effective sample size.
    log_normalizer : float
        The logarithm of the mean weight, which estimates the target's integral without bias.
    normalized : bool
        As given.

    Examples
    --------
    >>> from fermiac.sampling import WeightedSample
    >>> sample = WeightedSample([0.0, 10.0], weights=[9, 1])
    >>> sample.mean.round(12), sample.quantile([0.5, 0.95])
    (np.float64(1.0), array([ 0., 10.]))
    """

    normalized = False
    _independent = True
    _judged = False

    def __init__(
        self,
        samples: Any,
        weights: ArrayLike | None = None,
        *,
        log_weights: ArrayLike | None = None,
        normalized: bool = False,
    ):
        logs = as_log_weights(weights, log_weights)
        self.normalized = as_flag("normalized", normalized)
        self._adopt(*_as_points(samples, logs), logs, normalize(logs))

    def _adopt(self, layout: Layout, points: Floats, log_weights: Floats, scaled: Scaled) -> None:
        weights, log_total, self.ess = scaled
        self._layout, self._points = layout, _read_only(points)
        self.weights: Floats = _read_only(weights)
        self.log_weights: Floats = _read_only(log_weights)
        self.log_normalizer = log_total - math.log(len(points))

    @classmethod
    def _of(
        cls, layout: Layout, points: Floats, log_weights: Floats, scaled: Scaled | None = None
    ) -> Self:
        """Take over valid arrays, with no copy."""
        sample = cls.__new__(cls)
        sample._adopt(layout, points, log_weights, scaled or normalize(log_weights))
        return sample

    @classmethod
    def _of_particles(cls, samples: Any, weights: Floats, log_normalizer: float) -> Self:
        """Draws that depend on one another, with weights that sum to one."""
        with np.errstate(divide="ignore"):
            logs = np.log(weights) + (log_normalizer + math.log(len(weights)))
        sample = cls(samples, log_weights=logs)
        sample._independent = False
        return sample

    def __len__(self) -> int:
        return len(self._points)

    @cached_property
    def samples(self) -> Any:
        """The draws, indexed (draw, ...), or a dict of such arrays."""
        return _read_only(self._layout.unpack(self._points, copy=False))

    @property
    def log_normalizer_std_error(self) -> float:
        """The standard error of `log_normalizer`, which is the integral's relative error."""
        if len(self) < 2 or not self._independent:
            return math.nan
        mean_weight = Tally.pool(tally(self.weights))
        return float(mean_weight.std_error / mean_weight.mean)

    @cached_property
    def _tail(self) -> ParetoTail:
        return ParetoTail.fit(self.log_weights)

    def _unspoken_doubt(self) -> str:
        """What is wrong with the weights' tail, the first time that it is asked."""
        doubt = "" if self._judged else self._tail.doubt(len(self), "the importance weights")
        self._judged = True
        return doubt

    @property
    def pareto_k(self) -> float:
        """The shape of the weights' upper tail.

        From 0.5 their variance is infinite, and from 0.7 smoothing cannot mend them. It is
        -inf if the largest weights are equal, and +inf if under five stand out.
        """
        return self._tail.shape

    def pareto_smoothed(self) -> Self:
        """The same draws, with the largest weights replaced by quantiles of their fitted tail.

        That trades a small bias for less variance. `pareto_k` stays that of the raw weights.
        """
        logs = self._tail.smooth(self.log_weights)
        smoothed = self._of(self._layout, self._points, logs)
        smoothed.normalized, smoothed._judged = self.normalized, self._judged
        smoothed._tail, smoothed._independent = self._tail, self._independent
        return smoothed

    @cached_property
    def _heaviest(self) -> int:
        return heaviest(self.log_weights)

    def _means(self, rows: Floats) -> Floats:
        means = np.array([weighted_mean(row, self.weights, row[self._heaviest]) for row in rows])
        # A sum about one draw keeps its digits, but the distances from it may not be finite.
        for k in np.flatnonzero(~np.isfinite(means)):
            means[k] = rows[k] @ self.weights
        return means

    @cached_property
    @np.errstate(all="ignore")
    def _moments(self) -> tuple[Floats, Floats]:
        # A draw with no weight may be anything, so it takes the place of one that has some.
        stand_in = self._points[self._heaviest, :, None]
        rows = np.ascontiguousarray(np.where(self.weights > 0, self._points.T, stand_in))
        means = self._means(rows)
        rows -= means[:, None]
        return means, np.array([weighted_mean(row * row, self.weights, 0.0) for row in rows])

    @property
    def mean(self) -> Any:
        """The weighted mean of each entry. `expect` gives it a standard error."""
        return self._layout.unpack(self._moments[0], "f")

    @property
    def var(self) -> Any:
        """The weighted variance of each entry."""
        return self._layout.unpack(self._moments[1], "f")

    @property
    def std(self) -> Any:
        """The weighted standard deviation of each entry."""
        return self._layout.unpack(np.sqrt(self._moments[1]), "f")

    def quantile(self, q: ArrayLike) -> Any:
        """For each entry, the least draw at which the weight reaches `q`, whose axes come first."""
        levels = as_levels(q)
        result = weighted_quantiles(self._points.T, self.weights, levels)
        return self._layout.unpack(result.reshape(*levels.shape, self._layout.size))

    @np.errstate(all="ignore")
    def _unbiased(self, layout: Layout, values: Floats) -> tuple[Estimate, str]:
        # Each row has its own unit, since the largest weights may go with values of zero.
        logs = np.log(abs(values)) + self.log_weights
        units = np.nan_to_num(logs.max(1), neginf=0.0)
        scaled = np.copysign(np.exp(logs - units[:, None]), values)
        terms = Tally.pool(np.stack([tally(row) for row in scaled], 1))
        value = np.copysign(np.exp(np.log(abs(terms.mean)) + units), terms.mean)
        error = np.exp(np.log(terms.std_error) + units)
        doubts = [
            ParetoTail.fit(row).doubt(len(self), "the weights times the function's values")
            for row in logs
            if row.max() > -np.inf
        ]
        doubt = next(filter(None, doubts), terms.doubt())
        return Estimate(len(self), layout, value, error, terms.freedom), doubt

    @np.errstate(all="ignore")
    def _self_normalized(self, layout: Layout, values: Floats) -> tuple[Estimate, str]:
        means = self._means(values)
        rows = zip(values, means, strict=True)
        terms = Tally.pool(np.stack([tally(row, self.weights, mean) for row, mean in rows], 1))
        # The delta method, with Bessel's correction for the effective number of draws.
        error = terms.scale * np.sqrt(terms.squares * self.ess / np.float64(self.ess - 1))
        freedom = np.minimum(terms.freedom, self.ess - 1)
        doubt = self._unspoken_doubt() or terms.doubt()
        return Estimate(len(self), layout, means, error, freedom), doubt

    def expect(
        self, function: Callable[[Any], Any], *, workers: int | None = None, rng: Seed = None
    ) -> Estimate:
        """Estimate the mean under the target of a function of one draw, which is traced.

        It may return a number, an array or a dict of those, and is not called on draws of zero
        weight. An `ErrorBarWarning` says if a handful of draws decide the result. `rng` seeds
        any draws that the function makes.
        """
        estimator = self._unbiased if self.normalized else self._self_normalized
        weights, nothing = (self.log_weights, -np.inf) if self.normalized else (self.weights, 0.0)
        some = [k for k in range(min(len(self), 100)) if weights[k] != nothing][:2]
        examples = self._points[[self._heaviest, *some]]
        mapped = point_function(function, self._layout, examples, "function")
        mapped.key = as_key(rng)
        require_memory(4 * mapped.result.size * len(self), "the function's values")
        threads = workers_for_pass(workers, len(self) * (1 + mapped.tape.cost))
        values = mapped(self._points, threads, (weights, nothing, self._heaviest))
        estimate, doubt = estimator(mapped.result, values)
        if not np.isfinite(estimate._value).all():
            wrong = np.argwhere(~np.isfinite(values) & (weights != nothing))
            if not wrong.size:
                raise ValueError("the function's weighted values are too large to add up")
            mapped.refuse(self._points[wrong[0, 1]], values[tuple(wrong[0])])
        if not self._independent:
            estimate._std_error[:] = np.nan
        else:
            warn_of(doubt)
        return estimate

    def resample(
        self,
        n: int | None = None,
        *,
        method: str = "multinomial",
        workers: int | None = None,
        rng: Seed = None,
    ) -> Any:
        """Draw `n` of the samples in proportion to their weights, to stand for the target's.

        `method` is one of `fermiac.sampling.resample`'s. The default gives independent picks in
        random order. However many are drawn, they carry no more information than `ess` does.
        """
        chosen = resample(self.weights, n, method=method, workers=workers, rng=rng)
        require_memory(2 * len(chosen) * self._layout.size, f"n={len(chosen):,}")
        return self._layout.unpack(self._points[chosen], copy=False)

    def kde(self, bw_method: Any = None) -> Any:
        """A weighted Parzen estimate of the target's density, as ``scipy.stats.gaussian_kde``.

        Its dimensions are the entries of a draw, in order. `bw_method` is SciPy's, whose rules
        count the effective sample size.
        """
        if self.ess < 1.001:
            raise ValueError("one draw has all the weight, so there is no spread to smooth by")
        if isinstance(bw_method, str):
            as_choice("bw_method", bw_method, ("scott", "silverman"))
        elif not (bw_method is None or callable(bw_method)):
            bw_method = as_number("bw_method", bw_method, 1e-100, 1e100)
        live = self.weights > 0
        rows = self._points[live].T
        if not (np.isfinite(rows).all() and (rows != rows[:, :1]).any(1).all()):
            raise ValueError("kde needs finite samples, each entry of which varies between draws")
        density = stats().gaussian_kde(rows, bw_method, self.weights[live])
        as_number("what bw_method returns", density.factor, 1e-100, 1e100)
        return density

    def __repr__(self) -> str:
        return (
            f"WeightedSample(size={len(self)}, ess={self.ess:.1f}, pareto_k={self.pareto_k:.2f}, "
            f"log_normalizer={self.log_normalizer:.4f})"
        )
