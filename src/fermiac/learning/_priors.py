"""Independent priors, as a density on a box.

A discrete parameter is its prior's quantile at a uniform number, so every sampler sees only real
*coordinates*. The other parameters are their own coordinates.
"""

from collections.abc import Mapping
from contextlib import suppress
from typing import Any

import numpy as np

from fermiac._arguments import Floats, Key
from fermiac._trace.blame import SlowPathReporter
from fermiac._trace.layout import Layout, named_parts
from fermiac._trace.mapping import PointFunction
from fermiac._trace.sources import StreamSource, drawing_from
from fermiac.distributions import Dirichlet, Multinomial
from fermiac.distributions._base import Family
from fermiac.distributions._joint import is_discrete, is_value, log_density, sampled
from fermiac.learning._recipe import refuse_unknown
from fermiac.learning._scipy_priors import traceable
from fermiac.mcmc._space import Space, Starts, entry_names

_MOST_VALUES = 10**6
# A draw is kept this far from zero and infinity, so that its square and reciprocal are floats.
_SMALLEST, _LARGEST = 1e-150, 1e150


def _quantiles(law: Any, levels: Any) -> Any:
    return law.icdf(levels) if hasattr(law, "icdf") else law.ppf(levels)


def _support(law: Any) -> tuple[Any, Any]:
    if hasattr(law, "support"):
        low, high = law.support()
        return low, high
    with suppress(AttributeError, NotImplementedError):
        return _quantiles(law, 0.0), _quantiles(law, 1.0)
    return -np.inf, np.inf


class _Discrete:
    """The values with any mass to speak of, and the levels that part them."""

    def __init__(self, label: str, law: Any):
        low, high = np.asarray(_quantiles(law, 1e-16)), np.asarray(_quantiles(law, 1 - 2e-16))
        if low.ndim or not high - low < _MOST_VALUES:
            raise ValueError(
                f"{label} is discrete, so it must be of one number with at most {_MOST_VALUES:,} "
                "likely values"
            )
        log_mass = law.logpmf if hasattr(law, "logpmf") else law.logpdf
        if abs(np.exp(log_mass(np.arange(int(low), int(high) + 1))).sum() - 1) > 1e-6:
            raise ValueError(
                f"{label} is discrete, so its values must be integers; let it choose an index "
                "into a table of the others"
            )
        self.low, self.levels = int(low), np.asarray(law.cdf(np.arange(int(low), int(high))), float)

    def value(self, level: Any) -> Any:
        return self.low + np.searchsorted(np.append(self.levels, 2.0), level, "right")

    def level(self, value: Any) -> float:
        """The middle of a value's levels; NaN if it has none."""
        edges, position = np.r_[0, self.levels, 1], value - self.low
        if np.ndim(position) or position not in range(len(edges) - 1):
            return np.nan
        low, high = edges[int(position) : int(position) + 2]
        return float((low + high) / 2) if low < high else np.nan


def _is_counted(law: Any, example: Any) -> bool:
    is_foreign = not isinstance(law, Family)
    return np.asarray(example).dtype.kind in "biu" or (is_foreign and is_discrete(law))


class Priors:
    """`layout` is that of the parameters, and `coordinates` the same with every field real."""

    def __init__(self, priors: Any, name: str = "priors"):
        self.laws, self.discrete = dict(named_parts(priors)), {}
        examples, self.bounds = {}, dict[Any, Any]()
        if not self.laws:
            raise ValueError(f"{name} is empty")
        for key, law in self.laws.items():
            label = name if key is None else f"{name}[{key!r}]"
            if isinstance(law, Mapping | list | tuple | type) or is_value(law):
                raise TypeError(
                    f"{label} must be a distribution, got {law!r}"
                    + "; a known value belongs in fixed" * (name == "priors")
                )
            if isinstance(law, Dirichlet | Multinomial) or "dirichlet" in type(law).__name__:
                raise ValueError(
                    f"{label} has entries with a fixed sum; give each a Gamma prior instead, and "
                    "divide by their sum in the model"
                )
            with drawing_from(StreamSource((0, 9))):
                example = sampled(law)
            if _is_counted(law, example):
                self.discrete[key] = _Discrete(label, law)
            examples[key] = 0 if key in self.discrete else np.zeros(np.shape(example))
            low, high = (0.0, 1.0) if key in self.discrete else _support(law)
            self.bounds[key] = tuple(np.broadcast_to(x, np.shape(example)) for x in (low, high))
        self.layout = Layout(examples.get(None, examples), "the parameters")
        self._densities = {k: traceable(x) for k, x in self.laws.items() if k not in self.discrete}
        self.coordinates = self.layout.copy().as_real()
        self.low, self.high = (
            np.concatenate([pair[side].ravel() for pair in self.bounds.values()], dtype=float)
            for side in (0, 1)
        )

    @property
    def code(self) -> tuple[Any, ...]:
        """The user's objects that `log_density` calls."""
        return tuple(self._densities.values())

    def log_density(self, point: Any) -> Any:
        """Of plain or traced coordinates within the box."""
        parts, total = named_parts(self.coordinates.unpack(point)), 0.0 * point[0]
        for key, law in self._densities.items():
            total = total + log_density(law, parts[key], f"the parameter {key!r}")
        # Next to a pole, a density may round to infinity.
        return np.where(total == np.inf, -np.inf, total)[()]

    def doubts(self, points: Floats) -> list[str]:
        """Of coordinates indexed (..., row), some of whose mass may be beyond a float's reach."""
        is_far = abs(points) > 1e-10 * _LARGEST
        for end in (self.low, self.high):
            is_far |= abs(points - end) < np.maximum(1e-12 * abs(end), 1e10 * _SMALLEST)
        for row in (self.layout.fields[key].start for key in self.discrete):
            is_far[..., row] |= points[..., row] < 1e-14
        shares = is_far.reshape(-1, self.layout.size).mean(0)
        return [
            f"{entry_names(self.layout)[shares.argmax()]} is often within rounding of the end of "
            "its prior, where mass is lost (give it a prior with more room there)"
        ] * bool(shares.max() > 0.002)

    def compiled(self, reporter: SlowPathReporter) -> PointFunction:
        """`log_density`, for many points at once."""
        examples = self.draw(2, (0, 0))
        layout = Layout(examples[0], "the parameters")
        return PointFunction(self.log_density, layout, examples, "the priors", reporter)

    def values(self, points: Any) -> Any:
        """The flat parameters at plain or traced coordinates, which are on the last axis."""
        if not self.discrete:
            return points
        values = np.copy(points)
        for key, table in self.discrete.items():
            row = self.layout.fields[key].start
            values[..., row] = table.value(points[..., row])
        return values

    def draw(self, count: int, key: Key) -> Floats:
        """Coordinates indexed (draw, row), strictly inside the box."""
        source, columns = StreamSource(key), []
        with drawing_from(source):
            for name, law in self.laws.items():
                if name in self.discrete:
                    draws = source.draw("uniform", (count,))
                elif isinstance(law, Family):
                    draws = law.sample((count, *law._batch))
                else:
                    draws = np.array([sampled(law) for _ in range(count)])
                columns.append(draws.reshape(count, -1))
        return self.inside(np.concatenate(columns, 1, dtype=float))

    def inside(self, points: Floats) -> Floats:
        low = np.maximum(np.nextafter(self.low + _SMALLEST, np.inf), -_LARGEST)
        high = np.minimum(np.nextafter(self.high - _SMALLEST, -np.inf), _LARGEST)
        return np.asarray(np.clip(points, low, high))

    def space(self, points: Floats) -> Space:
        """With a chain for each of some coordinates."""
        starts = Starts(self.coordinates.unpack(point) for point in points)
        return Space(starts, self.bounds.get(None, self.bounds), len(points))

    def locate(self, x0: Any, n_chains: int) -> Floats:
        """The coordinates of the user's start, or `Starts`, for each chain."""

        def located(point: Any) -> dict[Any, Any]:
            if not isinstance(point, Mapping):
                raise TypeError(
                    f"x0 must be a dict of parameters, or Starts of those; got {point!r}"
                )
            refuse_unknown("x0", point, self.laws, "priors")
            if missing := [name for name in self.laws if name not in point]:
                raise ValueError(f"x0 lacks {missing[0]!r}")
            found = {name: point[name] for name in self.laws}
            for name, table in self.discrete.items():
                if np.isnan(level := table.level(found[name])):
                    raise ValueError(f"x0 has {name} = {found[name]}, which its prior rules out")
                found[name] = level
            self.coordinates.pack(found, "x0")
            return found

        x0 = Starts(map(located, x0.points)) if isinstance(x0, Starts) else located(x0)
        space = Space(x0, self.bounds, n_chains)
        space.make_continuous(np.arange(space.size))
        return space.starts
