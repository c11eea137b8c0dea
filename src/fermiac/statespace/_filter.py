"""The particle filter."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NoReturn

import numpy as np
from numpy.typing import ArrayLike, NDArray

from fermiac._arguments import Floats, Key, Seed, as_choice, as_count, as_flag, as_fraction, as_key
from fermiac._core.forward_filter import ForwardFilter
from fermiac._core.resampling import SCHEMES
from fermiac._errors import WeightCollapseWarning, ZeroLikelihoodError, warn
from fermiac._runtime import most_workers, require_memory, useful_workers, working
from fermiac.sampling._weighted import WeightedSample
from fermiac.statespace._history import History, Record
from fermiac.statespace._model import StateSpaceModel
from fermiac.statespace._program import Program, span_for
from fermiac.statespace._series import Series
from fermiac.statespace._stage import Stage

# The filter's own work on each particle, beside the model's.
_OVERHEAD_NANOSECONDS = 2.0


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


def _explain_failure(
    program: Program, stages: list[Stage], core: ForwardFilter, failure: tuple[str, int, int]
) -> NoReturn:
    (initial, transition, likelihood), (cause, index, particle) = stages, failure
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


def _warn_of_collapse(ess: Floats, count: int) -> None:
    (collapsed,) = (ess < min(5.0, max(1.5, count / 400))).nonzero()
    if count >= 10 and collapsed.size:
        warn(
            f"the weights collapsed at {collapsed.size} of {len(ess)} steps, first at time index "
            f"{collapsed[0]} (effective sample size {ess[collapsed[0]]:.1f} of {count:,}), so the "
            "likelihood and the moments should not be trusted. Look for an outlier there, or use "
            "more particles or a higher ess_threshold.",
            WeightCollapseWarning,
        )


def _run(
    program: Program,
    count: int,
    scheme: str,
    threshold: float,
    history: bool,
    workers: int | None,
    progress: bool | None,
    key: Key,
) -> FilterResult:
    series, layout = program.series, program.layout
    stages = [program.initial(), program.transition(), program.likelihood()]
    initial, transition, likelihood = (stage.schedule() for stage in stages)
    first_seen = int((series.observed > 0).argmax())
    initial.load(0)
    machines = [transition.load(1)] if series.n_steps > 1 else []
    machines += [likelihood.load(first_seen)] if series.observed[first_seen] else []
    cost = _OVERHEAD_NANOSECONDS + sum(machine.cost for machine in machines)
    threads = useful_workers(workers, count * cost)
    span = span_for(machines, count)
    if any(machine.calls_python for machine in machines):
        threads = 1
    with working(threads, "filter", series.n_steps, progress) as team:
        core = ForwardFilter(
            initial, transition, likelihood, series.observed, count, layout.size,
            span, scheme, threshold, history, key, team,
        )  # fmt: skip
        failure = core.run()
    if failure is not None:
        _explain_failure(program, stages, core, failure)

    last = (series.n_steps - 1) % len(core.particles)
    particles, weights = core.particles[last, :, :count], core.take_weights()
    summaries = (core.increments, core.mean, core.var, core.ess, core.resampled.astype(bool))
    record = Record(core, count, span, key, program) if history else None
    # Free the working arrays before making the results, to keep the peak of memory down.
    del core
    increments, mean, var, ess, resampled = summaries
    return FilterResult(
        log_likelihood=math.fsum(increments.tolist()),
        log_likelihood_increments=increments,
        mean=layout.unpack(mean, "f"),
        var=layout.unpack(var, "f"),
        ess=ess,
        resampled=resampled,
        particles=layout.unpack(particles.T),
        weights=weights,
        times=series.times,
        history=None if record is None else History(record),
        workers=min(threads, -(-count // span)),
        _series=series,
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
    count = as_count("n_particles", n_particles)
    as_choice("method", method, ["bootstrap"])
    as_choice("resampling", resampling, SCHEMES)
    threshold = as_fraction("ess_threshold", ess_threshold)
    history, progress = as_flag("history", history), as_flag("progress", progress, optional=True)
    series, key = Series(y, times, inputs), as_key(rng)
    program = Program(model, series, most_workers(workers))
    rows, kept = program.layout.size, series.n_steps if history else 2
    require_memory(
        count * (kept * (rows + 2) + rows + 2) + 2 * rows * series.n_steps,
        f"n_particles={count:,}" + f" with history over {kept:,} steps" * history,
        "use fewer particles" + ", or history=False" * history,
    )
    result = program.run(
        lambda: _run(program, count, resampling, threshold, history, workers, progress, key)
    )
    _warn_of_collapse(result.ess, count)
    return result
