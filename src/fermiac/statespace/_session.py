"""An online filter's compiled core, and the state that moves from one core to the next.

A core is built for one model, one form of row and one capacity. When any of those changes, or a
file is loaded, a new core takes over the old one's `State`.
"""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from fermiac._arguments import Floats, Key
from fermiac._core.machine import Machine
from fermiac._core.online_filter import CLOCKS, OnlineFilter
from fermiac._core.pool import Team
from fermiac._runtime import allowed_cores, most_workers
from fermiac._trace.blame import SlowPathReporter
from fermiac._trace.layout import Layout
from fermiac.statespace._filter import LARGEST_INCREMENT, FilterResult, collapse_size
from fermiac.statespace._history import History, Record, linked_steps
from fermiac.statespace._options import Options
from fermiac.statespace._rao_blackwell import program_for
from fermiac.statespace._rig import Rig
from fermiac.statespace._rows import Form
from fermiac.statespace._series import Series
from fermiac.statespace._stage import Stage

BY_STEP = ("mean", "var", "ess", "increments", "resampled", "acceptance")


class State(NamedTuple):
    """All that has happened. Most arrays have a row for each step with history, or else one."""

    step: int = 0
    sums: tuple[float, float] = (0.0, 0.0)
    clock: int = CLOCKS["unset"]
    y: Form | None = None
    inputs: Form | None = None
    arrays: dict[str, NDArray[Any]] | None = None


class Setting(NamedTuple):
    """What stays the same for the life of a filter."""

    options: Options
    key: Key
    workers: int | None
    reporter: SlowPathReporter


class Session:
    def __init__(self, model: Any, layout: Layout, setting: Setting, state: State, capacity: int):
        self.y, self.inputs, self.options = state.y, state.inputs, setting.options
        self._key = setting.key
        y, inputs = (form and form.blank(capacity) for form in (state.y, state.inputs))
        self.series = series = Series(y, None, inputs, None if y else capacity)
        workers = most_workers(setting.workers)
        self.program = program = program_for(model, series, workers, layout, setting.reporter)
        self.team = team = Team(workers, allowed_cores())
        machines: dict[str, Machine] = {}
        seen: set[str] = set()

        def on_machine(stage: Stage, machine: Machine) -> None:
            if program.shared.tapes.keys() - seen:
                seen.update(program.shared.tapes)
                program.remember_if_unchanged()
            if machines.get(stage.name) is not machine and "state" in stage.slots:
                machines[stage.name] = machine
                team.use(rig.useful_workers(setting.workers, machines.values()))

        self.rig = rig = Rig(program, self.options, lambda stage: stage.row_schedule(on_machine))
        self.core = rig.make_core(OnlineFilter, setting.key, team)
        team.use(rig.useful_workers(setting.workers, []))
        self.core.attach(
            series.table,
            rig.fail,
            state.y and state.y.quick,
            state.inputs and state.inputs.quick,
            collapse_size(self.options.n_particles),
            LARGEST_INCREMENT,
        )
        if state.arrays:
            self._adopt(state.step, state.arrays)
        self.core.resume(state.step, *state.sums)
        self.core.clock = state.clock

    def _slots(self, step: int) -> slice:
        last = (step - 1) % self.series.n_steps
        return slice(0 if self.options.history else last, last + 1)

    def _views(self, step: int) -> dict[str, NDArray[Any]]:
        slots, core, count = self._slots(step), self.core, self.options.n_particles
        views = {name: getattr(core, name)[slots] for name in BY_STEP}
        views["particles"] = core.particles[slots, :, :count]
        views["log_weights"] = core.log_weights[slots, :count]
        views["rows"] = self.series.table[slots]
        if self.options.history:
            views["ancestors"] = core.ancestors[slots]
        for follower in self.rig.followers.values():
            views |= follower.carried | {name: a[slots] for name, a in follower.by_step.items()}
        return views

    def _adopt(self, step: int, arrays: dict[str, NDArray[Any]]) -> None:
        slots, core, count = self._slots(step), self.core, self.options.n_particles
        views = self._views(step)
        # Rows from before the first observation have no room for one.
        views["rows"][...] = np.nan
        views["rows"] = views["rows"][:, : arrays["rows"].shape[1]]
        for name, view in views.items():
            given = arrays.get(name, np.empty(0))
            if (given.shape, given.dtype.kind) != (view.shape, view.dtype.kind):
                raise ValueError(
                    f"the filter's {name} are missing, or do not fit this model and these options"
                )
            view[...] = given
        core.particles[slots, :, count:] = core.particles[slots, :, count - 1 : count]
        core.log_weights[slots, count:] = -np.inf
        entries = self.series.table[slots, self.series.width - self.series.n_entries :]
        self.series.observed[slots] = np.count_nonzero(~np.isnan(entries), 1)

    def slot(self) -> int:
        """Where the core has the summaries of its latest step."""
        if not self.core.step:
            raise ValueError("the filter has no particles before its first update")
        return (self.core.step - 1) % len(self.core.ess)

    def points(self) -> Floats:
        """A view of the latest particles, indexed (particle, row)."""
        return np.asarray(self.core.particles[self.slot(), :, : self.options.n_particles].T)

    def weights(self) -> Floats:
        self.slot()
        return self.core.normalized_weights()

    def result(self, labels: NDArray[Any] | None) -> FilterResult:
        """Of a filter with history. Its times are any `labels`, or else those in its rows."""
        core, particles = self.core, self.rig.view.particles(self.points())
        times = self.series.table[: core.step, 1].copy() if labels is None else labels
        if core.clock == CLOCKS["indices"]:
            times = np.arange(core.step)
        return FilterResult(
            **self.rig.summarize(core),
            particles=particles,
            weights=self.weights(),
            times=times,
            history=History(Record(core, self._key, self.rig)),
            workers=self.team.workers,
            _series=self.series.head(times),
            _key=self._key,
        )

    def state(self) -> State:
        """The state now, whose arrays are views."""
        core = self.core
        arrays = self._views(core.step) if core.step else None
        if arrays and self.options.history:
            # Rows of steps that did not resample were never written.
            arrays["ancestors"][linked_steps(arrays["resampled"]) == 0] = 0
        return State(core.step, core.sums, core.clock, self.y, self.inputs, arrays)
