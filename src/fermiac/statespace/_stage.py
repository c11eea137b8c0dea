"""One method of a model along a series: its tapes, and the report when it fails."""

import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import cached_property
from typing import Any, NamedTuple, NoReturn

import numpy as np
from numpy.typing import NDArray

from fermiac._arguments import Floats, Integers
from fermiac._core.machine import Machine
from fermiac._core.schedule import RowSchedule, Schedule
from fermiac._errors import ModelError, ParameterError
from fermiac._trace.blame import SlowPathReporter
from fermiac._trace.layout import Layout
from fermiac._trace.sources import StreamSource
from fermiac._trace.tape import Tape
from fermiac._trace.traced import Traced
from fermiac._trace.tracer import METHODS, Inputs, Target, Trace, call_plainly, trace
from fermiac.statespace._series import Series

# Past this many traces a method is costing real time, and the user should hear of it.
MANY_TRACES = 32
_HUGE = sys.float_info.max


def model_error(
    method: str, cause: str, index: int, layout: Layout | None = None, state: Floats | None = None
) -> ModelError:
    message = f"{method}() {cause} at time index {index}"
    if layout is None or state is None:
        return ModelError(message, method, index)
    message += f", given the state {layout.show(state)}"
    return ModelError(message, method, index, layout.unpack(state))


class _InvalidResultError(ParameterError):
    """What a plain call raises where a tape would go on with NaN."""


@contextmanager
def blaming(method: str) -> Iterator[None]:
    """Name the method at fault, in a stage that calls several."""
    try:
        yield
    except ParameterError as error:
        error.method = error.method or method
        raise


def vetted(value: Any, what: str = "a log-density of NaN or +inf", largest: float = _HUGE) -> Any:
    """The value, which if it is plain must not be NaN or too large."""
    if not isinstance(value, Traced) and not np.all(value <= largest):
        raise _InvalidResultError(f"gave {what}")
    return value


class Run(NamedTuple):
    """What the stages of one call share."""

    series: Series
    workers: int
    reporter: SlowPathReporter
    tapes: dict[str, list[Tape]]


class Stage:
    """Traces a method when a run first needs it, and again wherever a guard fails.

    It reads the inputs named in `slots`, and `probes(index)` gives ones that it might get at an
    index. `assemble` turns a trace into a tape, followed by its prelude if it has one. If those
    serve every step without Python, they are kept in the run's `tapes` under `purpose`, if any.
    """

    def __init__(
        self,
        name: str,
        purpose: str,
        target: Target,
        run: Run,
        probes: Callable[[int], list[dict[str, Floats]]],
        assemble: Callable[[Trace], list[Tape]],
        slots: tuple[str, ...] = ("step", "state"),
    ):
        self.name, self.purpose, self.target, self.slots = name, purpose, target, slots
        self.run, self.series, self.reporter = run, run.series, run.reporter
        self.probes, self.assemble = probes, assemble
        self._methods = METHODS
        self._n_traces = 0
        self._guarded: list[tuple[Trace, Machine]] = []

    @cached_property
    def _pending(self) -> NDArray[np.bool_]:
        return np.ones(self.series.n_steps, bool)

    def schedule(self) -> Schedule:
        return Schedule(self.series.table, self._compile)

    def row_schedule(self, on_machine: Callable[["Stage", Machine], None]) -> RowSchedule:
        """A schedule for rows that are not known in advance. It reports each machine it picks."""

        def compile(index: int) -> tuple[Machine, bool]:
            machine, settled = self._compile_row(index)
            on_machine(self, machine)
            return machine, settled

        return RowSchedule(self.series.table, compile)

    def _inputs(self, index: int, others: dict[str, Floats]) -> Inputs:
        inputs = {"step": self.series.row(index), **others}
        return {slot: inputs[slot] for slot in self.slots}

    def _trace(self, index: int) -> Trace:
        result = trace(
            self.target,
            [self._inputs(index, others) for others in self.probes(index)],
            lambda obstacle: self.reporter.point_by_point(f"{self.name}()", obstacle),
            self._methods,
        )
        if result.method is not None:
            self._methods = METHODS[METHODS.index(result.method) :]
        self._n_traces += 1
        if self._n_traces > MANY_TRACES and result.guards:
            self._report_retracing(result)
        return result

    def _report_retracing(self, result: Trace) -> None:
        if result.obstacle is not None:
            self.reporter.retraced(f"{self.name}()", result.obstacle, "the step changes")

    def trace_at(self, index: int) -> tuple[Trace, Integers]:
        """The trace for an index, and the indices not yet served that it serves."""
        result = self._trace(index)
        start, stop = 0, self.series.n_steps
        if self._n_traces > MANY_TRACES and result.guards:
            # Looking only nearby keeps the total work linear in the length of the series.
            start, stop = max(0, index - 500), index + 500
        self._pending[index] = False
        candidates = start + np.flatnonzero(self._pending[start:stop])
        served = result.steps_served(self.series.table, candidates)
        self._pending[served] = False
        return result, np.append(index, served)

    def _tapes(self, result: Trace) -> list[Tape]:
        tapes = self.assemble(result)
        if self.purpose and not result.guards and not any(tape.calls for tape in tapes):
            self.run.tapes[self.purpose] = tapes
        return tapes

    def _machine(self, tapes: list[Tape]) -> Machine:
        prelude = Machine(tapes[1], self.run.workers) if len(tapes) > 1 else None
        return Machine(tapes[0], self.run.workers, prelude)

    def _compile(self, index: int) -> tuple[Machine, Integers | None]:
        if tapes := self.run.tapes.get(self.purpose):
            return self._machine(tapes), None
        result, served = self.trace_at(index)
        return self._machine(self._tapes(result)), served

    def _compile_row(self, index: int) -> tuple[Machine, bool]:
        if tapes := self.run.tapes.get(self.purpose):
            return self._machine(tapes), True
        slot = np.array([index % self.series.n_steps])
        for place, (known, machine) in enumerate(self._guarded):
            if known.steps_served(self.series.table, slot).size:
                self._guarded.insert(0, self._guarded.pop(place))
                return machine, False
        result = self._trace(index)
        machine = self._machine(self._tapes(result))
        self._guarded = [(result, machine), *self._guarded[:MANY_TRACES]]
        return machine, not result.guards

    def plain_value(self, index: int, others: dict[str, Floats]) -> Any:
        """The result of a plain call; NaN for an invalid parameter."""
        try:
            return call_plainly(self.target, self._inputs(index, others), StreamSource((0, 3)))
        except ParameterError:
            return np.nan

    def fail(self, index: int, layout: Layout, others: dict[str, Floats], what: str) -> NoReturn:
        """Explain a NaN. Plain calls on the same inputs raise what the tape could only mark."""
        cause, name = f"gave {what}", self.name
        for attempt in range(300):
            source = StreamSource((attempt, 3))
            try:
                value = call_plainly(self.target, self._inputs(index, others), source)
            except ParameterError as error:
                cause = (
                    str(error) if type(error) is _InvalidResultError else f"is invalid ({error})"
                )
                name = error.method or name
                break
            if np.isnan(value).any() or not source.n_draws:
                break
        state = next((others[slot] for slot in self.slots if slot != "step"), None)
        raise model_error(name, cause, int(self.series.row(index)[0]), layout, state)
