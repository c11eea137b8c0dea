"""Paths into the future from a filter's particles."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from fermiac._arguments import Floats, Seed, as_count, as_key
from fermiac._runtime import require_memory
from fermiac._trace.blame import SlowPathReporter
from fermiac.sampling._resampling import resample
from fermiac.statespace._conditionally_linear import with_whole_states
from fermiac.statespace._program import Program
from fermiac.statespace._series import Series
from fermiac.statespace._simulate import simulate_paths
from fermiac.statespace._view import View


@dataclass(frozen=True, eq=False, repr=False)
class Forecast:
    """Equally weighted paths into the future.

    Attributes
    ----------
    states, observations : ndarray or dict
        Indexed (path, time, ...).
    times : ndarray, shape (time,)
        The times given, or else the indices.
    """

    states: Any
    observations: Any
    times: NDArray[Any]

    def __repr__(self) -> str:
        return f"Forecast(n_steps={len(self.times)})"


def forecast(
    model: Any, view: View, points: Floats, weights: Floats, future: Series, n_paths: int,
    rng: Seed, reporter: SlowPathReporter | None = None,
) -> Forecast:  # fmt: skip
    """Each path starts from one of the points, indexed (particle, row), if there are any yet."""
    n_paths, generator = as_count("n_paths", n_paths), np.random.default_rng(as_key(rng))
    require_memory(n_paths * (3 * view.layout.size + 2), f"n_paths={n_paths:,}")
    layout, start = view.state_layout.copy(), None
    program = Program(with_whole_states(model), future, 1, layout, reporter)
    if len(weights):
        chosen = points[resample(weights, n_paths, method="multinomial", rng=generator)].T[None]
        start = np.ascontiguousarray(view.draw_states(chosen, as_key(generator))[0].T)
    states, observations, seen = simulate_paths(program, n_paths, start, as_key(generator))
    return Forecast(program.layout.unpack(states), seen.unpack(observations), future.times)
