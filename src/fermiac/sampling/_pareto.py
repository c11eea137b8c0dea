"""The generalised Pareto fit to the largest weights.

The method is that of Vehtari, Simpson, Gelman, Yao and Gabry (2024), with the estimator of
Zhang and Stephens (2009) and the same priors, so its shapes compare with ArviZ's and loo's.
"""

import math
from typing import NamedTuple

import numpy as np

from fermiac._arguments import Floats, Integers
from fermiac._core.pareto import mean_log1p, positions_above

_LOG_TINY = math.log(np.finfo(float).tiny)
_SHORTEST_TAIL = 5


def _largest(values: Floats, count: int) -> Integers:
    """The positions of the `count` largest values, in rising order of value."""
    candidates = None
    if len(values) > 64 * count:
        # A threshold from a sample of the values nearly always leaves enough of them.
        sample = values[: len(values) // 512 * 512].reshape(-1, 512)[:, :8].ravel()
        rank = len(sample) - count // 40 - 8
        threshold = np.partition(sample, rank)[rank]
        candidates = positions_above(values, threshold)
    if candidates is None or len(candidates) < count:
        candidates = np.arange(len(values))
    chosen = candidates[np.argpartition(values[candidates], -count)[-count:]]
    return chosen[np.argsort(values[chosen])]


def _fit(excesses: Floats) -> tuple[float, float]:
    """The shape and scale, from the posterior mean of their ratio over a grid."""
    count = len(excesses)
    n_grid = 30 + math.isqrt(count)
    quartile = excesses[(count + 2) // 4 - 1]
    grid = (np.sqrt(n_grid / (np.arange(n_grid) + 0.5)) - 1) / (3 * quartile) - 1 / excesses[-1]
    shapes = mean_log1p(grid, excesses)
    profile = count * (np.log(grid / shapes) - shapes)
    profile[np.isnan(profile)] = -np.inf
    posterior = np.exp(profile - profile.max())
    ratio = grid @ posterior / posterior.sum()
    shape = float(np.log1p(ratio * excesses).mean())
    # The prior is worth ten points at a shape of one half.
    return (count * shape + 5) / (count + 10), shape / ratio


class ParetoTail(NamedTuple):
    """The weights above a cutoff, in rising order, and their fit; all in units of the largest.

    The shape is -inf if the largest weights are all equal, and +inf if too few stand out.
    """

    shape: float
    scale: float
    positions: Integers
    cutoff: float
    log_unit: float

    @classmethod
    @np.errstate(all="ignore")
    def fit(cls, log_weights: Floats) -> "ParetoTail":
        size = len(log_weights)
        length = math.ceil(min(size / 5, 3 * math.sqrt(size)))
        positions = _largest(log_weights, min(size, length + 1))
        log_unit = float(log_weights[positions[-1]])
        logs = log_weights[positions] - log_unit
        log_cutoff = max(logs[0], _LOG_TINY)
        above, cutoff = logs > log_cutoff, math.exp(log_cutoff)
        shape, scale = math.inf, math.nan
        if len(logs) > _SHORTEST_TAIL and logs[0] > -1e-10:
            shape = -math.inf
        elif np.count_nonzero(above) >= _SHORTEST_TAIL:
            shape, scale = _fit(np.exp(logs[above]) - cutoff)
        return cls(
            math.inf if math.isnan(shape) else shape, scale, positions[above], cutoff, log_unit
        )

    @np.errstate(all="ignore")
    def smooth(self, log_weights: Floats) -> Floats:
        """The log-weights, with the tail replaced by the fit's quantiles, up to the largest."""
        smoothed = log_weights.copy()
        if math.isfinite(self.shape):
            count = len(self.positions)
            depth = -np.log1p(-(np.arange(count) + 0.5) / count)
            growth = np.expm1(self.shape * depth) / self.shape if self.shape else depth
            logs = np.log(self.cutoff + self.scale * growth)
            smoothed[self.positions] = np.minimum(logs, 0.0) + self.log_unit
        return smoothed

    def doubt(self, size: int, what: str) -> str:
        """Why a standard error should not be trusted, if the variance looks infinite."""
        if size <= 5 * (_SHORTEST_TAIL - 1):
            return ""
        # One half, plus the shape's own standard error there.
        if self.shape <= min(0.7, 0.5 + 1.5 / math.sqrt(max(1, len(self.positions)))):
            return ""
        found = (
            f"have a heavy tail (Pareto k = {self.shape:.2f}; from 0.5 the variance is infinite)"
            if math.isfinite(self.shape)
            else "are carried by too few draws to judge their tail (Pareto k = inf)"
        )
        return (
            f"{what} {found}, so estimates may be far off and their standard errors too small. "
            "Use a proposal that is wider than the target, or has heavier tails."
        )
