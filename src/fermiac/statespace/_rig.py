"""A filter put together from its options: the cores' objects, their failures and their results."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import Any, NoReturn, TypeVar

import numpy as np

from fermiac._arguments import Floats, Key
from fermiac._core.additive import Additive
from fermiac._core.fixed_lag import FixedLag
from fermiac._core.follower import Follower
from fermiac._core.forward_filter import ForwardFilter
from fermiac._core.genealogy import Genealogy
from fermiac._core.kernels.dispatch import BLOCK_LANES
from fermiac._core.machine import Machine
from fermiac._core.plan import Plan
from fermiac._core.pool import Team
from fermiac._core.schedule import Schedule
from fermiac._errors import NoDensityError, ZeroLikelihoodError
from fermiac._runtime import require_memory, useful_workers
from fermiac.statespace._additive import Functional
from fermiac.statespace._options import Options
from fermiac.statespace._program import batch_for
from fermiac.statespace._routes import FilterProgram, Route
from fermiac.statespace._stage import Stage
from fermiac.statespace._summaries import Clouds

# The filter's own work on each particle, beside the model's.
_OVERHEAD_NANOSECONDS = 2.0
# With fewer families than this, a standard error is little more than a guess.
FEWEST_FAMILIES = 10

Core = TypeVar("Core", bound=ForwardFilter)


@dataclass(frozen=True, eq=False, repr=False)
class StdErrors:
    """A filter's Monte Carlo standard errors, estimated from its genealogy.

    Attributes
    ----------
    log_likelihood : float
    mean : ndarray or dict
        Shaped like the filter's `mean`.
    n_families : ndarray or float
        The effective number of independent families behind the estimates, by time.
    degenerate : bool
        Whether that fell below 10, so that the errors are likely to be too small.
    """

    log_likelihood: float
    mean: Any
    n_families: Any
    degenerate: bool

    def __repr__(self) -> str:
        return f"StdErrors(log_likelihood={self.log_likelihood:.4f}, degenerate={self.degenerate})"


@dataclass(frozen=True, eq=False, repr=False)
class Lagged:
    """The state given the data up to `lag` rows after it.

    Attributes
    ----------
    lag : int
    mean, var : ndarray or dict
        Of a conditionally linear model, they have the sampled part alone.
    probabilities : ndarray or None
        Those of the regimes, for a `SwitchingLinear`.
    """

    lag: int
    mean: Any
    var: Any
    probabilities: Floats | None

    def __repr__(self) -> str:
        return f"Lagged(lag={self.lag})"


class Rig:
    """`schedule_of` gives a stage the kind of schedule that the run needs."""

    def __init__(
        self, program: FilterProgram, options: Options, schedule_of: Callable[[Stage], Schedule]
    ):
        self.program, self.options, self.view = program, options, program.view
        self.routes = program.routes(options.method, options.n_moves > 0)
        self._schedule_of = schedule_of
        self._schedules: dict[Stage, Schedule] = {}
        self.followers: dict[str, Follower] = {}
        if options.additive is not None:
            program.require_plain_states("additive")
            self.functional = Functional(program, options.additive)
            self.terms = [self.functional.stage(first) for first in (True, False)]
            self.density = program.pointwise_density("additive")

    def schedule(self, stage: Stage) -> Schedule:
        if stage not in self._schedules:
            self._schedules[stage] = self._schedule_of(stage)
        return self._schedules[stage]

    def _plan(self, route: Route) -> Plan:
        scorer, lookahead = (self.schedule(stage) if stage else None for stage in route[1:3])
        walk = Plan(self.schedule(route.walk)) if route.walk else None
        return Plan(self.schedule(route.mover), scorer, lookahead, route.defence, walk)

    def refresh(self) -> None:
        """Take note of a change to columns of the table on which no tape has a guard."""
        for schedule in self._schedules.values():
            schedule.refresh(False)

    def is_settled(self) -> bool:
        """Whether every stage that has run has one tape for all steps."""
        return all(each.settled or each.machine is None for each in self._schedules.values())

    def typical_machines(self) -> list[Machine]:
        """Trace the first step, and then give the machines of the first later one with data."""
        series = self.program.series
        later = min(1, series.n_steps - 1)
        if later and not series.observed[later]:
            later += int((series.observed[1:] > 0).argmax())
        first, route = self.routes[series.kinds(0)], self.routes[series.kinds(later)]
        self.schedule(first.mover).load(0)
        return [self.schedule(stage).load(later) for stage in route[:3] if isinstance(stage, Stage)]

    def useful_workers(self, workers: int | None, machines: Iterable[Machine]) -> int:
        machines, count = list(machines), self.options.n_particles
        if any(machine.calls_python for machine in machines):
            return 1
        cost = _OVERHEAD_NANOSECONDS + sum(machine.cost for machine in machines)
        return min(-(-count // BLOCK_LANES), useful_workers(workers, count * cost))

    def _require_memory(self) -> None:
        options, n_steps, rows = self.options, self.program.series.n_steps, self.view.layout.size
        kept = n_steps if options.history else 2
        each = kept * (rows + 2) + rows + 2 + (rows + 3) * bool(options.n_moves)
        each += 9 * options.std_errors + {"guided": 2, "auxiliary": 5}.get(options.method, 0)
        each += 4 + 2 * self.functional.layout.size if options.additive else 0
        each += (options.lag + 2) * (2 * rows + 1) if options.lag else 0
        require_memory(
            options.n_particles * each + 2 * rows * n_steps,
            f"n_particles={options.n_particles:,}"
            + f" with history over {kept:,} steps" * options.history
            + f" and lag={options.lag}" * bool(options.lag),
            "use fewer particles" + ", or history=False" * options.history,
        )

    def make_core(self, kind: type[Core], key: Key, team: Team, summarise: bool = True) -> Core:
        options, series, view = self.options, self.program.series, self.view
        count, capacity, rows = options.n_particles, series.n_steps, view.layout.size
        self._require_memory()
        if options.additive_moves:
            self.followers["additive"] = Additive(
                [self.schedule(stage) for stage in (*self.terms, self.density)],
                self.functional.layout.size, options.additive_moves, count, rows, batch_for(count),
                capacity, team,
            )  # fmt: skip
        if options.std_errors:
            self.followers["genealogy"] = Genealogy(count, view.n_summarised, capacity)
        if options.lag:
            self.followers["lag"] = self.lags = FixedLag(
                options.lag, count, view.n_sampled, capacity
            )
        return kind(
            [self._plan(route) for route in self.routes], list(self.followers.values()),
            series.observed, series.n_entries, rows, view.n_summarised * summarise,
            batch_for(count), options, key, team,
        )  # fmt: skip

    def fail(self, core: ForwardFilter) -> NoReturn:
        """Raise the error for the step at which a core stopped."""
        (cause, particle, earlier), index, layout = core.failure(), core.step, self.view.shown
        route: Route = self.routes[self.program.series.kinds(index)]
        if cause == "zero":
            guided = ", or the proposals are impossible" * (self.options.method != "bootstrap")
            raise ZeroLikelihoodError(
                f"every particle has zero weight at time index {index}: observation() gives "
                f"{self.program.series.describe(index)} probability zero under all of them"
                f"{guided}. Check that the value is one it can take (a "
                "count must be whole), use more particles, or give the observation heavier tails.",
                index,
            )
        new = core.particles[index % len(core.particles), :, particle]
        old = core.particles[(index - 1) % len(core.particles), :, earlier]
        invalid = "a log-density of NaN or +inf"
        stage, state, other, what = {
            "lookahead": (route.lookahead, old, new, "a log-weight of NaN or +inf"),
            "state": (route.mover, old, new, "NaN"),
            "weight": (route.scorer, new, old, invalid),
            "walk": (route.walk, new, old, "NaN"),
        }.get(cause) or (
            (self.density, old, new, invalid)
            if cause == "density"
            else (self.terms[index > 0], old, new, "NaN or an infinity")
        )
        assert stage is not None
        inputs = {"state": state, "other": other}
        if cause == "density" and stage.plain_value(index, inputs) == np.inf:
            raise NoDensityError(
                f"additive needs the transition's density, which is infinite at time index {index}"
            )
        stage.fail(index, layout, inputs, what)

    def _by_step(self, follower: str, name: str, slots: int | slice) -> Floats:
        return np.asarray(self.followers[follower].by_step[name][slots])

    def std_errors(self, slots: int | slice) -> StdErrors | None:
        if not self.options.std_errors:
            return None
        total, means, families = (
            self._by_step("genealogy", name, slots)
            for name in ("likelihood_variance", "mean_variance", "n_families")
        )
        fewest = self.followers["genealogy"].carried["fewest_families"][0]
        return StdErrors(
            float(np.sqrt(total.flat[-1])),
            self.view.summary(np.sqrt(means)),
            families.copy()[()],
            bool(fewest < FEWEST_FAMILIES),
        )

    def additive(self, slots: int | slice) -> Any:
        if self.options.additive is None:
            return None
        return self.functional.layout.unpack(self._by_step("additive", "additive", slots))

    def _lagged(self, mean: Floats, var: Floats) -> Lagged:
        view, lag = self.view, self.options.lag or 0
        return Lagged(
            lag, view.sampled(mean, "f"), view.sampled(var, "f"), view.probabilities(mean)
        )

    def latest_lagged(self, slot: int) -> Lagged | None:
        if not self.options.lag:
            return None
        return self._lagged(*(self._by_step("lag", f"lagged_{n}", slot) for n in ("mean", "var")))

    def all_lagged(self, core: ForwardFilter) -> Lagged | None:
        """By time. The last few times have all the data that there is."""
        if not self.options.lag:
            return None
        step, count = core.step - 1, self.options.n_particles
        window = self.lags.window(step)
        logs = core.log_weights[step % len(core.log_weights), :count]
        clouds = Clouds(self.view.layout, window, np.broadcast_to(logs, (len(window), count)))
        earlier = slice(self.options.lag, step)
        parts = (self._by_step("lag", f"lagged_{name}", earlier) for name in ("mean", "var"))
        return self._lagged(*map(np.concatenate, zip(parts, clouds.moments(), strict=True)))

    def summarize(self, core: ForwardFilter) -> dict[str, Any]:
        """The fields of a result that go by time."""
        done, view = slice(core.step), self.view
        return {
            "log_likelihood": core.log_likelihood,
            "log_likelihood_increments": core.increments[done].copy(),
            "mean": view.summary(core.mean[done]),
            "var": view.variances(core.mean[done], core.var[done]),
            "probabilities": view.probabilities(core.mean[done]),
            "ess": core.ess[done].copy(),
            "resampled": core.resampled[done].astype(bool),
            "acceptance_rate": core.acceptance[done].copy() if self.options.n_moves else None,
            "std_errors": self.std_errors(done),
            "lagged": self.all_lagged(core),
            "additive": self.additive(done),
            "_view": view,
        }
