"""Filters and smoothers of one series, at any parameters, in memory that is used again."""

import math
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from typing import Any, TypeVar

import numpy as np

from fermiac._arguments import Floats, Key, as_choice
from fermiac._core.conditional_filter import ConditionalFilter
from fermiac._core.forward_filter import ForwardFilter
from fermiac._core.pool import Team
from fermiac._errors import ZeroLikelihoodError
from fermiac._trace.blame import SlowPathReporter
from fermiac._trace.layout import Widened
from fermiac.learning._parametric import Parametric, parametric
from fermiac.learning._recipe import Recipe
from fermiac.statespace._backward import BackwardPass
from fermiac.statespace._history import Record, linked_steps
from fermiac.statespace._options import METHODS, Options
from fermiac.statespace._rao_blackwell import LinearProgram
from fermiac.statespace._rig import Rig
from fermiac.statespace._series import Series
from fermiac.statespace._smoother import Smoother

Result = TypeVar("Result")
_BACKWARD_MOVES = 4
_THREAD_NANOSECONDS = 250_000


def key_of(seed: float) -> Key:
    """A seed is a uniform number, which is 52 random bits."""
    return int(seed * 2**53), 0


class _LatestRecord(Record):
    """The arrays of a core, which last until its next run. Its model cannot have changed."""

    def __init__(self, rig: Rig, core: ForwardFilter):
        self.count, self.view, self.layout = rig.options.n_particles, rig.view, rig.view.layout
        self.particles, self.log_weights = core.particles, core.log_weights
        self.ancestors, self.linked = core.ancestors, linked_steps(core.resampled)

    def check_unchanged(self, program: Any, observation: bool = False) -> None:
        pass


class _LatestSmoother(Smoother):
    def __init__(self, program: Parametric):
        self.program, self.series, self.last = program, program.series, program.series.n_steps - 1
        self.workers, self.progress = 1, False
        self.completes = isinstance(program, LinearProgram)


class Engine:
    """For one thread at a time."""

    def __init__(self, problem: "Problem", parameters: Floats):
        self.recipe, self.team = problem.recipe, Team(1, 1)
        self.program = parametric(self.recipe, problem.series, parameters, problem.reporter)
        self._smoother = _LatestSmoother(self.program)
        self._cores: dict[tuple[Options, type], tuple[Rig, ForwardFilter]] = {}
        self._is_checked = not self.recipe.takes_any_name

    def at(self, parameters: Floats, attempt: Callable[[], Result]) -> Result:
        """Make an attempt at some parameters, which any exception then names."""
        with self.recipe.naming(parameters):
            self.program.set(parameters)
            while True:
                try:
                    return attempt()
                except Widened:
                    self.program.forget_tapes()
                    self._cores.clear()

    def _filter(
        self, options: Options, key: Key, n_steps: int | None = None, path: Floats | None = None
    ) -> tuple[Rig, ForwardFilter, bool]:
        """The core after a run, and whether that kept some weight to the end."""
        kind = ForwardFilter if path is None else ConditionalFilter
        if (options, kind) not in self._cores:
            if len(self._cores) > 3:
                self._cores.clear()
            rig = Rig(self.program, options, lambda stage: stage.schedule())
            self._cores[options, kind] = rig, rig.make_core(kind, key, self.team, summarise=False)
        rig, core = self._cores[options, kind]
        core.restart(key)
        if isinstance(core, ConditionalFilter):
            core.reference[:] = path
        if not (has_weight := core.run(n_steps)) and core.failure()[0] != "zero":
            rig.fail(core)
        if not self._is_checked and core.step == self.program.series.n_steps > 1:
            self.program.refuse_unused()
            self._is_checked = True
        return rig, core, has_weight

    def log_likelihood(self, parameters: Floats, options: Options, key: Key) -> float:
        _, core, has_weight = self.at(parameters, lambda: self._filter(options, key))
        return core.log_likelihood if has_weight else -math.inf

    def increments(self, parameters: Floats, options: Options, key: Key, n_steps: int) -> Floats:
        """Those of the first steps; -inf from one at which no weight is left."""
        core = self.at(parameters, lambda: self._filter(options, key, n_steps))[1]
        return np.append(core.increments[: core.step], np.full(n_steps - core.step, -np.inf))

    def paths(
        self,
        parameters: Floats,
        options: Options,
        key: Key,
        method: str,
        n_paths: int = 1,
        reference: Floats | None = None,
        path_key: Key | None = None,
    ) -> tuple[Floats, float]:
        """Paths from a smoother, indexed (time, row, path), and the filter's log-likelihood."""

        def attempt() -> tuple[Floats, float]:
            rig, core, has_weight = self._filter(
                options._replace(history=True), key, None, reference
            )
            if not has_weight:
                rig.fail(core)
            self._smoother.record = _LatestRecord(rig, core)
            backward = BackwardPass(self._smoother, n_paths, _BACKWARD_MOVES, None, path_key or key)
            return backward.run(method), core.log_likelihood

        return self.at(parameters, attempt)

    def path_by_chance(
        self, parameters: Floats, options: Options, generator: np.random.Generator
    ) -> Floats:
        """One path, indexed (time, row), from the first of a few filters that keeps some weight."""

        def attempt() -> Floats:
            paths, _ = self.paths(parameters, options, key_of(generator.random()), "ancestors")
            return paths[..., 0]

        for _ in range(100):
            with suppress(ZeroLikelihoodError):
                return attempt()
        return attempt()


class Problem:
    """A model, its data and a kind of filter. It can be pickled, and shared between threads."""

    def __init__(self, recipe: Recipe, series: Series, options: Options):
        self.recipe, self.series, self.options = recipe, series, options
        self.reporter, self._idle = SlowPathReporter(), list[Engine]()

    @classmethod
    def of(
        cls, recipe: Recipe, y: Any, times: Any, inputs: Any, n_particles: Any, filter_method: Any
    ) -> "Problem":
        method = as_choice("filter_method", filter_method, METHODS)
        options = Options.check(n_particles, method, "systematic", 0.5, False)
        return cls(recipe, Series(y, times, inputs), options)

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_idle": []}

    def on_worker(self) -> None:
        self.reporter.silent = True

    @property
    def releases_gil(self) -> bool:
        """Whether the filters so far are long enough for threads to gain, beside their calls."""
        stages = self._idle[0].program.active if self._idle else []
        machines = [each.machine for stage in stages if (each := stage.schedule()).machine]
        if not machines or any(machine.calls_python for machine in machines):
            return False
        each_step = self.options.n_particles * (3 + max(machine.cost for machine in machines))
        return self.series.n_steps * (300 + each_step) >= _THREAD_NANOSECONDS

    @contextmanager
    def engine(self, parameters: Floats) -> Iterator[Engine]:
        """An engine that no other thread has. A new one starts from some valid parameters."""
        try:
            engine = self._idle.pop()
        except IndexError:
            with self.recipe.naming(parameters):
                engine = Engine(self, parameters)
        try:
            yield engine
        finally:
            self._idle.append(engine)

    def log_likelihood(self, parameters: Floats, seed: float, options: Any = None) -> float:
        with self.engine(parameters) as engine:
            return engine.log_likelihood(parameters, options or self.options, key_of(seed))

    def witness(self, parameters: Floats) -> float:
        return self.log_likelihood(parameters, 0.5)

    def check_unchanged(self, parameters: Floats, witness: float, purpose: str) -> None:
        """Trace the model afresh, since its tapes would not show a change to a global."""
        fresh = Problem(self.recipe, self.series, self.options)
        fresh.reporter.silent = True
        now = fresh.witness(parameters)
        # A model with a generator of its own never repeats itself.
        if not math.isclose(now, witness, rel_tol=1e-9) and now == fresh.witness(parameters):
            raise ValueError(
                f"{purpose} needs the model that was fitted, but it has changed since, through a "
                "global or a closure"
            )

    def landmarks(self) -> list[float]:
        """Numbers that depend on the data, in their order, and on the filter."""
        table = np.nan_to_num(self.series.table, nan=0.123).ravel()
        weights = 2 + np.sin(np.arange(table.size))
        return [float(table @ weights), float(abs(table).sum()), self.options.n_particles]
