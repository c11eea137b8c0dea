"""A program whose parameters are columns of the table of steps, and may change between runs."""

import itertools
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from functools import cached_property
from typing import Any

import numpy as np

from fermiac._arguments import Floats, Integers
from fermiac._core.machine import Machine
from fermiac._core.schedule import Schedule, is_zero_at
from fermiac._trace.blame import BRANCH, Obstacle, SlowPathReporter
from fermiac._trace.graph import Node, in_order
from fermiac._trace.layout import Layout
from fermiac._trace.lower import lower
from fermiac._trace.traced import Traced
from fermiac._trace.tracer import METHODS, Inputs, Target, Trace
from fermiac.learning._recipe import Recipe
from fermiac.statespace._conditionally_linear import ConditionallyLinear
from fermiac.statespace._program import ON_RESULTS
from fermiac.statespace._rao_blackwell import LinearProgram
from fermiac.statespace._routes import FilterProgram
from fermiac.statespace._series import Series
from fermiac.statespace._stage import Stage

# The traces that are kept among those that serve only some values of the parameters.
_MOST_KEPT = 16


def building(target: Target) -> Target:
    """For a function that calls a model's constructor too."""
    methods = (*target.methods, "__init__", "__post_init__", "__new__")
    return target._replace(methods=methods, closed=False, builds=True)


def _columns(nodes: list[Node]) -> set[int]:
    """The columns of a step's row that some nodes read."""
    found: set[int] = set()
    for user, node in [(None, each) for each in nodes] + [
        (each, arg) for each in in_order(nodes) for arg in each.args
    ]:
        if node.op == "input" and node.detail == "step":
            found.update(user.detail.tolist() if user and user.op == "take" else range(node.size))
    return found


class _Known:
    """A trace and its machine. Its guards may read the parameters (`is_choosy`) and the step."""

    def __init__(self, trace: Trace, machine: Machine, is_choosy: bool, is_timed: bool):
        self.trace, self.machine = trace, machine
        self.is_choosy, self.is_timed = is_choosy, is_timed
        self._guards: Machine | None = None
        self._n_passes = 0

    def serves(self, table: Floats, steps: Integers) -> bool:
        """Guards that keep passing are worth a tape of their own."""
        if self._guards is not None and is_zero_at(self._guards, table, steps):
            return True
        if len(self.trace.steps_served(table, steps)) < len(steps):
            return False
        self._n_passes += 1
        if self._n_passes == 4:
            graph, guards = self.trace.graph, self.trace.guards.items()
            failures = graph.concatenate(
                [graph.apply("not_equal", node, graph.constant(value)) for node, value in guards]
            )
            self._guards = Machine(lower(graph, graph.fold("add", failures, failures.size)), 1)
        return True


class ParametricStage(Stage):
    """One schedule for all runs, which picks its tapes anew when their guards on parameters fail.

    If a method cannot be traced on symbolic parameters, it is traced for each plain value. Every
    trace starts from scratch, so that no result depends on the values that came before.
    """

    def __init__(self, program: "Parametric", name: str, target: Target, *rest: Any):
        def function(inputs: Inputs) -> Any:
            row = inputs["step"]
            if isinstance(row, Traced) and self._obstacle is None:
                self._guards.append(row.recorder.guards)
            with program.reading(row, self._obstacle is not None):
                return target.function(inputs)

        probes, assemble, slots = rest
        slots = slots if "step" in slots else ("step", *slots)
        wrapped = building(target)._replace(function=function)
        super().__init__(name, "", wrapped, program.shared, probes, assemble, slots)
        self.program, self._names = program, target.code
        # For the latest trace: what stopped it on symbols, and the guards that it met there.
        self._obstacle: Obstacle | None = None
        self._guards: list[dict[Node, Floats]] = []
        self._choosy: list[_Known] = []
        self._by_step: dict[int, tuple[_Known, Integers]] = {}
        self._in_use: list[tuple[_Known, Integers]] = []
        self._table = self.series.table
        self.columns: set[int] = set()

    @cached_property
    def _schedule(self) -> Schedule:
        self.program.active.append(self)
        return Schedule(self.series.table, self._compile)

    def schedule(self) -> Schedule:
        return self._schedule

    def refresh(self) -> None:
        """Take note of new parameters."""
        has_failed = not all(known.serves(self._table, steps) for known, steps in self._in_use)
        if has_failed:
            self._in_use, self._pending[:] = [], True
        self._schedule.refresh(has_failed)

    def _trace(self, index: int) -> Trace:
        recipe, model = self.program.recipe, self.program.model
        methods = [getattr(model, name) for name in self._names]
        self.target = self.target._replace(code=(*methods, recipe.factory, recipe.fixed))
        self._obstacle, self._methods, self._guards = None, METHODS[:2], []
        result = super()._trace(index)
        if result.method is not None:
            return result
        self._obstacle, self._methods = result.obstacle, METHODS
        result, start = super()._trace(index), self.program.first_column
        has_branched = max(_columns([*itertools.chain(*self._guards)]), default=0) >= start
        if result.method is None and (has_branched or result.obstacle != self._obstacle):
            # Other values might take another way, which can be traced.
            row = result.graph.input("step", self.series.width)
            columns = range(start, self.series.width)
            result.guards[result.graph.take(row, columns)] = self._table[index, start:, None].copy()
        return result

    def _report_retracing(self, result: Trace) -> None:
        obstacle, is_choosy = self._obstacle or result.obstacle, self._reads(result)[0]
        if obstacle is not None and result.method is not None:
            when = "the parameters change" if is_choosy else "the step changes"
            self.reporter.retraced(f"{self.name}()", obstacle, when)

    def _reads(self, trace: Trace) -> tuple[bool, bool]:
        columns, start = _columns(list(trace.guards)), self.program.first_column
        return max(columns, default=0) >= start, min(columns, default=start) < start

    def _find(self, index: int) -> _Known:
        for known in self._choosy:
            if known.serves(self._table, np.array([index])):
                return known
        trace = self._trace(index)
        self.columns |= _columns([trace.output, *trace.guards])
        known = _Known(trace, self._machine(self.assemble(trace)), *self._reads(trace))
        if known.is_choosy:
            self._choosy = [known, *self._choosy[:_MOST_KEPT]]
        return known

    def _compile(self, index: int) -> tuple[Machine, Integers]:
        if index in self._by_step:
            known, served = self._by_step[index]
        else:
            known, self._pending[index] = self._find(index), True
            served = known.trace.steps_served(self.series.table, np.flatnonzero(self._pending))
            if known.is_choosy:
                self._in_use.append((known, served if known.is_timed else served[:1]))
            else:
                self._by_step.update(dict.fromkeys(served.tolist(), (known, served)))
        self._pending[served] = False
        return known.machine, served


class Parametric(FilterProgram):
    """`model` is built when it is needed: from the parameters, or in a trace from their symbols."""

    _model: Any

    def __init__(
        self,
        recipe: Recipe,
        series: Series,
        parameters: Floats,
        reporter: SlowPathReporter,
        layout: Layout | None = None,
    ):
        self.recipe, self.first_column = recipe, series.width
        self._stages: dict[str, ParametricStage] = {}
        self.active: list[ParametricStage] = []
        series = series.widened(recipe.size)
        self._parameters = series.table[:, self.first_column :]
        self.set(parameters)
        super().__init__(self.model, series, 1, layout, reporter)

    @property
    def model(self) -> Any:
        if self._model is None:
            self._model = self.recipe.build(self._parameters[0])
        return self._model

    @model.setter
    def model(self, model: Any) -> None:
        self._model = model

    def identify(self) -> None:
        """These tapes are of no one model, so they are shared with no other run."""

    def target(self, names: Sequence[str], function: Callable[[Inputs], Any], size: int) -> Target:
        """Its code is only the names of the methods, since no model need have been built."""
        return Target(function, size, tuple(names), ON_RESULTS)

    def set(self, parameters: Floats) -> None:
        self._parameters[:], self._model = parameters, None
        for stage in self.active:
            stage.refresh()

    def forget_tapes(self) -> None:
        self._stages, self.active = {}, []

    @contextmanager
    def reading(self, row: Any, plainly: bool) -> Iterator[None]:
        """Let `model` be that of a traced row."""
        plain = self._model
        try:
            if isinstance(row, Traced) and self.recipe.size:
                if plainly:
                    row[self.first_column :].concrete(BRANCH)
                else:
                    self._model = self.recipe.build(row[self.first_column :])
            yield
        finally:
            self._model = plain if isinstance(row, Traced) else self._model

    def make_stage(
        self, name: str, purpose: str, target: Target, probes: Any, assemble: Any,
        slots: tuple[str, ...],
    ) -> Stage:  # fmt: skip
        if purpose not in self._stages:
            self._stages[purpose] = ParametricStage(self, name, target, probes, assemble, slots)
        return self._stages[purpose]

    def refuse_unused(self) -> None:
        """After a run. A factory with ``**keywords`` would accept a misspelt name in silence."""
        read = set[int]().union(*(stage.columns for stage in self.active))
        for name, field in self.recipe.layout.fields.items() if self.recipe.layout else ():
            columns = range(self.first_column + field.start, self.first_column + field.stop)
            if name not in self.recipe.signature and read.isdisjoint(columns):
                raise ValueError(f"{name!r} has no effect on {self.recipe.title}; is it misspelt?")


class _ParametricLinear(Parametric, LinearProgram):
    pass


def parametric(recipe: Recipe, series: Series, parameters: Floats, *rest: Any) -> Parametric:
    is_linear = isinstance(recipe.build(parameters), ConditionallyLinear)
    return (_ParametricLinear if is_linear else Parametric)(recipe, series, parameters, *rest)
