"""A model's methods as functions of flat vectors, ready to be traced."""

from __future__ import annotations

from collections.abc import Callable, Hashable, Sequence
from contextlib import suppress
from typing import Any, NamedTuple, TypeVar

import numpy as np

from fermiac._arguments import Floats
from fermiac._core.kernels.dispatch import BLOCK_LANES
from fermiac._errors import NoDensityError, ParameterError
from fermiac._trace.blame import SlowPathReporter
from fermiac._trace.fingerprint import Recent, fingerprint
from fermiac._trace.graph import OTHER, STATE
from fermiac._trace.layout import Layout, Widened
from fermiac._trace.lower import BATCH_LANES, lower
from fermiac._trace.sources import StreamSource, drawing_from
from fermiac._trace.tape import Tape
from fermiac._trace.traced import Traced
from fermiac._trace.tracer import Inputs, Target, Trace, call_plainly
from fermiac.distributions._features import log_peak
from fermiac.distributions._joint import (
    NEEDS_NAMES,
    drawing_nothing,
    explaining,
    log_density,
    sampled,
)
from fermiac.statespace._limits import MOST_STATE_ENTRIES, known_entries, require_entries
from fermiac.statespace._series import Series
from fermiac.statespace._stage import Run, Stage, blaming, model_error, vetted
from fermiac.statespace._view import View

Result = TypeVar("Result")
# What may be called on a method's result.
ON_RESULTS = ("sample", "logpdf", "logpmf")


def batch_for(count: int) -> int:
    """The lanes in a task that calls Python."""
    return min(BATCH_LANES, -(-count // BLOCK_LANES) * BLOCK_LANES)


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
        identity = self.identify()
        self.key = None if identity is None else (identity, series.form)
        known = _recent.get(self.key)
        if known is not None and (layout is None or layout.fields == known.layout.fields):
            layout = layout or known.layout.copy()
            self.shared.tapes.update(known.tapes)
        self.layout = layout or self._first_layout()

    def _first_layout(self) -> Layout:
        layout = Layout(self._sample_initial(0), "the state")
        require_entries("the model's state", layout.size, MOST_STATE_ENTRIES)
        return layout

    def identify(self) -> Hashable:
        """What a later run must share with this one to use its tapes; None if none can."""
        return fingerprint(self.model)

    def forget_tapes(self) -> None:
        self.shared.tapes.clear()

    def run(self, attempt: Callable[[], Result]) -> Result:
        """Make an attempt, and start over whenever an integer field turns out to be real."""
        while True:
            try:
                result = attempt()
                break
            except Widened:
                self.forget_tapes()
        self._remember()
        return result

    def remember_if_unchanged(self) -> None:
        """For a run that goes on between the user's statements, any of which may set a global."""
        if self.key is not None and fingerprint(self.model) != self.key[0]:
            self.key = None
        self._remember()

    def _remember(self) -> None:
        """Keep the tapes for the next run of the same model."""
        # Without one tape for every move, the layout may depend on the values in this series.
        moved = any(purpose.startswith("move") for purpose in self.shared.tapes)
        if moved or self.series.n_steps == 1:
            _recent.remember(self.key, _Compiled(self.layout.copy(), dict(self.shared.tapes)))

    @property
    def view(self) -> View:
        return View(self.layout)

    def require_plain_states(self, purpose: str) -> None:
        """Refuse, unless each particle is a state."""

    def draw_initial(self) -> Any:
        law = self.model.initial()
        # A draw of a huge state could exhaust the memory before its layout is checked.
        require_entries("the model's state", known_entries(law), MOST_STATE_ENTRIES)
        return sampled(law)

    def _sample_initial(self, number: int) -> Any:
        try:
            with drawing_from(StreamSource((number, 4))):
                return self.draw_initial()
        except ParameterError as error:
            raise model_error(error.method or "initial", f"is invalid ({error})", 0) from None

    def example_states(self) -> list[Floats]:
        """A few states that a run could meet: two initial ones, and one that has moved."""
        if not self._states:
            states = [self.layout.pack(self._sample_initial(k), "initial()") for k in range(2)]
            states = [state.astype(float) for state in states]
            if self.series.n_steps > 1:
                inputs = {"step": self.series.table[1], "state": states[0]}
                with suppress(Exception):  # If the error is real, the run will meet it.
                    target = self.transition().target
                    moved = call_plainly(target, inputs, StreamSource((0, 5))).astype(float)
                    states += [] if np.isnan(moved).any() else [moved]
            self._states = states
        return self._states

    def ask(self, name: str, *arguments: Any) -> Any:
        """Call one of the model's methods."""
        try:
            with blaming(name):
                result = getattr(self.model, name)(*arguments)
        except TypeError as error:
            if self.series.inputs is None and "NoneType" in str(error):
                error.add_note("No inputs were given, so step.input is None.")
            raise
        except IndexError as error:
            if self.series.inputs is not None and "scalar" in str(error):
                error.add_note(f"If step.input is indexed by name, {NEEDS_NAMES}.")
            raise
        if result is None:
            raise TypeError(f"{name}() returned None, not a distribution")
        return result

    def _call(self, name: str, inputs: Inputs) -> Any:
        return self.ask(name, self.layout.unpack(inputs["state"]), self.series.step(inputs["step"]))

    def target(self, names: Sequence[str], function: Callable[[Inputs], Any], size: int) -> Target:
        """A function of flat inputs, which calls the methods that are named."""
        methods = tuple(getattr(self.model, name) for name in names)
        code = methods if len(methods) > 1 else methods[0]
        return Target(function, size, code, ON_RESULTS, self.key is not None)

    @staticmethod
    def lower_pointwise(trace: Trace) -> list[Tape]:
        return [lower(trace.graph, trace.output, STATE | OTHER)]

    def stage_of(self, name: str, purpose: str, target: Target, slots: tuple[str, ...]) -> Stage:
        def probes(index: int) -> list[dict[str, Floats]]:
            states = self.example_states()
            pairs = zip(states, states[-1:] + states[:-1], strict=True)
            return [{"state": state, "other": other} for state, other in pairs]

        return self.make_stage(name, purpose, target, probes, self.lower_pointwise, slots)

    def make_stage(
        self, name: str, purpose: str, target: Target, probes: Any, assemble: Any,
        slots: tuple[str, ...],
    ) -> Stage:  # fmt: skip
        return Stage(name, purpose, target, self.shared, probes, assemble, slots)

    def stage(
        self,
        names: Sequence[str],
        purpose: str,
        function: Callable[[Inputs], Any],
        size: int,
        slots: tuple[str, ...] = ("step", "state"),
    ) -> Stage:
        """The first of the methods that are named gives the stage its own name."""
        return self.stage_of(names[0], purpose, self.target(names, function, size), slots)

    def pack_state(self, state: Any, origin: str) -> Any:
        """The flat vector of a new state, whose integers must be small enough for floats."""
        flat = self.layout.pack(state, origin)
        for field in self.layout.fields.values():
            if field.kind == "i":
                is_large = abs(flat[field.start : field.stop]) >= 2.0**53
                if isinstance(is_large, Traced):
                    is_large.recorder.forbid(is_large.node)
                elif is_large.any():
                    raise ParameterError("an integer state must stay under 2**53; make it a float")
        return flat

    def initial(self) -> Stage:
        def start(inputs: Inputs) -> Any:
            return self.pack_state(self.draw_initial(), "initial()")

        return self.stage(("initial",), "start", start, self.layout.size, ())

    def transition(self) -> Stage:
        def move(inputs: Inputs) -> Any:
            return self.pack_state(sampled(self._call("transition", inputs)), "transition()")

        return self.stage(("transition",), "move", move, self.layout.size)

    @staticmethod
    def log_density_of_y(law: Any, y: Any, has_gaps: bool) -> Any:
        with blaming("observation"):
            try:
                return vetted(log_density(law, y, "y", has_gaps))
            except NoDensityError as error:
                raise ParameterError(f"a filter needs a density, but {error}") from None

    def log_likelihood(self, state: Any, row: Any, has_gaps: bool = False) -> Any:
        law = self.ask("observation", state, self.series.step(row))
        return self.log_density_of_y(law, self.series.observation(row), has_gaps)

    def exact_log_likelihood(self, needer: str, state: Any, row: Any, has_gaps: bool) -> Any:
        """An observation that draws gives a valid random weight, but states cannot be compared."""
        need = f"{needer} needs the exact density of observation(), but "
        with explaining(need, "Make them part of the state"), drawing_nothing():
            return self.log_likelihood(state, row, has_gaps)

    def likelihood(self, has_gaps: bool = False, exact_for: str = "") -> Stage:
        """The log-density of a whole row of y, or of one with some entries missing."""

        def weigh(inputs: Inputs) -> Any:
            arguments = self.layout.unpack(inputs["state"]), inputs["step"], has_gaps
            if exact_for:
                return self.exact_log_likelihood(exact_for, *arguments)
            return self.log_likelihood(*arguments)

        return self.stage(("observation",), f"weigh {has_gaps} {exact_for}", weigh, 1)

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

        return self.stage(("observation",), "emit", emit, layout.size)

    def transition_density(self, reverse: bool = False) -> Target:
        """The log-density of the slot "other" given the slot "state", or the reverse."""
        earlier, later = ("other", "state") if reverse else ("state", "other")

        def score(inputs: Inputs) -> Any:
            with drawing_nothing():
                law = self._call("transition", {"step": inputs["step"], "state": inputs[earlier]})
            return log_density(law, self.layout.unpack(inputs[later]), "the state")

        return self.target(("transition",), score, 1)

    def pointwise_density(self, needer: str) -> Stage:
        """The same as a stage of a filter, whose error says what needed it."""
        target = self.transition_density()
        lacking = f"{needer} needs the density of the transition, which this model lacks"

        def score(inputs: Inputs) -> Any:
            with explaining(f"{lacking}: ", "lag= needs none."):
                return target.function(inputs)

        slots = ("step", "state", "other")
        return self.stage_of("transition", "pointwise", target._replace(function=score), slots)

    def transition_peak(self) -> Stage:
        """A bound on the log-density of any state that follows a given one."""

        def peak(inputs: Inputs) -> Any:
            return log_peak(self._call("transition", inputs))

        return self.stage(("transition",), "peak", peak, 1)

    def completions(self) -> list[Target]:
        """What draws a state from a particle that is not one: given a later state, and not."""
        return []
