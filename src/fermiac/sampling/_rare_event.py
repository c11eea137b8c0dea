"""Rare events, by levels of the cross-entropy method."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from fermiac._arguments import Floats, Seed, as_count, as_number
from fermiac._errors import BudgetError
from fermiac._runtime import workers_for_pass
from fermiac._trace.mapping import PointFunction
from fermiac.distributions._joint import log_density as joint_log_density
from fermiac.sampling._cross_entropy import Adapter
from fermiac.sampling._estimate import reach_of_interval, warn_of
from fermiac.sampling._fitting import has_integers
from fermiac.sampling._proposal import Proposal, as_distribution
from fermiac.sampling._weighted import WeightedSample

# The share of a pilot sample that sets the next level, and the levels allowed without a rise.
_ELITE, _PATIENCE = 0.1, 5


@dataclass(frozen=True, eq=False, repr=False)
class RareEventResult:
    """What `rare_event` returns.

    Attributes
    ----------
    sample : WeightedSample
        The final draws, weighted to the distribution given the event.
    proposal : distribution, or a dict or list of them
        What they were drawn from.
    levels : ndarray
        The rising thresholds by which the proposal was reached.
    n_proposals : int
        All the draws made, pilots included.
    """

    sample: WeightedSample
    proposal: Any
    levels: Floats
    n_proposals: int

    @property
    def log_probability(self) -> float:
        """The logarithm of an unbiased estimate. It does not underflow."""
        return self.sample.log_normalizer

    @property
    def relative_error(self) -> float:
        """The standard error over the probability, and so that of `log_probability`."""
        return self.sample.log_normalizer_std_error

    @property
    def probability(self) -> float:
        """The estimate; zero below 5e-324."""
        return math.exp(self.log_probability)

    @property
    def std_error(self) -> float:
        """The standard error of `probability`."""
        return self.probability * self.relative_error

    def confidence_interval(self, level: float = 0.95) -> tuple[float, float]:
        """The lower and upper ends of an interval for the probability, symmetric in logs."""
        reach = float(reach_of_interval(level, self.sample.ess)) * self.relative_error
        low, high = self.log_probability - reach, min(self.log_probability + reach, 0)
        return math.exp(low), math.exp(high)

    def __repr__(self) -> str:
        return (
            f"RareEventResult(probability={self.probability:.4g}, "
            f"log_probability={self.log_probability:.4f}, "
            f"relative_error={self.relative_error:.2g}, n_proposals={self.n_proposals})"
        )


@dataclass
class _Density:
    distribution: Any

    def __call__(self, point: Any) -> Any:
        return joint_log_density(self.distribution, point, "the draw")


def _scores(score: PointFunction, points: Floats, live: Any, workers: int | None) -> Floats:
    """The scores; -inf for a point that the distribution could not have drawn."""
    scores, possible = np.full(len(points), -np.inf), points[live]
    scores[live] = score(possible, workers_for_pass(workers, len(possible) * score.tape.cost))[0]
    if np.isnan(scores).any():
        score.refuse(points[np.isnan(scores).argmax()], np.nan)
    return scores


def _climb(
    adapter: Adapter, target: PointFunction, score: PointFunction, threshold: float, budget: int
) -> tuple[list[float], float]:
    """Refit the proposal to ever higher scores, until it often passes the threshold.

    Returns the levels, and the logarithm of the pilots' own estimate of the probability.
    """
    levels: list[float] = []
    highest = best = log_evidence = -math.inf
    stalls = 0
    if has_integers(adapter.start.distribution):
        # A fit to the start itself gives rare discrete outcomes their share before any is lost.
        points, log_weights = adapter.draw(target, adapter.pilot)
        points = points[log_weights > -np.inf]
        adapter.refit(points, np.zeros(len(points)), keep_tails=True)
    while len(levels) < budget:
        points, log_weights = adapter.draw(target, adapter.pilot)
        live = log_weights > -np.inf
        scores = _scores(score, points, live, adapter.workers)
        highest, n_elite = max(highest, float(scores.max())), math.ceil(_ELITE * live.sum())
        log_evidence = np.logaddexp.reduce(log_weights[scores > threshold], initial=log_evidence)
        level = min(threshold, float(np.sort(scores)[-n_elite - 1]))
        elite = scores > level
        arrived = level == threshold and elite.sum() >= n_elite / 2
        # Ties may leave too few above the level, and then those at it count too.
        if elite.sum() < min(10, n_elite) and (scores[live] < level).any():
            elite = live & (scores >= level)
        if elite.any():
            adapter.refit(points[elite], log_weights[elite], keep_tails=True)
        levels.append(level)
        if arrived:
            return levels, log_evidence - math.log(adapter.pilot * len(levels))
        stalls = 0 if level > best else stalls + 1
        best = max(best, level)
        if stalls == _PATIENCE:
            if adapter.narrow:
                break
            adapter.narrow, stalls = True, 0
    reason = (
        f"the budget of max_rounds={budget} is spent" if len(levels) == budget else "it stalled"
    )
    doubt = "The event may be impossible. " * (highest <= threshold)
    raise BudgetError(
        f"the proposal did not reach threshold={threshold:g}: {reason} at a level of "
        f"{best:g}, with no score above {highest:g}. "
        f"{doubt}Use a score that rises steadily towards it, pass proposal= of another family, or "
        "raise max_rounds or pilot_size.",
        adapter.current,
    )


def rare_event(
    score: Callable[[Any], Any],
    distribution: Any,
    threshold: float,
    size: int = 100_000,
    *,
    proposal: Any = None,
    pilot_size: int | None = None,
    max_rounds: int = 200,
    workers: int | None = None,
    rng: Seed = None,
) -> RareEventResult:
    """Estimate ``P(score(X) > threshold)``, however small, by the cross-entropy method.

    Each round refits a proposal to the tenth of a pilot sample with the highest scores, until
    the event is common. Fresh draws from the last proposal then give an unbiased estimate. One
    proposal has one mode, so an event that can happen in several distant ways may be
    underestimated: split it into one event for each.

    Parameters
    ----------
    score : callable
        A number for one draw, which rises towards the event.
    distribution : distribution, or a dict or list of them
        That of X: one of fermiac's or a frozen one of SciPy's.
    threshold : float
        The score that the event exceeds.
    size : int
        The number of final draws.
    proposal : distribution, or a dict or list of them, optional
        The family to adapt, as in `cross_entropy`, and where to start; by default,
        `distribution`. It must cover the event. A normal is never narrowed; if that stalls the
        levels, a Student t takes its place.
    pilot_size : int, optional
        The draws in each round; by default 200 for each entry of a point, and at least 2,000.
    max_rounds : int
        The budget.
    workers : int, optional
        Threads. The result does not depend on them.
    rng : optional
        Anything that ``numpy.random.default_rng`` accepts.

    Returns
    -------
    RareEventResult

    Raises
    ------
    BudgetError
        If the levels stop short of the threshold. It keeps the last proposal.

    Warns
    -----
    ErrorBarWarning
        If the final weights' variance looks infinite.

    Examples
    --------
    >>> from fermiac.distributions import Normal
    >>> from fermiac.sampling import rare_event
    >>> tail = rare_event(lambda z: z, Normal(0, 1), 8.0, rng=0)
    >>> f"{tail.probability:.0e}"
    '6e-16'
    """
    count, threshold = as_count("size", size, 2), as_number("threshold", threshold)
    rounds = as_count("max_rounds", max_rounds)
    nominal = as_distribution("distribution", distribution)
    start = (distribution, "distribution") if proposal is None else (proposal, "proposal")
    adapter = Adapter(*start, pilot_size, workers, rng)
    if proposal is not None:
        wanted = Proposal(nominal, "distribution", True, adapter.start.reporter).layout
        if wanted.fields != adapter.layout.fields:
            raise ValueError(
                "proposal must draw values of the same keys, shapes and types as distribution"
            )
    target = adapter.start.compile(_Density(nominal), "the distribution's logpdf")
    scorer = adapter.start.compile(score, "score").require_one_number()
    scorer.key = adapter.key[1], adapter.key[0]
    levels, log_by_pilots = _climb(adapter, target, scorer, threshold, rounds)

    points, log_weights = adapter.draw(target, count)
    log_weights[~(_scores(scorer, points, log_weights > -np.inf, workers) > threshold)] = -np.inf
    if log_weights.max() == -np.inf:
        raise ValueError(f"none of the size={count:,} final draws passed the threshold; use more")
    sample = WeightedSample._of(adapter.layout, points, log_weights)
    # By Markov's inequality, pilots seldom find this much more than there is.
    if log_by_pilots > sample.log_normalizer + math.log(100):
        warn_of(
            f"the pilot samples found over 100 times the final probability, at a logarithm of "
            f"{log_by_pilots:.2f}, so the proposal has lost one of the ways in which the event "
            "happens. Split it into one event for each way, or raise pilot_size."
        )
    warn_of(sample._tail.doubt(count, "the weights of the draws in the event"))
    return RareEventResult(sample, adapter.current, np.array(levels), adapter.n_proposals)
