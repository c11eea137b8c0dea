"""SMC²: a population of parameters, each with a particle filter (Chopin and others, 2013).

A filter is kept as its seed and the increments of its log-likelihood, and not as its particles. It
is run ahead of the population, to a horizon that doubles, and nothing looks at an increment before
its time.
"""

import copy
import math
from collections.abc import Mapping
from typing import Any, Self

import numpy as np

from fermiac._arguments import Floats, Integers, Seed, as_count, as_key
from fermiac._core.importance import normalize
from fermiac._errors import ZeroLikelihoodError
from fermiac._executors import Spread
from fermiac._runtime import require_memory, working
from fermiac.learning._batches import increments, spread_of
from fermiac.learning._callbacks import quiet
from fermiac.learning._engine import Problem
from fermiac.learning._population import Population, as_threshold, covariance, pooled_evidence
from fermiac.learning._posterior import Learner, Posterior
from fermiac.learning._priors import Priors
from fermiac.learning._recipe import Recipe, as_named
from fermiac.learning._transform import Transform
from fermiac.mcmc._runner import Record, Settings
from fermiac.statespace._series import Series

_FIRST_HORIZON, _MOST_MOVES = 8, 20
# By default, moves go on until each point has had this many accepted, on average.
_ACCEPTED = 1.5
_FREEDOM = 5


class _Filters(Population):
    """The points at row `time`. `table` has their filters' increments, up to a horizon."""

    def __init__(
        self, priors: Priors, count: int, threshold: float, n_moves: int | None, generator: Any
    ):
        super().__init__(count, threshold, generator)
        self.priors, self.n_moves = priors, n_moves
        self.transform = Transform(priors.low, priors.high)
        self.points = priors.draw(count, as_key(generator))
        self.seeds, self.table, self.time = generator.random(count), np.zeros((count, 0)), -1
        self.rate = math.nan
        # For each row: the increment of the log-evidence, and the parameters' means and variances.
        self.history: list[Floats] = []

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"spread": None, "log_prior": None}

    @property
    def gains(self) -> Floats:  # type: ignore[override]
        return self.table[:, self.time]

    def describe_failure(self) -> ValueError:
        return ZeroLikelihoodError(
            f"every filter has lost all its weight at time index {self.time}; check that y is "
            "possible there, or use more particles and draws",
            self.time,
        )

    def select(self, chosen: Integers) -> None:
        self.points, self.seeds = self.points[chosen], self.seeds[chosen]
        self.table = self.table[chosen]

    def _run(self, points: Floats, seeds: Floats, n_steps: int) -> Floats:
        """Copies of one filter are run once."""
        _, firsts, owners = np.unique(seeds, return_index=True, return_inverse=True)
        values = self.priors.values(points[firsts])
        return increments(self.spread, values, seeds[firsts], n_steps)[owners]

    @np.errstate(over="ignore")
    def _levels(self, table: Floats, power: float) -> Floats:
        return np.asarray(table[:, : self.time].sum(1) + power * table[:, self.time])

    def _free_log_priors(self, points: Floats) -> Floats:
        return np.asarray(self.log_prior(points)[0] + self.transform.log_slopes(points).sum(1))

    def _propose(self, free: Floats, independently: bool) -> tuple[Floats, Floats]:
        """New free points, and the logarithms of the proposal's ratios."""
        (count, size), centre = free.shape, free.mean(0)
        axes = np.linalg.cholesky(covariance(free))
        steps = self.generator.standard_normal(free.shape)
        if not independently:
            moves = 1.7 / math.sqrt(size) * np.einsum("ij,kj->ik", steps, axes)
            return free + moves, np.zeros(count)
        steps /= np.sqrt(self.generator.chisquare(_FREEDOM, (count, 1)) / _FREEDOM)
        own = np.linalg.solve(axes, (free - centre).T).T
        old, new = (np.log1p((each**2).sum(1) / _FREEDOM) for each in (own, steps))
        return centre + np.einsum("ij,kj->ik", steps, axes), (new - old) * (_FREEDOM + size) / 2

    @np.errstate(invalid="ignore", over="ignore")
    def _step(self, power: float, independently: bool) -> Any:
        """One move of PMMH for each point, and which were accepted."""
        free, ratios = self._propose(self.transform.free(self.points), independently)
        points, seeds = self.transform.constrain(free), self.generator.random(len(free))
        ratios[(points != self.priors.inside(points)).any(1)] = -np.inf
        ratios += self._free_log_priors(points) - self._free_log_priors(self.points)
        tried = np.flatnonzero(ratios > -np.inf)
        table = self._run(points[tried], seeds[tried], self.time + 1)
        ratios[tried] += self._levels(table, power) - self._levels(self.table[tried], power)
        wins = np.log1p(-self.generator.random(len(tried))) < ratios[tried]
        accepted = tried[wins]
        self.points[accepted], self.seeds[accepted] = points[accepted], seeds[accepted]
        self.table[accepted, : self.time + 1] = table[wins]
        return accepted

    def move(self, power: float) -> None:
        moved, total = np.zeros(len(self.points), bool), 0.0
        for count in range(1, 1 + (self.n_moves or _MOST_MOVES)):
            accepted = self._step(power, independently=count % 3 > 0)
            moved[accepted], total = True, total + len(accepted) / len(moved)
            if self.n_moves is None and total >= _ACCEPTED:
                break
        self.rate = total / count
        if self.time + 1 < (horizon := self.table.shape[1]):
            self.table[moved] = self._run(self.points[moved], self.seeds[moved], horizon)

    def follow(self, spread: Spread, on_step: Any) -> None:
        """Take in the rest of a problem's rows, and end with equal weights."""
        self.spread, self.log_prior = spread, self.priors.compiled(quiet())
        n_steps = spread.subject.series.n_steps
        while self.time + 1 < n_steps:
            self.time += 1
            if self.time == self.table.shape[1]:
                horizon = min(n_steps, max(_FIRST_HORIZON, 2 * self.time))
                self.table = self._run(self.points, self.seeds, horizon)
            gain, values = self.absorb(), self.priors.values(self.points)
            weights = normalize(self.log_weights)[0]
            mean = np.einsum("i,ij->j", weights, values)
            self.history.append(
                np.r_[gain, mean, np.einsum("i,ij->j", weights, (values - mean) ** 2)]
            )
            on_step(1)
        self.rejuvenate(1.0)


class _Sequence(Learner):
    statistics = ("log_likelihood", "seed")
    burn_in = 0
    populations: list[_Filters]

    def doubts(self, record: Record) -> list[str]:
        if (rate := record.reports["acceptance_rate"].min()) >= 0.05:
            return super().doubts(record)
        doubt = f"the last moves accepted only {rate:.1%}, so the filters need more particles"
        return [*super().doubts(record), doubt]

    def follow(self, executor: Any, workers: int | None, progress: Any) -> "SequentialPosterior":
        populations = self.populations
        example = self.priors.values(populations[0].points[0])
        spread = spread_of(self.problem, example, executor, workers)
        count, n_steps = len(populations[0].points), self.problem.series.n_steps
        require_memory(count * n_steps * (len(populations) + 4), f"n_draws={count:,}")
        total = sum(n_steps - 1 - each.time for each in populations)
        with working(1, "smc2", total, progress) as team:
            for population in populations:
                population.follow(spread, team.count)
        return SequentialPosterior(self)._judged()


class SequentialPosterior(Posterior):
    """A `Posterior` in which each chain is one independent population, equally weighted.

    Attributes
    ----------
    log_normalizer, log_normalizer_std_error : float
        The logarithm of the populations' mean estimate, and its error from their spread.
    running_log_normalizer : ndarray, shape (time,)
        That of the rows so far.
    running_mean, running_var : dict
        The parameters' posterior moments given the rows so far, indexed (time, ...).
    """

    def __init__(self, sampler: _Sequence):
        populations, size = sampler.populations, sampler.layout.size
        rows = []
        for each in populations:
            logs = each.table.sum(1)
            rows.append(np.stack([logs + each.log_prior(each.points)[0], logs, each.seeds], 1))
        reports = {"acceptance_rate": np.array([each.rate for each in populations])}
        points = np.array([each.points for each in populations])
        super().__init__(
            sampler, Record(points, np.array(rows), reports | {"n_divergent": np.zeros(1)})
        )
        history = np.array([each.history for each in populations])
        evidences, means = history[..., 0].cumsum(1), history[..., 1 : 1 + size]
        self.log_normalizer, self.log_normalizer_std_error = pooled_evidence(
            evidences[:, -1].tolist()
        )
        self.running_log_normalizer = np.logaddexp.reduce(evidences) - math.log(len(populations))
        self.running_mean = self._mirrored(means.mean(0))
        self.running_var = self._mirrored(history[..., 1 + size :].mean(0) + means.var(0))

    def update(
        self,
        y: Any,
        *,
        times: Any = None,
        inputs: Any = None,
        executor: Any = None,
        workers: int | None = None,
        progress: bool | None = None,
    ) -> Self:
        """A new result for a longer series, which must begin with the rows so far.

        The filters are run again from their seeds, so a call costs a few moves of the population.
        """
        sampler, series = copy.copy(self._live_sampler("update")), Series(y, times, inputs)
        old, (n_old, width) = sampler.problem, sampler.problem.series.table.shape
        is_alike = series.width == width and series.names == old.series.names
        if series.n_steps <= n_old or not (
            is_alike and np.array_equal(series.table[:n_old], old.series.table, equal_nan=True)
        ):
            raise ValueError(
                f"update needs the whole series: the {n_old:,} rows so far, with the same times "
                "and inputs, and then some new ones"
            )
        sampler.problem = Problem(old.recipe, series, old.options)
        shared = {id(sampler.priors): sampler.priors}
        sampler.populations = copy.deepcopy(sampler.populations, shared)
        return sampler.follow(executor, workers, progress)  # type: ignore[no-any-return]


def smc2(
    model: Any,
    y: Any,
    priors: Mapping[str, Any],
    n_draws: int = 500,
    n_particles: int = 200,
    *,
    fixed: Mapping[str, Any] | None = None,
    n_chains: int = 4,
    n_moves: int | None = None,
    ess_threshold: float = 0.5,
    filter_method: str = "bootstrap",
    times: Any = None,
    inputs: Any = None,
    executor: Any = None,
    workers: int | None = None,
    progress: bool | None = None,
    rng: Seed = None,
) -> SequentialPosterior:
    """Follow the posterior of a model's parameters row by row, with the evidence.

    Parameters
    ----------
    n_draws : int
        The parameter values in each population, each of which has a filter.
    n_particles : int
        Those of each filter.
    n_chains : int
        Independent populations, whose spread gives the errors.
    n_moves : int, optional
        Steps of PMMH after each resampling. By default they go on until each point has moved 1.5
        times on average, or for 20 steps.
    ess_threshold : float
        Resample and move when the effective size would fall below this share of `n_draws`. A row
        that says too much is taken in by powers.
    model, y, priors, fixed, filter_method, times, inputs, executor, workers, progress, rng
        As for `pmmh`. The priors must be proper. An executor shares out the filters.

    Returns
    -------
    SequentialPosterior

    Examples
    --------
    >>> import fermiac as fm
    >>> from fermiac.distributions import Normal
    >>> def drifting(drift):
    ...     return fm.LinearGaussian(1, 1, 1, 1, transition_offset=drift)
    >>> posterior = fm.learning.smc2(drifting, range(10), {"drift": Normal(0, 10)}, 300, 50, rng=0)
    >>> posterior.mean["drift"].round(), posterior.update(range(12)).running_mean["drift"].shape
    (np.float64(1.0), (12,))
    """
    settings = Settings.check(n_chains, 0, 1, workers, progress, rng)
    beliefs = Priors(as_named("priors", priors))
    recipe = Recipe(model, beliefs.layout, fixed)
    problem = Problem.of(recipe, y, times, inputs, n_particles, filter_method)
    sampler, count = _Sequence("smc2", settings, problem, beliefs), as_count("n_draws", n_draws, 4)
    require_memory(count * settings.n_chains * (recipe.size + 4), f"n_draws={count:,}")
    moves = None if n_moves is None else as_count("n_moves", n_moves, 1, 10**6)
    sampler.populations = [
        _Filters(beliefs, count, as_threshold(ess_threshold), moves, generator)
        for generator in np.random.default_rng(settings.key).spawn(settings.n_chains)
    ]
    return sampler.follow(executor, workers, settings.progress)
