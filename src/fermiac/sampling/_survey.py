"""Find where a density of one variable has its mass, knowing only how to evaluate it.

The first points lie at geometric distances from zero, the ends and the hints, so that every
scale is tried. A log-density points to its mode from far away, so each local maximum is then
narrowed down until it is resolved.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple, NoReturn

import numpy as np

from fermiac._arguments import Floats, Integers, as_real, first_entry
from fermiac._trace.layout import Layout
from fermiac.sampling._proposal import NAN_ADVICE, point_function

# The furthest point that is tried, where a square still has room, and the nearest to an end.
REACH, _NEAREST = 1e150, 1e-290
_MAX_ROUNDS, _MAX_PEAKS, _MAX_POINTS = 200, 64, 100_000
SCALAR = Layout(0.0, "x")


class Effort(NamedTuple):
    # The powers of two between points at ordinary distances, and at extreme ones.
    step: float
    far_step: float
    # The points across a finite support, and the parts into which a cell is cut.
    across: int
    parts: int
    # The share of the mass by which one cell's may be in doubt.
    doubt: float


QUICK = Effort(1, 32, 9, 4, 0.5)
THOROUGH = Effort(1 / 16, 4, 2049, 32, 0.01)


def _as_support(support: Any) -> tuple[float, float]:
    is_sequence = isinstance(support, tuple | list) or getattr(support, "ndim", 0) == 1
    if not is_sequence or len(support) != 2:
        raise TypeError(f"support must be a pair (low, high), got {support!r}")
    ends = [
        default if end is None else end
        for end, default in zip(support, (-np.inf, np.inf), strict=True)
    ]
    pair = as_real("support", ends)
    if pair.ndim != 1:
        raise TypeError(f"support must be a pair of numbers, got shape {pair.shape}")
    low, high = map(float, pair)
    if not low < high:
        raise ValueError(f"support must have low below high, got ({low}, {high})")
    return low, high


def margin(end: float) -> float:
    """How near to a finite end the density is evaluated by quadrature: 1,024 doubles."""
    return max(1024 * math.ulp(end), _NEAREST)


class Survey:
    """A log-density's values `y` at rising points `x`, between which lie the *cells*.

    `y` is -inf where the function gave NaN, which is allowed only well away from the mass.
    """

    def __init__(self, log_density: Callable[[Any], Any], support: Any, hint: Any, effort: Effort):
        self.low, self.high = low, high = _as_support(support)
        self.first = low + margin(low) if low > -REACH else -REACH
        self.last = high - margin(high) if high < REACH else REACH
        if not self.last - self.first > 2 * max(margin(self.first), margin(self.last)):
            raise ValueError(
                f"support ({low!r}, {high!r}) must hold some thousands of doubles, within "
                f"+-{REACH:g}; shift or rescale the variable"
            )
        self.effort, hints = effort, self._as_hints(hint)
        examples = self._examples(hints)
        self.function = point_function(
            log_density, SCALAR, examples[:, None], "log_density", forgiving=True
        ).require_log_density()
        self.x: Floats = np.empty(0)
        self.y: Floats = np.empty(0)
        self._nans: Floats = np.empty(0)
        anchors = np.unique([end for end in (low, 0.0, high, *hints) if low <= end <= high])
        anchors = anchors[abs(anchors) < REACH]
        across = np.linspace(self.first, self.last, effort.across if len(anchors) > 1 else 2)
        self.add(examples, across, self._around(anchors, effort.step, effort.far_step))
        if self.y.max() == -np.inf:
            self.add(self._around(anchors, 1 / 256, 1 / 4))
        if self.y.max() == -np.inf:
            self._refuse_nothing(examples[0])
        self._refine()
        if effort is THOROUGH:
            self._look_further()
        self._check_nans()

    def _as_hints(self, hint: Any) -> Floats:
        hints = as_real("hint", [] if hint is None else hint).astype(float)
        wrong = ~((hints >= self.low) & (hints <= self.high) & (abs(hints) < REACH))
        if wrong.any():
            raise ValueError(
                f"hint must lie in the support, but {first_entry('hint', hints, wrong)}"
            )
        if hints.size > 200:
            raise ValueError(f"hint may have at most 200 points, got {hints.size:,}")
        return hints.ravel()

    def _examples(self, hints: Floats) -> Floats:
        """Some ordinary points of the support, at which to trace."""
        centre = float(hints[0]) if hints.size else min(max(0.0, self.first), self.last)
        reach = max(2.0, 1e-6 * abs(centre))
        start, stop = max(self.first, centre - reach), min(self.last, centre + reach)
        points = start + (stop - start) * np.array([0.59, 0.21])
        return np.asarray(np.clip(np.append(hints[:1], points), self.first, self.last))

    def _around(self, anchors: Floats, step: float, far_step: float) -> Floats:
        powers = (
            np.arange(-960, -20, far_step),
            np.arange(-20, 34, step),
            np.arange(34, 499, far_step),
        )
        distances = np.exp2(np.concatenate(powers))
        return np.ravel(anchors[:, None] + np.concatenate([-distances[::-1], [0.0], distances]))

    def add(self, *groups: Floats) -> bool:
        """Evaluate any new points, and say whether there were some."""
        points = np.concatenate(groups)
        # The groups are sorted runs, which a stable sort merges in linear time.
        points = np.sort(points[(points >= self.first) & (points <= self.last)], kind="stable")
        points = np.concatenate([points[:1], points[1:][points[1:] > points[:-1]]])
        if self.x.size:
            points = points[self.x.take(np.searchsorted(self.x, points), mode="clip") != points]
        if not points.size:
            return False
        values = self.function(points[:, None])[0]
        if (values == np.inf).any():
            self.refuse(points[values == np.inf][np.argmin(abs(points[values == np.inf]))])
        nans = np.isnan(values)
        self._nans, values[nans] = np.append(self._nans, points[nans]), -np.inf
        merged = np.concatenate([self.x, points])
        order = np.argsort(merged, kind="stable")
        self.x, self.y = merged[order], np.concatenate([self.y, values])[order]
        self._weigh()
        return True

    def peaks(self) -> Integers:
        """The highest local maxima."""
        y = np.concatenate([[-np.inf], self.y, [-np.inf]])
        peaks = np.flatnonzero((y[1:-1] > y[:-2]) & (y[1:-1] >= y[2:]))
        return peaks[np.argsort(-self.y[peaks], kind="stable")[:_MAX_PEAKS]]

    @np.errstate(all="ignore")
    def _weigh(self) -> None:
        """Bound each cell's mass as if the density were monotonic there, and estimate it."""
        widths, y = np.log(np.diff(self.x)), self.y
        most = np.maximum(y[:-1], y[1:]) + widths
        unit = most.max()
        least = np.minimum(y[:-1], y[1:]) + widths
        # The floor keeps clear of underflow, which is slow.
        self._most, self._least = (np.exp(np.fmax(each - unit, -300)) for each in (most, least))
        self._masses: Floats = np.sqrt(self._most * self._least) + 1e-3 * self._most
        self._total = float(self._masses.sum())
        self.log_mass = float(unit) + float(np.log(self._total))

    @np.errstate(all="ignore")
    def _refine(self) -> None:
        fractions = np.arange(1, self.effort.parts) / self.effort.parts
        for _ in range(_MAX_ROUNDS):
            y, peaks, last = self.y, self.peaks(), len(self.x) - 1
            drops = y[peaks] - np.minimum(
                y[np.maximum(peaks - 1, 0)], y[np.minimum(peaks + 1, last)]
            )
            # Two cells on each side, in case rounding has put the maximum one point out.
            near = np.add.outer(peaks[drops > 1 + 1e-13 * abs(y[peaks])], np.arange(-2, 2))
            vague = np.flatnonzero(self._most - self._least > self.effort.doubt * self._total)
            if not (near.size or vague.size):
                break
            cells = np.unique(np.concatenate([np.clip(near.ravel(), 0, last - 1), vague]))
            starts, widths = self.x[cells, None], (self.x[cells + 1] - self.x[cells])[:, None]
            if last > _MAX_POINTS or not self.add((starts + widths * fractions).ravel()):
                break

    def _look_further(self) -> None:
        """Search closely for other modes, at distances in proportion to the mass found."""
        low, centre, high = self.quantiles([0.25, 0.5, 0.75])
        steps = np.concatenate([np.arange(256) / 256, np.exp2(np.arange(0, 20, 1 / 128))])
        others = self.x[self.peaks()[:16]]
        self.add(
            centre - (high - low) * steps,
            centre + (high - low) * steps,
            self._around(others, 1 / 16, 4) if len(others) > 1 else others,
        )
        self._refine()

    def quantiles(self, levels: Any) -> Floats:
        """Rough quantiles."""
        reached = np.concatenate([[0.0], np.cumsum(self._masses)])
        return np.asarray(np.interp(np.multiply(levels, reached[-1]), reached, self.x))

    def matters(self, share: float) -> Any:
        """Whether each cell may hold more than a share of the mass."""
        return self._most > share * self._total

    def bulk(self, share: float) -> tuple[int, int]:
        """The points beyond each of which lies less than a share of the mass."""
        limit = share * self._total
        left, right = (np.searchsorted(np.cumsum(m), limit) for m in (self._most, self._most[::-1]))
        return int(left), len(self._most) - int(right)

    def check_tails(self, share: float) -> None:
        start, stop = self.bulk(share)
        for index in (start, stop):
            if abs(self.x[index]) > REACH / 100:
                raise ValueError(
                    f"the density still has mass at {self.x[index]:g}, so its integral is infinite "
                    "or its tail is too heavy for doubles. Check its sign and its support."
                )

    @np.errstate(all="ignore")
    def _check_nans(self) -> None:
        """Overflow and underflow give NaN far out, or hard by an end; elsewhere it is a fault."""
        if not self._nans.size:
            return
        edges = list(self.bulk(1e-14))
        (start, stop), nans = self.x[edges], self._nans
        # Whether the way to each end would hold no mass even at the density of the bulk's edge.
        gaps = np.array([start - self.low, self.high - stop])
        empty = self.y[edges] + np.log(gaps) < self.log_mass + math.log(1e-11)
        slack = np.where(empty, 0.0, stop - start)
        faults = nans[(nans >= start - slack[0]) & (nans <= stop + slack[1])]
        if faults.size:
            # An ordinary point makes a clearer example than one at the very edge.
            low, centre, high = self.quantiles([0.25, 0.5, 0.75])
            self.refuse(faults[np.argmin(abs(abs(faults - centre) - 2 * (high - low)))])

    def _refuse_nothing(self, example: float) -> NoReturn:
        if example in self._nans:
            self.refuse(example)
        raise ValueError(
            f"log_density is -inf at all {len(self.x):,} points tried in the support "
            f"({self.low:g}, {self.high:g}), so its mass cannot be located. Pass hint= with a "
            "point near each mode, or a narrower support."
        )

    def value_at(self, point: float) -> float:
        return float(self.function(np.array([[point]]))[0, 0])

    def refuse(self, point: float) -> NoReturn:
        """Explain a value of NaN or +inf."""
        value = self.value_at(point)
        advice = (
            "the integral must be finite, and there may be a pole only at an end"
            if value == np.inf
            else f"check support=({self.low:g}, {self.high:g}), and {NAN_ADVICE}"
        )
        self.function.refuse(np.array([point]), value, advice=advice)
