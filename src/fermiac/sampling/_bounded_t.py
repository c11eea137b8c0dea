"""A heavy-tailed proposal that keeps to any interval."""

from typing import Any

import numpy as np

from fermiac._trace.sources import Shape, Source
from fermiac.distributions._base import Family

# Beyond this many scales there is no mass, and a square still has room.
_FAR = 1e50


def _mass(low: Any, high: Any, width: Any) -> Any:
    """P(low < T < high), where F(z) = (1 + z / sqrt(2 + z^2)) / 2, with no cancellation."""
    below, above = np.sqrt(2 + low * low), np.sqrt(2 + high * high)
    in_tail = width * (high + low) / (below * above * (high * below + low * above))
    return np.where(low * high > 0, in_tail, 0.5 * (high / above - low / below))


class BoundedT(Family):
    """Student's t with two degrees of freedom, kept from `low` to `high`, which enclose `loc`.

    If `whole`, each draw is rounded to an integer. Two degrees give closed forms throughout.
    """

    _shown = ("loc", "scale", "low", "high")

    def __init__(self, loc: Any, scale: Any, low: Any, high: Any, whole: bool):
        self.loc, self.scale, self.low, self.high = (
            np.asarray(each, float)[()] for each in np.broadcast_arrays(loc, scale, low, high)
        )
        self._whole, self._batch = whole, self.loc.shape
        with np.errstate(all="ignore"):
            start, stop = (
                np.clip((end - self.loc) / self.scale, -_FAR, _FAR)
                for end in (self.low - 0.5 * whole, self.high + 0.5 * whole)
            )
            self._below = _mass(-2 * _FAR, start, 2 * _FAR + start)
            self._share = _mass(start, stop, stop - start)

    def _draw(self, source: Source, shape: Shape) -> Any:
        u = np.minimum(self._below + self._share * source.draw("uniform", shape), 1 - 2**-53)
        value = self.loc + self.scale * ((2 * u - 1) / np.sqrt(2 * u * (1 - u)))
        if self._whole:
            return np.clip(np.rint(value), self.low, self.high).astype(np.int64)
        return np.clip(value, np.nextafter(self.low, np.inf), np.nextafter(self.high, -np.inf))

    def _logpdf(self, value: Any) -> Any:
        z, step = (value - self.loc) / self.scale, 1 / self.scale
        off = (value < self.low) | (value > self.high)
        if self._whole:
            logs = np.log(_mass(z - 0.5 * step, z + 0.5 * step, step))
            off = off | (np.floor(value) < value)
        else:
            logs = np.log(step) - 1.5 * np.log(2 + z * z)
        return np.where(off, -np.inf, logs - np.log(self._share))
