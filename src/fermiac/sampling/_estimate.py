"""Estimates with error bars, and the tallies from which they come."""

import math
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from fermiac._arguments import Floats, as_fraction
from fermiac._errors import ErrorBarWarning, warn
from fermiac._trace.layout import Layout, named_parts
from fermiac.distributions._formulas import special


class Tally(NamedTuple):
    """For each entry: `size` values, their mean, and sums of powers of (value - mean) / scale."""

    size: Floats
    mean: Floats
    scale: Floats
    squares: Floats
    cubes: Floats
    fourths: Floats

    @classmethod
    @np.errstate(all="ignore")
    def pool(cls, tallies: Floats) -> "Tally":
        """Combine the cores' tallies, indexed (block, ..., field)."""
        size, mean, scale, squares, cubes, fourths = np.moveaxis(tallies, -1, 0)
        total = size.sum(0)
        centre = mean[0] + ((mean - mean[0]) * (size / total)).sum(0)
        unit = np.maximum(scale, abs(mean - centre)).max(0)
        shift, ratio = (mean - centre) / unit, scale / unit
        square, ratio_square = shift * shift, ratio * ratio
        squares, cubes = squares * ratio_square, cubes * (ratio_square * ratio)
        fourths = fourths * (ratio_square * ratio_square) + 4 * shift * cubes
        return cls(
            total,
            centre,
            unit,
            (squares + size * square).sum(0),
            (cubes + shift * (3 * squares + size * square)).sum(0),
            (fourths + square * (6 * squares + size * square)).sum(0),
        )

    @property
    @np.errstate(all="ignore")
    def std_error(self) -> Floats:
        return self.scale * np.sqrt(self.squares / self.size / (self.size - 1))

    @property
    @np.errstate(all="ignore")
    def carriers(self) -> Floats:
        """How many of the values in effect carry their variance; NaN if all are equal."""
        return self.squares**2 / self.fourths

    @property
    @np.errstate(all="ignore")
    def freedom(self) -> Floats:
        """Satterthwaite's degrees of freedom for the variance, which heavy tails lower."""
        freedom = 2 / np.maximum(1 / self.carriers - 1 / self.size, 0)
        return np.asarray(np.fmin(freedom, self.size - 1))

    def doubt(self) -> str:
        """Why the standard error should not be trusted, if there is a reason."""
        size, carriers = int(self.size.max()), self.carriers
        if size > 1 and np.isnan(carriers).any():
            where = "" if np.isnan(carriers).all() else " in some entry"
            return (
                f"all {size:,} draws gave the same value{where}, so its standard error of zero "
                f"says nothing of events rarer than about {min(1, 3 / size):.2g}. For those, use "
                "rare_event."
            )
        if (carriers < min(10, size / 500)).any():
            return (
                f"about {np.nanmin(carriers):.1f} of {size:,} draws carry all the variance, so the "
                "standard error should not be trusted. The values have a heavy tail, or come from "
                "a rare event. Use more draws, or a proposal that visits the large values more."
            )
        return ""


def warn_of(doubt: str) -> None:
    if doubt:
        warn(doubt, ErrorBarWarning)


def reach_of_interval(level: Any, freedom: Any) -> Any:
    """The half-width, in standard errors, of Student's interval."""
    level = as_fraction("level", level)
    if not 0 < level < 1:
        raise ValueError(f"level must be between 0 and 1, such as 0.95; got {level}")
    return -special().stdtrit(freedom, 0.5 * (1 - level))


@dataclass(frozen=True, eq=False, repr=False)
class Estimate:
    """A Monte Carlo estimate. It mirrors the structure of what the function returns.

    Attributes
    ----------
    value, std_error : float, ndarray or dict
        The standard error is NaN where the draws cannot give one, as for a single draw.
    size : int
        The number of draws.
    """

    size: int
    _layout: Layout
    _value: Floats
    _std_error: Floats
    _freedom: Floats

    @property
    def value(self) -> Any:
        return self._layout.unpack(self._value)

    @property
    def std_error(self) -> Any:
        return self._layout.unpack(self._std_error)

    def confidence_interval(self, level: float = 0.95) -> tuple[Any, Any]:
        """The lower and upper ends of Student's interval, widened where the tails are heavy."""
        reach = reach_of_interval(level, self._freedom) * self._std_error
        return self._layout.unpack(self._value - reach), self._layout.unpack(self._value + reach)

    def __float__(self) -> float:
        return float(self.value)

    def __format__(self, specification: str) -> str:
        return format(self.value, specification) if specification else repr(self)

    def __repr__(self) -> str:
        def show(values: Any, digits: int) -> str:
            def number(x: Any) -> str:
                return f"{x:.{digits}g}"

            parts = {
                name: np.array2string(
                    np.asarray(part), threshold=8, separator=", ", formatter={"all": number}
                )
                for name, part in named_parts(values).items()
            }
            return parts.get(None) or f"{{{', '.join(f'{k!r}: {v}' for k, v in parts.items())}}}"

        with np.errstate(all="ignore"):
            ratio = np.nan_to_num(abs(self._value) / self._std_error, posinf=1.0).max()
        digits = min(16, max(4, 2 + math.ceil(math.log10(max(ratio, 1.0)))))
        return (
            f"Estimate(value={show(self.value, digits)}, std_error={show(self.std_error, 2)}, "
            f"size={self.size})"
        )
