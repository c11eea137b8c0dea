"""The joint log-density of whole paths and the data, as a function of the parameters."""

from contextlib import AbstractContextManager
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from fermiac._arguments import Floats, Integers
from fermiac._core.kernels.dispatch import PAD_LANES
from fermiac._trace.layout import named_parts
from fermiac._trace.tracer import Inputs
from fermiac.distributions._joint import differs, drawing_nothing, explaining, log_density
from fermiac.learning._engine import Engine
from fermiac.learning._parametric import Parametric
from fermiac.statespace._routes import MISSING, PARTIAL, split_values
from fermiac.statespace._stage import Stage, blaming, vetted


def needing_densities(needer: str, other: str) -> AbstractContextManager[None]:
    need = f"{needer} needs the densities of initial(), transition() and observation(), but "
    return explaining(need, f"{other} needs none of the state's.")


def _start_density(law: Any, state: Any) -> Any:
    """Parts of the first state may be values, which a path must then have."""
    (laws, values), parts = split_values(law), named_parts(state)
    total = sum(log_density(each, parts[name], "the state") for name, each in laws.items())
    for name, value in values.items():
        total = total + np.sum(np.where(differs(value, parts[name]), -np.inf, 0.0))
    return total


def _stage(program: Parametric, kind: int, examples: Floats, has_rows: bool) -> Stage:
    """The terms of one kind of step. Its state is two states, and if it `has_rows`, its own row."""
    is_first, seen, layout, size = kind < 3, kind % 3, program.layout, program.layout.size

    def score(inputs: Inputs) -> Any:
        given = inputs["state"]
        old, new = layout.unpack(given[:size]), layout.unpack(given[size : 2 * size])
        row = given[2 * size :] if has_rows else inputs["step"]
        with drawing_nothing():
            name, law = program.prior(None if is_first else old, program.series.step(row))
            with blaming(name):
                own = _start_density(law, new) if is_first else log_density(law, new, "the state")
                total = vetted(own + np.float64(0))
            if seen != MISSING:
                total = total + program.log_likelihood(new, row, seen == PARTIAL)
        return total

    names = ("initial" if is_first else "transition", "observation")
    return program.make_stage(
        names[0], f"complete {kind} {has_rows}", program.target(names, score, 1),
        lambda index: [{"state": each} for each in examples], program.lower_pointwise,
        ("step", "state"),
    )  # fmt: skip


class _Group(NamedTuple):
    """`lanes` is indexed (call, row, padded lane). Each call is at one of `calls`."""

    stage: Stage
    steps: Integers
    calls: Integers
    lanes: Floats
    n_lanes: int


def _padded(lanes: Floats) -> Floats:
    count = lanes.shape[2]
    return lanes.take(np.arange(count + -count % PAD_LANES).clip(max=count - 1), 2)


class Completion:
    """Some paths, indexed (time, row, path), for an engine to score."""

    def __init__(self, engine: Engine, paths: Floats):
        self.engine, self.count = engine, paths.shape[2]
        # Each state after the one before it; the first follows itself.
        self._pairs = np.concatenate([np.concatenate([paths[:1], paths[:-1]]), paths], 1)

    @cached_property
    def _groups(self) -> list[_Group]:
        series = self.engine.program.series
        kinds = series.kinds(np.arange(series.n_steps))
        return [self._group(k, np.flatnonzero(kinds == k)) for k in sorted(set(kinds.tolist()))]

    def _group(self, kind: int, steps: Integers) -> _Group:
        """One path has its steps side by side in the lanes, if that can be traced."""
        program, pairs = self.engine.program, self._pairs[steps]
        if self.count == 1:
            points = np.hstack([pairs[..., 0], program.series.table[steps, : program.first_column]])
            stage = _stage(program, kind, points[[0, len(points) // 2, -1]], True)
            if not stage.schedule().load(steps[0]).calls_python:
                return _Group(stage, steps, steps[:1], _padded(points.T[None]), len(steps))
        stage = _stage(program, kind, pairs[:1, :, 0], False)
        return _Group(stage, steps, steps, _padded(pairs), self.count)

    @np.errstate(invalid="ignore", over="ignore")
    def _sum(self) -> Floats:
        total, engine = np.zeros(self.count), self.engine
        for stage, steps, calls, lanes, count in self._groups:
            padded = stage.schedule().along(calls, lanes, count, 1, (0, 0), engine.team)
            terms = padded[:, 0, :count]
            total += terms.reshape(-1, self.count).sum(0)
            if not total.max() < np.inf:
                call, lane = np.unravel_index(np.argmin(terms < np.inf), terms.shape)
                step = steps[call if calls is steps else lane]
                inputs = {"state": lanes[call, :, lane]}
                stage.fail(step, engine.program.layout, inputs, "a log-density of NaN")
        return total

    def log_densities(self, parameters: Floats) -> Floats:
        """One for each path."""
        return self.engine.at(parameters, self._sum)
