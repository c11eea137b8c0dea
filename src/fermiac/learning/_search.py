"""One search for a maximum, from any start: a task for an executor."""

import copy
import math
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from fermiac._arguments import Floats, Key, as_choice, as_count, as_number, as_real
from fermiac._errors import ZeroLikelihoodError
from fermiac._trace.layout import Layout
from fermiac.learning._engine import Problem
from fermiac.learning._iterated import iterate
from fermiac.learning._recipe import Recipe, refuse_unknown
from fermiac.learning._score import climb
from fermiac.learning._transform import Transform

_METHODS = ("iterated_filtering", "score")
# How far a parameter wanders in the first pass, and the share of that left in the last.
_WANDER, _COOLING = 0.4, 0.05


class Ascent(NamedTuple):
    """An estimate, and the parameters and the log-likelihood by iteration."""

    estimate: Floats
    trace: Floats
    log_likelihoods: Floats
    failure: ZeroLikelihoodError | None = None


class Search:
    """`step_sizes` has NaN for a default, and `is_initial` marks what moves only at first."""

    def __init__(self, problem: Problem, transform: Transform, method: str, n_iterations: int):
        self.problem, self.transform = problem, transform
        self.method = as_choice("method", method, _METHODS)
        self.n_iterations = as_count("n_iterations", n_iterations, 1, 10**7)
        size = problem.recipe.size
        self.step_sizes, self.is_initial = np.full(size, np.nan), np.zeros(size, bool)
        self.cooling = _COOLING

    def on_worker(self) -> None:
        self.problem.on_worker()

    @property
    def layout(self) -> Layout:
        assert self.problem.recipe.layout is not None
        return self.problem.recipe.layout

    def set_walk(self, step_sizes: Any, cooling: Any, initial_only: Any) -> None:
        given = {"step_sizes": step_sizes, "cooling": cooling, "initial_only": initial_only}
        for name in (name for name, value in given.items() if value is not None):
            if self.method != "iterated_filtering":
                raise ValueError(f"{name} belongs to method='iterated_filtering'")
        fields = self.layout.fields
        if step_sizes is not None and not isinstance(step_sizes, Mapping):
            step_sizes = dict.fromkeys(fields, step_sizes)
        names = [initial_only] if isinstance(initial_only, str) else initial_only
        names = () if names is None else names
        if not np.iterable(names):
            raise TypeError(f"initial_only must be a list of names, got {initial_only!r}")
        names = list(names)
        refuse_unknown("step_sizes", step_sizes or (), fields, "x0")
        refuse_unknown("initial_only", names, fields, "x0")
        for name, value in (step_sizes or {}).items():
            sizes, shape = as_real("step_sizes", value), fields[name].shape
            if sizes.shape not in ((), shape) or not np.all((sizes > 0) & (sizes < 1e100)):
                raise ValueError(
                    f"step_sizes: the step size of {name!r} must be positive, and one number or of "
                    f"shape {shape}; got {value}"
                )
            self.step_sizes[fields[name].start : fields[name].stop] = sizes.ravel()
        for name in names:
            self.is_initial[fields[name].start : fields[name].stop] = True
        if cooling is not None:
            self.cooling = as_number("cooling", cooling, 1e-12, 1)

    def holding(self, name: str, value: float) -> "Search":
        """The search over the other parameters."""
        recipe, held = self.problem.recipe, copy.copy(self)
        rows = np.arange(recipe.size) != self.layout.fields[name].start
        others = {k: np.zeros(field.shape) for k, field in self.layout.fields.items() if k != name}
        recipe = Recipe(recipe.factory, Layout(others, "x0"), recipe.fixed | {name: value})
        held.problem = Problem(recipe, self.problem.series, self.problem.options)
        held.problem.reporter = self.problem.reporter
        held.transform = Transform(self.transform.low[rows], self.transform.high[rows])
        held.step_sizes, held.is_initial = self.step_sizes[rows], self.is_initial[rows]
        return held

    def _sizes(self, free: Floats) -> Floats:
        """Of the random walk in the first pass, indexed (step, entry)."""
        n_steps = self.problem.series.n_steps
        wander = _WANDER * np.where(self.transform.is_bounded, 1, np.maximum(abs(free) / 2, 1))
        defaults = wander / np.where(self.is_initial, 1, math.sqrt(n_steps))
        sizes = np.tile(
            np.where(np.isnan(self.step_sizes), defaults, self.step_sizes), (n_steps, 1)
        )
        sizes[1:, self.is_initial] = 0
        return sizes

    def ascend(self, start: Floats, key: Key) -> Ascent:
        problem, transform, count = self.problem, self.transform, self.n_iterations
        free = transform.free(start)
        try:
            if self.method == "score":
                trace, logs = climb(problem, transform, free, count, key)
            else:
                shares = self.cooling ** np.linspace(0, 1, count)
                trace, logs = iterate(problem, transform, free, self._sizes(free), shares, key)
        except ZeroLikelihoodError as error:
            return Ascent(start, np.tile(start, (count, 1)), np.full(count, -np.inf), error)
        except ValueError as error:
            if not transform.is_bounded.all():
                error.add_note("If a parameter has left its range, give it bounds=.")
            raise
        # The mean of the last iterates has less noise than any one of them.
        settled = trace[count * (5 if self.method == "score" else 8) // 10 :].mean(0)
        return Ascent(transform.constrain(settled), transform.constrain(trace), logs)

    def ascend_holding(self, name: str, value: float, start: Floats, key: Key) -> Floats:
        """All the parameters, at the maximum over the others."""
        row = self.layout.fields[name].start
        others = np.delete(start, row)
        if others.size:
            others = self.holding(name, value).ascend(others, key).estimate
        return np.insert(others, row, value)
