"""The particle filter."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from fermiac._arguments import Floats, Key, Seed, as_count, as_flag, as_key
from fermiac._core.forward_filter import ForwardFilter
from fermiac._errors import ErrorBarWarning, WeightCollapseWarning, warn
from fermiac._runtime import most_workers, working
from fermiac.sampling._weighted import WeightedSample
from fermiac.statespace import _spares
from fermiac.statespace._forecast import Forecast, forecast
from fermiac.statespace._history import History, Record
from fermiac.statespace._model import StateSpaceModel
from fermiac.statespace._options import Options
from fermiac.statespace._rao_blackwell import program_for
from fermiac.statespace._rig import FEWEST_FAMILIES, Lagged, Rig, StdErrors
from fermiac.statespace._routes import FilterProgram
from fermiac.statespace._series import Series
from fermiac.statespace._stage import Stage
from fermiac.statespace._timeline import Past
from fermiac.statespace._view import View

# Log-weights this large round by a thousandth, and far larger ones lose all their differences.
LARGEST_INCREMENT = 1e13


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
    probabilities : ndarray, shape (time, regime), or None
        Those of the regimes, for a `SwitchingLinear`.
    ess : ndarray, shape (time,)
        The effective sample size after weighting.
    resampled : ndarray of bool, shape (time,)
        Whether the weights at that time called for resampling before the next step.
    acceptance_rate : ndarray, shape (time,), or None
        With `n_moves`, the share of moves accepted.
    std_errors : StdErrors or None
        If they were asked for.
    lagged : Lagged or None
        With `lag`, the moments at each time given the data up to so many rows later.
    additive : ndarray or dict, or None
        With `additive`, the expected sum up to each time, given the data up to that time.
    particles, weights
        The particles at the last time, on the first axis, and their normalised weights. Those of
        a conditionally linear model have a Kalman mean and covariance, ``"linear"`` and
        ``"linear_cov"``; quantiles, expectations and weighted samples use a draw from each.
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
    probabilities: Floats | None
    ess: Floats
    resampled: NDArray[np.bool_]
    acceptance_rate: Floats | None
    std_errors: StdErrors | None
    lagged: Lagged | None
    additive: Any
    particles: Any
    weights: Floats
    times: NDArray[Any]
    history: History | None
    workers: int
    _series: Series
    _view: View
    _key: Key

    def _record(self, purpose: str) -> Record:
        if self.history is None:
            raise ValueError(f"{purpose} needs every time's particles: filter with history=True")
        return self.history._record

    def quantile(self, q: ArrayLike) -> Any:
        """Weighted quantiles of each entry of the state, indexed ``(*q.shape, time, ...)``.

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
        log_likelihood = math.fsum(self.log_likelihood_increments[: index + 1].tolist())
        if index < n_steps - 1:
            clouds = self._record("weighted_sample").clouds(slice(index, index + 1))
            return clouds.weighted_sample(0, log_likelihood)
        states = self._view.states_of(self.particles, self._key)
        return WeightedSample._of_particles(states, self.weights, log_likelihood)

    def forecast(
        self,
        n_steps: int | None = None,
        n_paths: int = 1000,
        *,
        times: Any = None,
        inputs: Any = None,
        rng: Seed = None,
    ) -> Forecast:
        """Draw the next states and observations, as `ParticleFilter.forecast` does.

        Needs ``history=True``, with which the result keeps its model.
        """
        if self.history is None:
            raise ValueError("forecast needs the model, which is kept by history=True")
        record, future = self.history._record, Past.of(self._series).future(n_steps, times, inputs)
        points = record.particles[-1, :, : record.count].T
        return forecast(record.model, record.view, points, self.weights, future, n_paths, rng)

    def __repr__(self) -> str:
        return (
            f"FilterResult(log_likelihood={self.log_likelihood:.4f}, n_steps={len(self.ess)}, "
            f"n_particles={len(self.weights)}, min_ess={self.ess.min():.1f}, "
            f"history={self.history is not None})"
        )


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


def warn_of_rounding(index: int, increment: float) -> None:
    warn(
        f"the weights collapsed at time index {index}, where the log-likelihood of {increment:.3g} "
        "is so large that rounding swamps their differences, so the results from there on should "
        "not be trusted. Look for an outlier there.",
        WeightCollapseWarning,
    )


def warn_of_degeneracy(when: str) -> None:
    warn(
        f"the genealogy degenerated {when}, to fewer than {FEWEST_FAMILIES} "
        "effective families, so the standard errors from there on may be far too small. Use more "
        "particles, or the spread of repeated runs.",
        ErrorBarWarning,
    )


def _run(
    program: FilterProgram, options: Options, workers: int | None, progress: bool | None, key: Key
) -> FilterResult:
    series = program.series
    label = None if progress else _spares.label_for(program, options, workers)
    if spare := _spares.rerun(label, program, key):
        (rig, core), threads = spare, 1
    else:
        rig = Rig(program, options, Stage.schedule)
        machines = rig.typical_machines()
        threads = rig.useful_workers(workers, machines)
        if label is not None and threads == 1 and _spares.is_brief(rig, machines):
            # The core holds its team, whose bar would otherwise appear in a later call.
            progress = False
        else:
            label = None
        with working(threads, "filter", series.n_steps, progress) as team:
            core = rig.make_core(ForwardFilter, key, team)
            if not core.run():
                rig.fail(core)

    last = (series.n_steps - 1) % len(core.particles)
    particles, weights = core.particles[last, :, : options.n_particles], core.take_weights()
    by_time = rig.summarize(core)
    if label is not None and rig.is_settled():
        particles, weights = particles.copy(), weights.copy()
        series = series if spare else series.widened(0)
        _spares.keep(label, rig, core)
    history = History(Record(core, key, rig)) if options.history else None
    # Free the working arrays before making the results, to keep the peak of memory down.
    del core
    return FilterResult(
        **by_time,
        particles=rig.view.particles(particles.T),
        weights=weights,
        times=series.times,
        history=history,
        workers=threads,
        _series=series,
        _key=key,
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
    n_moves: int = 0,
    std_errors: bool = False,
    lag: int | None = None,
    additive: Callable[[Any, Any, Any, Any], Any] | None = None,
    additive_moves: int | None = None,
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
    method : {"bootstrap", "guided", "auxiliary"}
        Bootstrap particles move by the transition, and guided ones by the model's
        ``proposal(x, y, step)``. The auxiliary filter resamples with an eye on the next row, by
        the model's ``lookahead(x, y, step)`` or a default, and uses the proposal if there is one.
        A row with any entry missing takes a bootstrap step.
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
    n_moves : int
        Metropolis moves of each particle at each step, after any resampling. They propose by the
        model's ``move(x, step)``, or else by taking the step again.
    std_errors : bool
        Estimate the Monte Carlo errors of the log-likelihood and the means.
    lag : int, optional
        Also smooth with this fixed lag, in memory that does not grow with the series.
    additive : callable, optional
        A function ``(previous, x, y, step)`` of two consecutive states, whose sum over time is
        smoothed in constant memory (PaRIS). At the first row `previous` is None. This needs the
        transition's density.
    additive_moves : int, optional
        Backward Metropolis moves for each particle and step of that, 2 by default.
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
        If the effective sample size falls to a handful of particles, or a row's log-likelihood is
        so large that rounding swamps the weights.
    ErrorBarWarning
        If standard errors were asked for and the genealogy degenerates.

    Examples
    --------
    >>> import fermiac as fm
    >>> walk = fm.LinearGaussian(1.0, 1.0, 1.0, 1.0, initial_mean=0.0, initial_cov=1.0)
    >>> filtered = fm.particle_filter(walk, [1.0, None, 2.0], n_particles=100_000, rng=0)
    >>> round(filtered.log_likelihood, 1), filtered.mean.round(1)
    (-3.4, array([0.5, 0.5, 1.6]))
    """
    options = Options.check(
        n_particles, method, resampling, ess_threshold, history, n_moves, std_errors, lag, additive,
        additive_moves,
    )  # fmt: skip
    progress = as_flag("progress", progress, optional=True)
    series, key = Series(y, times, inputs), as_key(rng)
    program = program_for(model, series, most_workers(workers))
    result = program.run(lambda: _run(program, options, workers, progress, key))
    (collapsed,) = (result.ess < collapse_size(options.n_particles)).nonzero()
    if collapsed.size:
        where = f"at {collapsed.size} of {series.n_steps} steps, first at"
        warn_of_collapse(where, collapsed[0], result.ess[collapsed[0]], options.n_particles)
    elif not -LARGEST_INCREMENT <= result.log_likelihood <= LARGEST_INCREMENT:
        increments = result.log_likelihood_increments
        if (is_huge := abs(increments) > LARGEST_INCREMENT).any():
            warn_of_rounding(int(is_huge.argmax()), increments[is_huge][0])
    if result.std_errors is not None and result.std_errors.degenerate:
        first = (result.std_errors.n_families < FEWEST_FAMILIES).argmax()
        warn_of_degeneracy(f"at time index {first}")
    return result
