"""A model's methods as functions of flat vectors, ready to be traced."""

from __future__ import annotations

from collections.abc import Callable
from contextlib import suppress
from typing import Any, NamedTuple, TypeVar

import numpy as np

from fermiac._arguments import Floats
from fermiac._core.kernels.dispatch import BLOCK_LANES
from fermiac._core.machine import Machine
from fermiac._errors import NoDensityError, ParameterError
from fermiac._trace.blame import SlowPathReporter
from fermiac._trace.fingerprint import Recent, fingerprint
from fermiac._trace.layout import Layout, Widened
from fermiac._trace.lower import BATCH_LANES, lower
from fermiac._trace.sources import StreamSource, ambient_source, drawing_from
from fermiac._trace.tape import Tape
from fermiac._trace.tracer import Inputs, Target, Trace, call_plainly
from fermiac.distributions._joint import log_density, sampled
from fermiac.statespace._series import Series
from fermiac.statespace._stage import Run, Stage, model_error

Result = TypeVar("Result")
_SAMPLERS, _DENSITIES = ("sample",), ("logpdf", "logpmf")


def batch_for(count: int) -> int:
    """The lanes in a task that calls Python."""
    return min(BATCH_LANES, -(-count // BLOCK_LANES) * BLOCK_LANES)


def span_for(machines: list[Machine], count: int) -> int:
    """The lanes in one task: a block, or a larger batch if Python has to be called."""
    return batch_for(count) if any(machine.calls_python for machine in machines) else BLOCK_LANES


class _Compiled(NamedTuple):
    layout: Layout
    tapes: dict[str, list[Tape]]


# The last few models that were run, by fingerprint and the form of their series.
_recent: Recent[_Compiled] = Recent()


class Program:
    """A model and a series. `layout` is that of the state, learnt from `initial` if not given."""

    def __init__(
        self,
        model: Any,
        series: Series,
        workers: int = 1,
        layout: Layout | None = None,
        reporter: SlowPathReporter | None = None,
    ):
        if isinstance(model, type):
            raise TypeError(f"model must be an instance, as in {model.__name__}(), not the class")
        for name in ("initial", "transition", "observation"):
            if not callable(getattr(model, name, None)):
                raise TypeError(f"model must be a StateSpaceModel, but {model!r} has no {name}()")
        self.model, self.series = model, series
        self.shared = Run(series, workers, reporter or SlowPathReporter(), {})
        self._states: list[Floats] = []
        identity = fingerprint(model)
        self._key = None if identity is None else (identity, series.form)
        known = _recent.get(self._key)
        if known is not None and (layout is None or layout.fields == known.layout.fields):
            layout = layout or known.layout.copy()
            self.shared.tapes.update(known.tapes)
        self.layout = layout or Layout(self._sample_initial(0), "the state")

    def run(self, attempt: Callable[[], Result]) -> Result:
        """Make an attempt, and start over whenever an integer field turns out to be real."""
        while True:
            try:
                result = attempt()
                break
            except Widened:
                self.shared.tapes.clear()
        self._remember()
        return result

    def remember_if_unchanged(self) -> None:
        """For a run that goes on between the user's statements, any of which may set a global."""
        if self._key is not None and fingerprint(self.model) != self._key[0]:
            self._key = None
        self._remember()

    def _remember(self) -> None:
        """Keep the tapes for the next run of the same model."""
        # Without one tape for every move, the layout may depend on the values in this series.
        if "move" in self.shared.tapes or self.series.n_steps == 1:
            _recent.remember(self._key, _Compiled(self.layout.copy(), dict(self.shared.tapes)))

    def _sample_initial(self, number: int) -> Any:
        try:
            with drawing_from(StreamSource((number, 4))):
                return sampled(self.model.initial())
        except ParameterError as error:
            raise model_error("initial", f"is invalid ({error})", 0) from None

    def example_states(self) -> list[Floats]:
        """A few states that a run could meet: two initial ones, and one that has moved."""
        if not self._states:
            states = [self.layout.pack(self._sample_initial(k), "initial()") for k in range(2)]
            states = [state.astype(float) for state in states]
            if self.series.n_steps > 1:
                inputs = {"step": self.series.table[1], "state": states[0]}
                with suppress(Exception):  # If the error is real, the run will meet it.
                    moved = call_plainly(self._moves(), inputs, StreamSource((0, 5))).astype(float)
                    states += [] if np.isnan(moved).any() else [moved]
            self._states = states
        return self._states

    def _call(self, name: str, inputs: Inputs) -> Any:
        state, step = self.layout.unpack(inputs["state"]), self.series.step(inputs["step"])
        result = getattr(self.model, name)(state, step)
        if result is None:
            raise TypeError(f"{name}() returned None, not a distribution")
        return result

    def _target(
        self, function: Callable[[Inputs], Any], size: int, name: str, methods: Any
    ) -> Target:
        return Target(function, size, getattr(self.model, name), methods, self._key is not None)

    def _moves(self) -> Target:
        def move(inputs: Inputs) -> Any:
            return self.layout.pack(sampled(self._call("transition", inputs)), "transition()")

        return self._target(move, self.layout.size, "transition", _SAMPLERS)

    def _stage(self, name: str, purpose: str, target: Target) -> Stage:
        def probes(index: int) -> list[dict[str, Floats]]:
            states = self.example_states()
            return [{}, {}] if name == "initial" else [{"state": state} for state in states]

        def assemble(trace: Trace) -> list[Tape]:
            return [lower(trace.graph, trace.output)]

        return Stage(name, purpose, target, self.shared, probes, assemble)

    def initial(self) -> Stage:
        def start(inputs: Inputs) -> Any:
            return self.layout.pack(sampled(self.model.initial()), "initial()")

        return self._stage(
            "initial", "start", self._target(start, self.layout.size, "initial", _SAMPLERS)
        )

    def transition(self) -> Stage:
        return self._stage("transition", "move", self._moves())

    def likelihood(self, has_gaps: bool = False) -> Stage:
        """The log-density of a whole row of y, or of one with some entries missing."""

        def weigh(inputs: Inputs) -> Any:
            result = self._call("observation", inputs)
            y = self.series.observation(inputs["step"])
            try:
                return log_density(result, y, "y", has_gaps)
            except NoDensityError as error:
                raise ParameterError(f"a filter needs a density, but {error}") from None

        target = self._target(weigh, 1, "observation", _DENSITIES)
        return self._stage("observation", "weigh part" if has_gaps else "weigh", target)

    def filter_stages(self) -> list[Stage]:
        """The stages in the order that the cores' filter takes them."""
        return [self.initial(), self.transition(), self.likelihood(), self.likelihood(True)]

    def observation_layout(self) -> Layout:
        """The layout of a simulated observation."""
        self.shared.tapes.pop("emit", None)
        state = self.example_states()[0]
        try:
            with drawing_from(StreamSource((0, 6))):
                result = self._call("observation", {"step": self.series.table[0], "state": state})
                return Layout(sampled(result), "the observation")
        except ParameterError as error:
            raise model_error(
                "observation", f"is invalid ({error})", 0, self.layout, state
            ) from None

    def emission(self, layout: Layout) -> Stage:
        def emit(inputs: Inputs) -> Any:
            return layout.pack(sampled(self._call("observation", inputs)), "observation()")

        return self._stage(
            "observation", "emit", self._target(emit, layout.size, "observation", _SAMPLERS)
        )

    def transition_density(self) -> Target:
        """The log-density of the state in the slot "other", given the one in "state"."""

        def score(inputs: Inputs) -> Any:
            source = ambient_source()
            assert source is not None
            before = source.n_draws
            result = self._call("transition", inputs)
            if source.n_draws != before:
                raise NoDensityError("it draws random numbers of its own")
            return log_density(result, self.layout.unpack(inputs["other"]), "the state")

        return self._target(score, 1, "transition", _DENSITIES)
