"""The cross-entropy method: adapt a proposal to a target."""

from collections.abc import Callable
from typing import Any

import numpy as np

from fermiac._arguments import Floats, Seed, as_count, as_key
from fermiac._core.importance import normalize
from fermiac._errors import BudgetError
from fermiac._runtime import require_memory
from fermiac._trace.blame import SlowPathReporter
from fermiac._trace.mapping import PointFunction
from fermiac.sampling._fitting import Draws, fit
from fermiac.sampling._importance import weigh
from fermiac.sampling._proposal import Proposal


class Adapter:
    """A proposal, refitted round by round. `current` is it as a user would write it."""

    def __init__(self, start: Any, name: str, pilot_size: Any, workers: int | None, rng: Seed):
        self.current, self.workers, self.key = start, workers, as_key(rng)
        self.start = self.proposal = Proposal(start, name, True, SlowPathReporter())
        self.layout, self.n_proposals = self.start.layout, 0
        self.narrow = False
        default = max(2000, 200 * self.layout.size)
        self.pilot = as_count("pilot_size", default if pilot_size is None else pilot_size, 100)
        require_memory(self.pilot * (4 * self.layout.size + 8), f"pilot_size={self.pilot:,}")

    def draw(self, target: PointFunction, count: int) -> tuple[Floats, Floats]:
        key = self.key[0], (self.key[1] + self.n_proposals) % 2**64
        self.n_proposals += count
        sample = weigh(self.proposal, target, count, key, self.workers)
        return sample._points, sample.log_weights.copy()

    def refit(self, points: Floats, log_weights: Floats, keep_tails: bool) -> bool:
        """Move towards the weighted points, and say whether their weights were used in full.

        Weights too uneven to fit are raised to a power below one, which makes a shorter step.
        """
        wanted = min(len(points) / 2, max(50, 10 * self.layout.size))
        logs = np.maximum(log_weights - log_weights.max(), -1e300)
        weights, _, ess = normalize(logs)
        in_full, low, high = ess >= wanted, -1000.0, 0.0
        for _ in range(0 if in_full else 20):
            middle = 0.5 * (low + high)
            weights, _, ess = normalize(logs * 2.0**middle)
            low, high = (middle, high) if ess >= wanted else (low, middle)
        exploring = min(0.2, 1 / self.layout.size)
        draws = Draws(self.layout.unpack(points), weights, keep_tails, exploring, self.narrow)
        self.current = fit(self.start.distribution, draws)
        self.proposal = Proposal(self.current, "proposal", True, self.start.reporter)
        return in_full


def cross_entropy(
    log_density: Callable[[Any], Any],
    proposal: Any,
    *,
    pilot_size: int | None = None,
    max_rounds: int = 100,
    workers: int | None = None,
    rng: Seed = None,
) -> Any:
    """Adapt a proposal's parameters to a target, for use in `importance_sample`.

    The best proposal for the mean of f under p is in proportion to ``|f| p``, so pass
    ``log|f| + log p``. Each round refits the family to weighted draws from the last. Start wide,
    with tails at least as heavy as the target's: a `StudentT` is the safe choice.

    Parameters
    ----------
    log_density : callable
        The target's log-density at one point, up to a constant.
    proposal : distribution, or a dict or list of them
        Where to start. Normal, MultivariateNormal, LogNormal, StudentT, Cauchy, Exponential,
        Gamma, Bernoulli, Binomial, Poisson and Categorical keep their family. Any other
        distribution of numbers becomes a Student t within the same bounds.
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
    distribution, or a dict or list of them

    Raises
    ------
    BudgetError
        If the weights are still too uneven after `max_rounds`. It keeps the last proposal.

    Examples
    --------
    >>> from fermiac.distributions import Normal
    >>> from fermiac.sampling import cross_entropy
    >>> fitted = cross_entropy(lambda x: -0.5 * (x - 20) ** 2, Normal(0, 10), rng=0)
    >>> fitted.loc.round(), fitted.scale.round()
    (np.float64(20.0), np.float64(1.0))
    """
    rounds = as_count("max_rounds", max_rounds)
    adapter = Adapter(proposal, "proposal", pilot_size, workers, rng)
    target = adapter.start.compile(log_density, "log_density").require_log_density()
    settled = 0
    for _ in range(rounds):
        points, log_weights = adapter.draw(target, adapter.pilot)
        live = log_weights > -np.inf
        in_full = adapter.refit(points[live], log_weights[live], keep_tails=False)
        settled = settled + 1 if in_full else 0
        if settled == 3:
            break
    if not settled:
        raise BudgetError(
            f"the budget of max_rounds={rounds} is spent, and the weights still have an effective "
            f"size of only {normalize(log_weights)[2]:.1f} of {adapter.pilot:,}. Start wider, use "
            "a family nearer to the target's shape, or raise max_rounds or pilot_size.",
            adapter.current,
        )
    return adapter.current
