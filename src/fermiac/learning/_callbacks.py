"""Filters and smoothers as functions that a Markov chain's tape can call."""

from collections.abc import Callable
from typing import Any, NoReturn

import numpy as np

from fermiac._arguments import Floats
from fermiac._core.mcmc.density import Density
from fermiac._errors import ModelError
from fermiac._trace.blame import SlowPathReporter
from fermiac._trace.graph import RANDOM, Callback
from fermiac._trace.sources import StreamSource, ambient_source
from fermiac._trace.traced import Traced
from fermiac.learning._priors import Priors
from fermiac.mcmc._routine import Routine
from fermiac.mcmc._space import Space
from fermiac.mcmc._target import LogDensity

# A function of a point and a seed.
Seeded = Callable[[Floats, float], Any]


def call(function: Seeded, point: Any, size: int) -> Any:
    """Call it on a plain point, or on a traced one each time that the tape runs."""
    if not isinstance(point, Traced):
        source = ambient_source()
        assert isinstance(source, StreamSource)
        result = np.array(function(point, int(source.stream.raw(1)[0] >> 11) / 2**53), float)
        source.note("call", [point], result)
        return result

    def batch(arrays: list[Floats]) -> Any:
        return np.reshape(function(arrays[0][:, 0], arrays[1][0, 0]), (size, 1))

    graph, number = point.recorder.graph, point.recorder.next_event()
    seed = graph.node("uniform", (), 1, -1 - number, RANDOM)
    node = graph.node("call", (point.node, seed), size, Callback(batch, "a filter", number, 1e5))
    return point.like(node, (size,), "f")


def quiet() -> SlowPathReporter:
    """Beside a filter, a prior that runs in Python costs too little to speak of."""
    reporter = SlowPathReporter()
    reporter.silent = True
    return reporter


class Joint(LogDensity):
    """A prior on the first rows of a state, and a `likelihood` that is called only inside it.

    If that `is_random`, the chain keeps its seed.
    """

    def __init__(self, priors: Priors, space: Space, likelihood: Seeded, is_random: bool):
        self.space, self.is_random, self.is_foreign, self.prior_start = space, is_random, True, 1
        self._error: ModelError | None = None

        def guarded(point: Floats, seed: float) -> tuple[float, float]:
            if not point[-1] > -np.inf:
                return point[-1], seed
            try:
                return likelihood(point[:-1], seed), seed
            except ModelError as error:
                # Far out in a tail, where a walker forgives NaN, any formula may overflow.
                self._error = error
                return np.nan, seed

        def values(flat: Any) -> Any:
            prior = np.reshape(priors.log_density(flat[: priors.layout.size]), 1)
            found = call(guarded, np.concatenate([flat, prior]), 2)
            return np.concatenate([found[:1], prior, found[1:]])

        def show(flat: Floats) -> str:
            return priors.layout.show(priors.values(flat[: priors.layout.size]))

        code = priors.code
        Routine.__init__(self, "the posterior", values, 3, code, [space.starts[0]], show, quiet())
        self.lower()

    def density(self, *arguments: Any) -> Density:
        density = super().density(*arguments)
        density.has_seed = self.is_random
        return density

    def refuse(self, point: Floats, advice: str = "") -> NoReturn:
        if self._error is not None:
            raise self._error
        super().refuse(point, "Check the priors.")
