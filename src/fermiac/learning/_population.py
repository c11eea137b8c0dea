"""What the sequential samplers share: tempering a population's weights, and pooling populations."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from fermiac._arguments import Floats, Integers, as_number
from fermiac._core.importance import normalize
from fermiac._errors import BudgetError
from fermiac.learning._likelihoods import Likelihoods
from fermiac.sampling._resampling import resample

MOST_STAGES = 10_000
_SMALLEST_STEP = 1e-300


def as_threshold(value: Any) -> float:
    return as_number("ess_threshold", value, 0.01, 0.99)


def next_step(log_weights: Floats, log_likelihoods: Floats, ess: float, most: float) -> float:
    """The largest power of the likelihoods, up to `most`, that leaves the weights this ESS."""

    def is_safe(step: float) -> bool:
        return bool(normalize(log_weights + step * log_likelihoods)[2] >= ess)

    if is_safe(most):
        return most
    low, high = math.log(_SMALLEST_STEP), math.log(most)
    for _ in range(42):
        middle = (low + high) / 2
        low, high = (middle, high) if is_safe(math.exp(middle)) else (low, middle)
    return math.exp(low)


def covariance(points: Floats) -> Floats:
    """That of equally weighted points, made positive definite."""
    cov = np.atleast_2d(np.cov(points, rowvar=False))
    share = 1 / (1 + len(points) / points.shape[1])
    spread = np.diag(cov) + (1e-12 * abs(points[0])) ** 2 + 1e-200
    return np.asarray((1 - share) * cov + share * np.diag(spread))


class Population:
    """Weighted points. A subclass holds `gains`, and defines `select` and `move`.

    The target is tempered from its last one to that times exp(gains).
    """

    gains: Floats

    def __init__(self, count: int, threshold: float, generator: np.random.Generator):
        self.log_weights, self.least_ess = np.zeros(count), threshold * count
        self.generator, self.powers = generator, list[float]()

    def select(self, chosen: Integers) -> None:
        raise NotImplementedError

    def move(self, power: float) -> None:
        """Leave the target at that power invariant, and keep `gains` up to date."""
        raise NotImplementedError

    def describe_failure(self) -> ValueError:
        raise NotImplementedError

    def rejuvenate(self, power: float) -> None:
        self.select(resample(log_weights=self.log_weights, rng=self.generator))
        self.log_weights = np.zeros(len(self.log_weights))
        self.powers.append(power)
        self.move(power)

    def absorb(self) -> float:
        """Go all the way to the next target, and return the log of the ratio of evidences."""
        power, total = 0.0, 0.0
        for _ in range(MOST_STAGES):
            if (self.log_weights + self.gains).max() == -math.inf:
                raise self.describe_failure()
            step = next_step(self.log_weights, self.gains, self.least_ess, 1 - power)
            before, self.log_weights = self.log_weights, self.log_weights + step * self.gains
            total += normalize(self.log_weights)[1] - normalize(before)[1]
            if step == 1 - power or power + step >= 1:
                return total
            self.rejuvenate(power := power + step)
        raise BudgetError(
            f"after {MOST_STAGES:,} stages the likelihood's power is only {power:.3g}; use "
            "narrower priors, or a lower ess_threshold"
        )


def pooled_evidence(logs: Sequence[float]) -> tuple[float, float]:
    """From independent populations; the standard error is NaN for one."""
    pooled = Likelihoods._of(np.array(logs))
    return float(pooled.log_likelihood), float(pooled.std_error)
