"""Quantiles and expectations of a weighted cloud of states at each time."""

from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from fermiac._arguments import Floats, Seed, as_key, as_levels
from fermiac._trace.layout import Layout
from fermiac._trace.mapping import PointFunction
from fermiac.sampling._weighted import WeightedSample, weighted_quantiles

# Times are taken a few at once, up to about this many numbers.
_CHUNK = 2**16


class Clouds:
    """States indexed (time, row, member), with log-weights indexed (time, member) or equal."""

    def __init__(self, layout: Layout, states: Floats, log_weights: Floats | None = None):
        self.layout, self.states, self.is_weighted = layout, states, log_weights is not None
        equal = np.broadcast_to(0.0, states[:, 0].shape)
        self.log_weights = equal if log_weights is None else log_weights

    def weights(self, times: slice) -> Floats:
        """Weights that sum to one at each of some times."""
        weights: Floats = self.log_weights[times] - self.log_weights[times].max(1, keepdims=True)
        with np.errstate(under="ignore"):
            np.exp(weights, out=weights)
            weights /= weights.sum(1, keepdims=True)
        return weights

    def _spans(self) -> Iterator[slice]:
        length = max(1, _CHUNK // self.states[0].size)
        return (slice(start, start + length) for start in range(0, len(self.states), length))

    def _chunks(self) -> Iterator[tuple[int, Floats, Floats]]:
        return ((times.start, self.states[times], self.weights(times)) for times in self._spans())

    @np.errstate(all="ignore")
    def moments(self) -> tuple[Floats, Floats]:
        """The means and the variances, indexed (time, row)."""
        mean, var = np.empty((2, *self.states.shape[:2]))
        for times in self._spans():
            states = self.states[times]
            if self.is_weighted:
                weights = self.weights(times)[:, None]
                mean[times] = np.sum(states * weights, -1, where=weights > 0)
                squares = (states - mean[times, :, None]) ** 2
                var[times] = np.sum(squares * weights, -1, where=weights > 0)
            else:
                mean[times] = states.mean(-1)
                gaps = states - mean[times, :, None]
                var[times] = np.einsum("tri,tri->tr", gaps, gaps) / states.shape[2]
        return mean, var

    def weighted_sample(self, index: int, log_normalizer: float = 0.0) -> WeightedSample:
        states, (weights,) = self.states[index].T, self.weights(slice(index, index + 1))
        return WeightedSample._of_particles(self.layout.unpack(states), weights, log_normalizer)

    def quantile(self, q: ArrayLike) -> Any:
        levels = as_levels(q)
        result = np.empty((levels.size, *self.states.shape[:2]))
        for start, states, weights in self._chunks():
            result[:, start : start + len(states)] = weighted_quantiles(states, weights, levels)
        return self.layout.unpack(result.reshape(levels.shape + result.shape[1:]))

    def expect(self, function: Callable[[Any], Any], rng: Seed) -> Any:
        if not callable(function):
            raise TypeError(f"expect needs a function of one state, got {function!r}")
        times = np.unique([0, len(self.states) // 2, len(self.states) - 1])
        examples = [self.states[t, :, self.log_weights[t].argmax()] for t in times]
        mapped = PointFunction(function, self.layout, np.stack(examples))
        mapped.key = as_key(rng)
        means = np.empty((len(self.states), mapped.result.size))
        for start, states, weights in self._chunks():
            # A member with no weight may be a state that the function cannot take.
            time, member = np.nonzero(weights)
            points = states[time, :, member]
            values = mapped(points)
            if np.isnan(values).any():
                culprit = np.isnan(values).any(0).argmax()
                mapped.refuse(points[culprit], np.nan, f"at time index {start + time[culprit]},")
            firsts = np.searchsorted(time, np.arange(len(states)))
            with np.errstate(all="ignore"):
                sums = np.add.reduceat(values * weights[time, member], firsts, 1)
            means[start : start + len(states)] = sums.T
        return mapped.result.unpack(means)
