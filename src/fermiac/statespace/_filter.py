"""The particle filter."""

import math
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import Any, NamedTuple, NoReturn, TypeVar

import numpy as np
from numpy.typing import ArrayLike, NDArray

from fermiac._arguments import Floats, Key, Seed, as_choice, as_count, as_flag, as_fraction, as_key
from fermiac._core.forward_filter import ForwardFilter
from fermiac._core.kernels.dispatch import BLOCK_LANES
from fermiac._core.machine import Machine
from fermiac._core.pool import Team
from fermiac._core.resampling import SCHEMES
from fermiac._errors import WeightCollapseWarning, ZeroLikelihoodError, warn
from fermiac._runtime import most_workers, require_memory, useful_workers, working
from fermiac._trace.layout import Layout
from fermiac.sampling._weighted import WeightedSample
from fermiac.statespace._history import History, Record
from fermiac.statespace._model import StateSpaceModel
from fermiac.statespace._program import Program, batch_for
from fermiac.statespace._series import Series
from fermiac.statespace._stage import Stage

# The filter's own work on each particle, beside the model's.
_OVERHEAD_NANOSECONDS = 2.0

Core = TypeVar("Core", bound=ForwardFilter)


@dataclass(frozen=True, eq=False, repr=False)
class FilterResult:
    """What `particle_filter` returns. Summaries of the state mirror its structure.

    Attributes
    ----------
    log_likelihood : float
        The logarithm of an unbiased estimate of the likelihood.
    log_likelihood_increments : ndarray, shape (time,)
        Each observation's part of it; zero for a missing row.
    mean, var : ndarray or dict
        The weighted mean and variance of each entry of the state, by time.
    ess : ndarray, shape (time,)
        The effective sample size after weighting.
    resampled : ndarray of bool, shape (time,)
        Whether the weights at that time called for resampling before the next step.
    particles, weights
        The particles at the last time, on the first axis, and their normalised weights.
    times : ndarray, shape (time,)
        The times given, or else the indices.
    history : History or None
        The particles at every time, if they were kept.
    workers : int
        The number of threads used.
    """

    log_likelihood: float
    log_likelihood_increments: Floats
    mean: Any
    var: Any
    ess: Floats
    resampled: NDArray[np.bool_]
    particles: Any
    weights: Floats
    times: NDArray[Any]
    history: History | None
    workers: int
    _series: Series

    def _record(self, purpose: str) -> Record:
        if self.history is None:
            raise ValueError(f"{purpose} needs every time's particles: filter with history=True")
        return self.history._record

    def quantile(self, q: ArrayLike) -> Any:
        """Weighted quantiles of each entry of the state, indexed (*q.shape, time, ...).

        Each is the smallest particle at which the weight reaches `q`. Needs ``history=True``.
        """
        return self._record("quantile").clouds().quantile(q)

    def expect(self, function: Callable[[Any], Any], *, rng: Seed = None) -> Any:
        """The weighted mean at each time of a function of one state, which is traced.

        Needs ``history=True``. `rng` seeds any draws that the function makes.
        """
        return self._record("expect").clouds().expect(function, rng)

    def weighted_sample(self, index: int = -1) -> WeightedSample:
        """The particles at a time index; any but the last needs ``history=True``.

        Its `log_normalizer` is the log-likelihood up to that time. Particles share ancestors,
        so the standard errors for independent draws do not apply, and are NaN.
        """
        n_steps = len(self.ess)
        index = as_count("index", index, -n_steps, n_steps - 1) % n_steps
        particles, weights = self.particles, self.weights
        if index < n_steps - 1:
            clouds = self._record("weighted_sample").clouds()
            particles = clouds.layout.unpack(clouds.states[index].T)
            weights = clouds.weights(slice(index, index + 1))[0]
        log_likelihood = math.fsum(self.log_likelihood_increments[: index + 1].tolist())
        return WeightedSample._of_particles(particles, weights, log_likelihood)

    def __repr__(self) -> str:
        return (
            f"FilterResult(log_likelihood={self.log_likelihood:.4f}, n_steps={len(self.ess)}, "
            f"n_particles={len(self.weights)}, min_ess={self.ess.min():.1f}, "
            f"history={self.history is not None})"
        )


def explain_failure(program: Program, stages: list[Stage], core: ForwardFilter) -> NoReturn:
    """Raise the error for the step at which a core stopped."""
    (cause, particle), index, series = core.failure(), core.step, program.series
    initial, transition, whole, partial = stages
    likelihood = whole if series.observed[index % series.n_steps] == series.n_entries else partial
    if cause == "zero":
        raise ZeroLikelihoodError(
            f"every particle has zero weight at time index {index}: observation() gives "
            f"{program.series.describe(index)} probability zero under all of them. Check that "
            "the value is one it can take (a count must be whole), use more particles, or give "
            "the observation heavier tails.",
            index,
        )
    kept = len(core.particles)
    if cause == "weight":
        state = core.particles[index % kept, :, particle]
        likelihood.fail(index, program.layout, {"state": state}, "a log-density of NaN or +inf")
    if index:
        state = core.particles[(index - 1) % kept, :, core.parent_of(particle)]
        transition.fail(index, program.layout, {"state": state}, "NaN")
    initial.fail(0, program.layout, {}, "NaN")


def collapse_size(count: int) -> float:
    """The effective sample size below which the weights have collapsed."""
    return min(5.0, max(1.5, count / 400)) if count >= 10 else 0.0


def warn_of_collapse(where: str, index: int, ess: float, count: int) -> None:
    warn(
        f"the weights collapsed {where} time index {index} (effective sample size {ess:.1f} of "
        f"{count:,}), so the likelihood and the moments should not be trusted. Look for an outlier "
        "there, or use more particles or a higher ess_threshold.",
        WeightCollapseWarning,
    )


class Options(NamedTuple):
    """The checked options that the batch and online filters share."""

    n_particles: int
    method: str
    resampling: str
    ess_threshold: float
    history: bool

    @classmethod
    def check(
        cls, n_particles: Any, method: Any, resampling: Any, ess_threshold: Any, history: Any
    ) -> "Options":
        return cls(
            as_count("n_particles", n_particles),
            as_choice("method", method, ["bootstrap"]),
            as_choice("resampling", resampling, SCHEMES),
            as_fraction("ess_threshold", ess_threshold),
            as_flag("history", history),
        )

    def make_core(
        self, kind: type[Core], program: Program, schedules: list[Any], key: Key, team: Team
    ) -> Core:
        series, count, rows = program.series, self.n_particles, program.layout.size
        kept = series.n_steps if self.history else 2
        require_memory(
            count * (kept * (rows + 2) + rows + 2) + 2 * rows * series.n_steps,
            f"n_particles={count:,}" + f" with history over {kept:,} steps" * self.history,
            "use fewer particles" + ", or history=False" * self.history,
        )
        return kind(
            schedules, series.observed, series.n_entries, count, rows, batch_for(count),
            self.resampling, self.ess_threshold, self.history, key, team,
        )  # fmt: skip

    def useful_workers(self, workers: int | None, machines: Iterable[Machine]) -> int:
        machines = list(machines)
        if any(machine.calls_python for machine in machines):
            return 1
        cost = _OVERHEAD_NANOSECONDS + sum(machine.cost for machine in machines)
        blocks = -(-self.n_particles // BLOCK_LANES)
        return min(blocks, useful_workers(workers, self.n_particles * cost))


def summarize(core: ForwardFilter, layout: Layout, series: Series) -> dict[str, Any]:
    """The fields of a result that go by time."""
    done = slice(core.step)
    return {
        "log_likelihood": core.log_likelihood,
        "log_likelihood_increments": core.increments[done].copy(),
        "mean": layout.unpack(core.mean[done], "f"),
        "var": layout.unpack(core.var[done], "f"),
        "ess": core.ess[done].copy(),
        "resampled": core.resampled[done].astype(bool),
        "times": series.times,
        "_series": series,
    }


def _run(
    program: Program, options: Options, workers: int | None, progress: bool | None, key: Key
) -> FilterResult:
    series, layout, count = program.series, program.layout, options.n_particles
    stages = program.filter_stages()
    initial, transition, whole, partial = schedules = [stage.schedule() for stage in stages]
    first_seen = int((series.observed > 0).argmax())
    initial.load(0)
    machines = [transition.load(1)] if series.n_steps > 1 else []
    if seen := series.observed[first_seen]:
        machines.append((whole if seen == series.n_entries else partial).load(first_seen))
    threads = options.useful_workers(workers, machines)
    with working(threads, "filter", series.n_steps, progress) as team:
        core = options.make_core(ForwardFilter, program, schedules, key, team)
        finished = core.run()
    if not finished:
        explain_failure(program, stages, core)

    last = (series.n_steps - 1) % len(core.particles)
    particles, weights = core.particles[last, :, :count], core.take_weights()
    by_time = summarize(core, layout, series)
    history = History(Record(core, count, key, program)) if options.history else None
    # Free the working arrays before making the results, to keep the peak of memory down.
    del core
    return FilterResult(
        **by_time,
        particles=layout.unpack(particles.T),
        weights=weights,
        history=history,
        workers=threads,
    )


def particle_filter(
    model: StateSpaceModel,
    y: Any,
    n_particles: int = 1000,
    *,
    method: str = "bootstrap",
    resampling: str = "systematic",
    ess_threshold: float = 0.5,
    times: Any = None,
    inputs: Any = None,
    history: bool = False,
    workers: int | None = None,
    progress: bool | None = None,
    rng: Seed = None,
) -> FilterResult:
    """Estimate the state at each time from the data so far, and the data's likelihood.

    Parameters
    ----------
    model : StateSpaceModel
    y : array_like, dict or data frame
        One row for each time; ``y[0]`` observes the initial state. NaN, None, masked and
        ``pd.NA`` entries are missing. Keys or columns match a dict that `observation` returns.
    n_particles : int
    method : {"bootstrap"}
        Particles move by the transition and are weighted by the observation.
    resampling : {"systematic", "stratified", "residual", "multinomial"}
    ess_threshold : float
        Resample when the effective sample size falls below this fraction of `n_particles`.
        0 never resamples (sequential importance sampling) and 1 always does.
    times : array_like, optional
        Non-decreasing numbers or dates, which give ``step.time`` and ``step.dt``. Dates are
        counted in days.
    inputs : array_like, dict or data frame, optional
        One row for each time, which gives ``step.input``.
    history : bool
        Keep every time's particles, as `smooth`, ``quantile`` and ``expect`` need.
    workers : int, optional
        Threads; by default as many as the process is allowed, if the job is large enough to
        gain. The result does not depend on them.
    progress : bool, optional
        By default a bar appears after two seconds, on a terminal or in a notebook.
    rng : optional
        Anything that ``numpy.random.default_rng`` accepts.

    Returns
    -------
    FilterResult

    Raises
    ------
    ModelError
        If the model gives NaN or an invalid distribution.
    ZeroLikelihoodError
        If an observation is impossible under every particle.

    Warns
    -----
    SlowPathWarning
        If a method cannot be traced.
    WeightCollapseWarning
        If the effective sample size falls to a handful of particles.

    Examples
    --------
    >>> import fermiac as fm
    >>> walk = fm.LinearGaussian(1.0, 1.0, 1.0, 1.0, initial_mean=0.0, initial_cov=1.0)
    >>> filtered = fm.particle_filter(walk, [1.0, None, 2.0], n_particles=100_000, rng=0)
    >>> round(filtered.log_likelihood, 1), filtered.mean.round(1)
    (-3.4, array([0.5, 0.5, 1.6]))
    """
    options = Options.check(n_particles, method, resampling, ess_threshold, history)
    progress = as_flag("progress", progress, optional=True)
    series, key = Series(y, times, inputs), as_key(rng)
    program = Program(model, series, most_workers(workers))
    result = program.run(lambda: _run(program, options, workers, progress, key))
    (collapsed,) = (result.ess < collapse_size(options.n_particles)).nonzero()
    if collapsed.size:
        where = f"at {collapsed.size} of {series.n_steps} steps, first at"
        warn_of_collapse(where, collapsed[0], result.ess[collapsed[0]], options.n_particles)
    return result
