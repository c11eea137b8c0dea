"""The particles that a filter had at every time."""

import copy
from functools import cached_property
from typing import Any

import numpy as np

from fermiac._arguments import Floats, Integers, Key
from fermiac._core.forward_filter import FLAGS, ForwardFilter
from fermiac._core.kernels import dispatch
from fermiac._executors import build
from fermiac._runtime import working
from fermiac.statespace._rig import Rig
from fermiac.statespace._routes import FilterProgram
from fermiac.statespace._stage import Stage
from fermiac.statespace._summaries import Clouds


def snapshot(model: Any) -> Any:
    """The model as it is now, so that a later change to it cannot reach the smoother."""
    try:
        return copy.deepcopy(model)
    except Exception:
        return copy.copy(model)


class Record:
    """The arrays of a run with history, as the cores lay them out.

    A row of `ancestors` is filled only where `linked` is set. A copy of the model does not shield
    it from a change to a global or a closure, so there are also `witnesses`: what the methods
    gave for a few particles at each step.
    """

    def __init__(self, core: ForwardFilter, key: Key, rig: Rig):
        self.options = rig.options._replace(additive=None, additive_moves=None)
        self.count, self.model = rig.options.n_particles, snapshot(rig.program.model)
        self.view = copy.copy(rig.view)
        self.layout = self.view.layout = rig.view.layout.copy()
        self.key, self.streams, done = key, build(), slice(core.step)
        self.particles: Floats = core.particles[done]
        self.log_weights: Floats = core.log_weights[done]
        self.ancestors: Integers = core.ancestors[done]
        self.linked = linked_steps(core.resampled[done])
        self.witnesses = {part: self._witness(rig, part) for part in ("mover", "scorer")}

    def _witness(self, rig: Rig, part: str) -> Floats:
        steps, count = np.arange(len(self.particles)), min(self.count, dispatch.PAD_LANES)
        lanes = np.arange(dispatch.PAD_LANES).clip(max=count - 1)
        if part == "mover":
            parents = np.where(self.linked[:, None], self.ancestors[:, lanes], lanes)
            states = self.particles[steps[:, None] - 1, :, parents].transpose(0, 2, 1)
        else:
            states = self.particles[..., lanes]
        numbers = rig.program.series.kinds(steps)
        rows = self.layout.size + 1 if part == "mover" else 1
        results = np.zeros((len(steps), rows, count))
        with working(1) as team:
            for number in set(numbers.tolist()):
                if (stage := getattr(rig.routes[number], part)) is not None:
                    own = steps[numbers == number]
                    given = np.ascontiguousarray(states[own])
                    found = rig.schedule(stage).along(own, given, count, rows, self.key, team)
                    results[own] = found[..., :count]
        return results

    def check_unchanged(self, program: FilterProgram, observation: bool = False) -> None:
        """Refuse a model whose transition, and if asked whose observation, is not as it was."""
        if self.streams != build():
            return
        rig = Rig(program, self.options, Stage.schedule)
        for part, name in (("mover", "transition"), ("scorer", "observation"))[: 1 + observation]:
            # Only the first step's mover is not the transition.
            first = int(part == "mover" and not observation)
            before, now = self.witnesses[part][first:], self._witness(rig, part)[first:]
            changed = ((before != now) & (before == before)).any((1, 2))
            # A method that draws from a generator of its own never repeats itself.
            if changed.any() and np.array_equal(now, self._witness(rig, part)[first:], True):
                raise ValueError(
                    f"{name}() has changed since the filter ran, at time index "
                    f"{first + changed.argmax()}, through a global or a closure; filter again "
                    "before smoothing"
                )

    def parents(self, index: int) -> Integers:
        return np.asarray(self.ancestors[index]) if self.linked[index] else np.arange(self.count)

    def clouds(self, times: slice = slice(None)) -> Clouds:
        states = self.view.draw_states(self.particles[times, :, : self.count], self.key)
        return Clouds(self.view.state_layout, states, self.log_weights[times, : self.count])


def linked_steps(flags: Integers) -> Integers:
    """Whether each step's particles descend from others than those at their own indices."""
    linked = flags & FLAGS["moved"]
    linked[1:] |= flags[:-1] & FLAGS["resampled"]
    linked[0] = 0
    return linked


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
        record = self._record
        return record.view.particles(record.particles[..., : record.count].transpose(0, 2, 1))

    @cached_property
    def weights(self) -> Floats:
        record = self._record
        logs = record.log_weights[:, : record.count]
        return Clouds(record.layout, record.particles, logs).weights(slice(None))

    @cached_property
    def ancestors(self) -> Integers:
        return np.stack([self._record.parents(t) for t in range(len(self._record.particles))])

    def __repr__(self) -> str:
        return f"History(n_steps={len(self._record.particles)}, n_particles={self._record.count})"
