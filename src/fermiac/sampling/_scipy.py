"""SciPy's distributions, called a batch at a time, since a call for each point is far too slow."""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import numpy as np

from fermiac._trace.sources import Shape, Source, ambient_source
from fermiac._trace.vectorized import vectorized
from fermiac.distributions._base import Family
from fermiac.distributions._joint import is_discrete


def is_scipys(value: Any) -> bool:
    return any(kind.__module__.startswith("scipy.stats") for kind in type(value).__mro__)


@dataclass(frozen=True)
class _Along:
    """A function that takes its points along an axis, and gives a result of some shape for each."""

    function: Callable[[Any], Any]
    axis: int
    shape: Shape

    def __call__(self, points: Any) -> Any:
        values = self.function(np.moveaxis(points, 0, self.axis))
        return np.reshape(values, (len(points), *self.shape))


def in_batches(function: Any, examples: Any) -> Any:
    """A method of one of SciPy's distributions as a vectorized function; anything else as it is.

    Most take the points on the first axis and a few on the last, so both are tried on the
    `examples`, which are indexed (point, ...).
    """
    if not is_scipys(getattr(function, "__self__", None)) or isinstance(examples, dict):
        return function
    with np.errstate(all="ignore"):
        expected = np.array([function(point) for point in examples])

    for batch in (_Along(function, axis, expected.shape[1:]) for axis in (0, -1)):
        with suppress(ValueError), np.errstate(all="ignore"):
            if np.allclose(batch(examples), expected, 1e-9, 1e-12, equal_nan=True):
                return vectorized(batch)
    return function


class FromSciPy(Family):
    """A frozen distribution, one of the kind that has `sample` and `icdf`, or a `gaussian_kde`."""

    def __init__(self, original: Any):
        self.original, self._discrete = original, is_discrete(original)
        # A table of outcomes may list any numbers.
        outcomes = getattr(getattr(original, "dist", original), "xk", 0)
        self._dtype = np.int64 if self._discrete and np.all(outcomes % 1 == 0) else np.float64
        self._elementwise = hasattr(original, "icdf") or hasattr(original, "ppf")
        first = self._draws(None, np.random.default_rng(0))
        # SciPy's multivariate distributions give one draw a leading axis, or not, by family.
        self._event = first.shape if self._elementwise else first.squeeze().shape
        examples = self._draws(3, np.random.default_rng(0))
        self._terms = in_batches(original.logpmf if self._discrete else original.logpdf, examples)
        self._sampler = vectorized(self._sample_batch)

    def _draws(self, count: int | None, rng: np.random.Generator) -> Any:
        if hasattr(self.original, "resample"):
            values = self.original.resample(count or 1, rng).T
        elif not hasattr(self.original, "rvs"):
            values = self.original.sample(() if count is None else count, rng=rng)
        elif count is None:
            values = self.original.rvs(random_state=rng)
        else:
            size = (count, *self._event) if self._elementwise else count
            values = self.original.rvs(size=size, random_state=rng)
        values = np.asarray(values, self._dtype)
        return values if count is None else values.reshape(count, *self._event)

    def _sample_batch(self, lanes: Any) -> Any:
        source = ambient_source()
        assert source is not None
        seed = source.draw("uniform", (2,)).view(np.uint64)
        return self._draws(len(lanes), np.random.default_rng(seed))

    def _draw(self, source: Source, shape: Shape) -> Any:
        # The argument only tells the sampler how long its batch is.
        return self._sampler(source.draw("uniform", ()))

    def _logpdf(self, value: Any) -> Any:
        return self._terms(value)
