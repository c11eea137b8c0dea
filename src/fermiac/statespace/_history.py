"""The particles that a filter had at every time."""

import copy
from functools import cached_property
from typing import Any

import numpy as np

from fermiac._arguments import Floats, Integers, Key
from fermiac._core.kernels import dispatch
from fermiac._core.replay import first_change
from fermiac._runtime import working
from fermiac._version import __version__
from fermiac.statespace._program import Program
from fermiac.statespace._summaries import Clouds


def snapshot(model: Any) -> Any:
    """The model as it is now, so that a later change to it cannot reach the smoother."""
    try:
        return copy.deepcopy(model)
    except Exception:
        return copy.copy(model)


def _streams() -> tuple[str, str]:
    """What the random streams depend on; an unpickled result may come from other ones."""
    return __version__, dispatch.selected()


class Record:
    """The arrays of a run with history, as the cores lay them out."""

    def __init__(self, core: Any, count: int, key: Key, program: Program):
        self.count, self.layout, self.model = count, program.layout, snapshot(program.model)
        self.key, self.streams, done = key, _streams(), slice(core.step)
        self.spans: Integers = core.spans[done]
        self.particles: Floats = core.particles[done]
        self.log_weights: Floats = core.log_weights[done]
        self.ancestors: Integers = core.ancestors[done]
        self.resampled: Integers = core.resampled[done]

    def check_unchanged(self, program: Program) -> None:
        """A copy of the model does not shield it from a change to a global or a closure."""
        if self.streams != _streams():
            return
        with working(1) as team:
            index = first_change(self, program.transition().schedule(), team)
        if index is not None:
            raise ValueError(
                f"transition() has changed since the filter ran, at time index {index}, through "
                "a global or a closure; filter again before smoothing"
            )

    def parents(self, index: int) -> Integers:
        if index and self.resampled[index - 1]:
            return np.asarray(self.ancestors[index])
        return np.arange(self.count)

    def clouds(self) -> Clouds:
        return Clouds(
            self.layout, self.particles[..., : self.count], self.log_weights[:, : self.count]
        )


class History:
    """The weighted particles at every time, after weighting and before any resampling.

    Attributes
    ----------
    particles : ndarray or dict
        Indexed (time, particle, ...).
    weights : ndarray, shape (time, particle)
        Normalised at each time.
    ancestors : ndarray of int, shape (time, particle)
        The particle at the previous time that each came from; itself at time 0.
    """

    def __init__(self, record: Record):
        self._record = record

    @cached_property
    def particles(self) -> Any:
        return self._record.layout.unpack(self._record.clouds().states.transpose(0, 2, 1))

    @cached_property
    def weights(self) -> Floats:
        return self._record.clouds().weights(slice(None))

    @cached_property
    def ancestors(self) -> Integers:
        return np.stack([self._record.parents(t) for t in range(len(self._record.particles))])

    def __repr__(self) -> str:
        return f"History(n_steps={len(self._record.particles)}, n_particles={self._record.count})"
