"""Between a box and the whole space, for plain arrays and traced points alike.

The maps are those of the Markov chains' `Density`: exponential on a half-line, and logistic in an
interval. Entries lie along the last axis.
"""

from typing import Any

import numpy as np

from fermiac._arguments import Floats
from fermiac._trace.traced import compute


class Transform:
    def __init__(self, low: Floats, high: Floats):
        self.low, self.high = low, high
        self.is_bounded = np.isfinite(low) | np.isfinite(high)

    @np.errstate(all="ignore")
    def entries(self, free: Any) -> list[Any]:
        """Each entry of the point in the box, which is strictly inside it."""
        found = []
        for k, (low, high) in enumerate(zip(self.low, self.high, strict=True)):
            value = free[..., k]
            if np.isfinite(low) and np.isfinite(high):
                value = low + (high - low) * compute("expit", value)
            elif self.is_bounded[k]:
                value = low + np.exp(value) if np.isfinite(low) else high - np.exp(value)
            inside = np.nextafter(low, np.inf), np.nextafter(high, -np.inf)
            found.append(np.minimum(np.maximum(value, inside[0]), inside[1]))
        return found

    def constrain(self, free: Any) -> Any:
        return np.stack(self.entries(free), -1)

    @np.errstate(all="ignore")
    def _logs(self, points: Floats) -> tuple[Floats, Floats]:
        """The logarithms of the distances to the bounds; 0 where there is none."""
        return (
            np.where(np.isfinite(self.low), np.log(points - self.low), 0.0),
            np.where(np.isfinite(self.high), np.log(self.high - points), 0.0),
        )

    def free(self, points: Floats) -> Floats:
        above, below = self._logs(points)
        bounded = np.where(np.isfinite(self.low), above - below, below)
        return np.where(self.is_bounded, bounded, points)

    def log_slopes(self, points: Floats) -> Floats:
        """Of the absolute derivative of each entry by its free one."""
        above, below = self._logs(points)
        width = self.high - self.low
        return np.asarray(above + below - np.log(np.where(np.isfinite(width), width, 1.0)))

    def slopes(self, points: Floats) -> Floats:
        is_reversed = np.isfinite(self.high) & ~np.isfinite(self.low)
        return np.where(is_reversed, -1.0, 1.0) * np.exp(self.log_slopes(points))
