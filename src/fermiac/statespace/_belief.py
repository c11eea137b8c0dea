"""One particle's Kalman filter, in NumPy, so that a tape runs it across all the particles.

An observation's entries are made independent and taken in one at a time, each by Joseph's form
of the update, and only the lower triangle of a covariance is computed. So the covariance stays
symmetric, and a vague prior does not cancel away what the data say.

A small state is traced entry by entry, which lets the zeros and ones of its matrices cost nothing.
The steps that are dense even so go to the kernels of _core/kernels/beliefs.pxi.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from fermiac._arguments import Floats
from fermiac._core.kernels.dispatch import KALMAN_STATES
from fermiac._trace.graph import Compound
from fermiac._trace.linalg import SINGULAR_PIVOT, semidefinite_cholesky
from fermiac._trace.sources import ambient_source
from fermiac._trace.traced import Traced, lift, lift_if_traced
from fermiac.distributions._formulas import LOG_ROOT_TWO_PI
from fermiac.statespace._linear import Map
from fermiac.statespace._linear_view import packed_entries, unpacked

# Tracing entry by entry takes time as the cube of this.
LARGEST_UNROLLED = KALMAN_STATES


class _Entry:
    """A traced number, in an object array whose constants are floats."""

    __slots__ = ("value",)

    def __init__(self, value: Traced):
        self.value = value

    def _apply(self, op: str, other: Any) -> Any:
        if isinstance(other, np.ndarray):
            return NotImplemented
        operand = other.value.node if isinstance(other, _Entry) else float(other)
        value = self.value
        return _Entry(value.like(value.recorder.graph.apply(op, value.node, operand), kind="f"))

    def __add__(self, other: Any) -> Any:
        return self if _is_zero(other) else self._apply("add", other)

    def __mul__(self, other: Any) -> Any:
        return 0.0 if _is_zero(other) else self._apply("multiply", other)

    def __sub__(self, other: Any) -> Any:
        return self if _is_zero(other) else self._apply("subtract", other)

    def __rsub__(self, other: Any) -> Any:
        return self * -1.0 + other

    __radd__, __rmul__ = __add__, __mul__


def _is_zero(x: Any) -> bool:
    return type(x) in (float, np.float64) and x == 0


def _unwrapped(x: Any) -> Any:
    return x.value if isinstance(x, _Entry) else x


def _entry(x: Traced) -> Any:
    return _Entry(x) if x.node.scalar is None else x.node.scalar


def dense(x: Any) -> Any:
    """One traced value or one real array, from any of the forms used here."""
    if type(x) is not np.ndarray or x.dtype != object:
        return np.float64(x) if type(x) is float else _unwrapped(x)
    flat = lift_if_traced([_unwrapped(entry) for entry in x.flat])
    return (flat if isinstance(flat, Traced) else np.array(flat, float)).reshape(x.shape)


def _is_positive(x: Any) -> bool:
    return isinstance(x, float) and not isinstance(x, Traced) and x > 0


def _mirrored(matrix: Any) -> Any:
    index = np.arange(len(matrix))
    return matrix[np.maximum.outer(index, index), np.minimum.outer(index, index)]


class Belief(NamedTuple):
    """A normal distribution of the linear state. Make one by `of`.

    One that is not `kept` serves only to score an observation.
    """

    mean: Any
    cov: Any
    unrolled: bool
    kept: bool = True

    @classmethod
    def of(cls, mean: Any, cov: Any) -> "Belief":
        blank = cls(None, None, len(mean) <= LARGEST_UNROLLED)
        return cls(blank._own(mean), blank._own(cov), blank.unrolled)

    def _own(self, x: Any) -> Any:
        """A value in the form that this belief computes with."""
        if not (self.unrolled and isinstance(x, Traced)):
            return x if isinstance(x, Traced) else np.asarray(x, float)[()]
        return np.frompyfunc(_entry, 1, 1)(x.objects()) if x.shape else _entry(x)

    @classmethod
    def of_rows(cls, rows: Any) -> "Belief":
        n = math.isqrt(2 * len(rows) + 2) - 1
        return cls.of(rows[:n], unpacked(rows[n:], n))

    def rows(self) -> Any:
        """The mean and the covariance's stored entries, in one vector."""
        return dense(np.concatenate([self.mean, self.cov[packed_entries(len(self.mean))]]))

    def _suits_kernels(self, matrix: Any, least_share: float) -> bool:
        """Whether most of a small covariance is traced, and enough of a matrix costs products.

        A kernel computes every entry, where a sparse score needs few.
        """
        if not (self.unrolled and len(self.mean) > 1):
            return False
        share = np.mean([entry not in (0, 1) for row in matrix for entry in row])
        if share < (least_share if self.kept else 2 / 3):
            return False
        traced = [entry.value for entry in self.cov.flat if isinstance(entry, _Entry)]
        return 2 * len(traced) > self.cov.size and not traced[0].recorder.graph.alone

    def _by_kernel(self, name: str, compound: Compound, extra_rows: int, *operands: Any) -> Any:
        rows = self.rows()
        args = tuple(lift(rows.recorder, each).node for each in (rows, *operands))
        size = rows.size + extra_rows
        return rows.like(rows.recorder.graph.node(name, args, size, compound), (size,))

    def mapped(self, law: Map) -> "Belief":
        """The distribution of what a law gives."""
        matrix, noise, offset = map(self._own, law[:3])
        if matrix.shape == self.cov.shape and self._suits_kernels(matrix, 1 / 3):
            added = Belief(np.broadcast_to(offset, len(matrix)), noise, True).rows()
            compound = Compound(_predicted, 0.12 * len(matrix))
            rows = self._by_kernel("kalman_predict", compound, 0, dense(matrix), added)
            return self.of_rows(rows)._replace(kept=self.kept)
        cov = _mirrored(matrix @ self.cov @ matrix.T + noise)
        return self._replace(mean=matrix @ self.mean + offset, cov=cov)

    def draw(self) -> Any:
        source = ambient_source()
        assert source is not None
        factor, _ = semidefinite_cholesky(dense(self.cov))
        return factor @ source.draw("normal", (len(self.mean),)) + dense(self.mean)

    def _independent(self, law: Map, value: Any) -> list[tuple[Any, Any, Any]]:
        """Each (row, value, variance) of an equivalent observation with diagonal noise."""
        matrix, noise, offset = map(self._own, law[:3])
        rows, values, rest = list(matrix), list(self._own(value) - offset), list(noise)
        variances = []
        for k in range(len(rows)):
            variance = dense(rest[k][k])
            if not law.definite:
                variance = np.where(variance > SINGULAR_PIVOT * dense(noise[k, k]), variance, 0.0)
            variances.append(self._own(variance))
            inverse = self._own(np.where(variance > 0, -1.0 / variance, 0.0))
            for i in range(k + 1, len(rows)):
                if not _is_zero(rest[i][k]):
                    factor = rest[i][k] * inverse
                    for each in (rows, values, rest):
                        each[i] = each[k] * factor + each[i]
        return list(zip(rows, values, variances, strict=True))

    def given(self, law: Map, value: Any) -> tuple["Belief", Any]:
        """The belief after seeing a value, and the value's log-density: +inf if it has none."""
        readings = self._independent(law, value)
        noisy = [law.definite or _is_positive(noise) for _, _, noise in readings]
        if not (all(noisy) and self._suits_kernels([row for row, _, _ in readings], 0)):
            return self._given_each(readings, noisy)
        belief, totals = self, []
        for start in range(0, len(readings), KALMAN_STATES):
            some = [[*row, *rest] for row, *rest in readings[start : start + KALMAN_STATES]]
            compound = Compound(_updated, 0.3 * len(some))
            rows = belief._by_kernel("kalman_update", compound, 1, dense(np.array(some, object)))
            belief = self.of_rows(rows[:-1])
            totals.append(rows[-1])
        return belief, sum(totals[1:], totals[0])

    def _given_each(self, readings: Any, noisy_ones: list[bool]) -> tuple["Belief", Any]:
        mean, cov = self.mean, self.cov
        diagonal = np.arange(len(mean)), np.arange(len(mean))
        scales, total = cov[diagonal], -len(readings) * LOG_ROOT_TWO_PI
        singular: Any = np.False_
        for (row, entry, noise), noisy in zip(readings, noisy_ones, strict=True):
            towards = cov @ row
            spread = np.maximum(dense(row @ towards), 0.0) + dense(noise)
            inverse = -1.0 / spread
            if not noisy:
                usable = (dense(noise) > 0) | (
                    spread > SINGULAR_PIVOT * dense((row * row) @ scales)
                )
                inverse, singular = np.where(usable, inverse, 0.0), singular | ~usable
            # Both are negated, since a tape has an instruction for a * b + c.
            gain, miss = towards * self._own(inverse), row @ mean - entry
            before, mean = cov[diagonal], gain * miss + mean
            cov = _mirrored(gain[:, None] * towards[None] + cov)
            cov = _mirrored((gain * noise + cov @ row)[:, None] * gain[None] + cov)
            if not noisy:
                # What an exact observation leaves of a variance is rounding, which must not grow.
                spreads = np.sqrt(abs(dense(before)))
                retained = abs(dense(gain[:, None] * row[None] + np.eye(len(mean))))
                left = dense(cov[diagonal]) > SINGULAR_PIVOT * spreads * (retained @ spreads)
                kept = self._own((left | (dense(noise) > 0)).astype(float))
                cov = _mirrored(cov * kept[:, None] * kept[None])
            total = (dense(miss * miss) * inverse - np.log(spread)) * 0.5 + total
        return self._replace(mean=mean, cov=cov), np.where(singular, np.inf, total)[()]


def _predicted(rows: Floats, matrix: Floats, added: Floats) -> Any:
    offset, noise, *_ = Belief.of_rows(added)
    law = Map(matrix.reshape(noise.shape), noise, offset, False, False)
    return Belief.of_rows(rows).mapped(law).rows()


def _updated(rows: Floats, readings: Floats) -> Any:
    belief = Belief.of_rows(rows)
    each = [(row[:-2], *row[-2:]) for row in readings.reshape(-1, len(belief.mean) + 2)]
    belief, total = belief._given_each(each, [True] * len(each))
    return np.append(belief.rows(), total)


def without_gaps(law: Map, value: Any) -> tuple[Map, Any, Any]:
    """Make each missing entry a unit normal seen at its mean, and say what density that costs."""
    seen = value == value
    matrix, offset = np.where(seen[:, None], law.matrix, 0.0), np.where(seen, law.offset, 0.0)
    cov = np.where(seen[:, None] & seen[None], law.cov, np.eye(len(value)))
    law = law._replace(matrix=matrix, cov=cov, offset=offset)
    return law, np.where(seen, value, 0.0), np.sum(~seen) * LOG_ROOT_TWO_PI
