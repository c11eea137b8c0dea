"""The state of a chain: its structure, where it starts, its bounds, and its blocks."""

import math
from collections.abc import Hashable, Iterable, Mapping, Set
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from fermiac._arguments import Floats, Integers, as_real
from fermiac._runtime import require_memory
from fermiac._trace.layout import Layout, Widened, as_value, named_parts
from fermiac._trace.sources import Shape
from fermiac._trace.traced import DTYPES, Traced, kind_of, widest


def _is_ordered(items: Any) -> bool:
    return np.iterable(items) and not isinstance(items, str | bytes | Mapping | Set)


class Starts:
    """A starting point for each chain, to pass as `x0`. Scattered starts make R-hat a sharper test.

    Parameters
    ----------
    points : iterable
        One state for each chain, all of one structure.

    Attributes
    ----------
    points : list

    Examples
    --------
    >>> import fermiac as fm
    >>> starts = fm.mcmc.Starts([-5.0, -1.0, 1.0, 5.0])
    >>> fm.mcmc.nuts(lambda x: -x * x / 2, starts, 1000, rng=0).draws.shape
    (4, 1000)
    """

    def __init__(self, points: Iterable[Any]):
        if not _is_ordered(points):
            raise TypeError(f"points must be a list with a start for each chain, got {points!r}")
        self.points = list(points)

    def __repr__(self) -> str:
        return f"Starts({self.points!r})"


def entry_names(layout: Layout) -> list[str]:
    """Such as ``mu`` and ``theta[0]``. A state that is not a dict is called ``x``."""
    return [
        f"{'x' if name is None else name}{list(index) or ''}"
        for name, field in layout.fields.items()
        for index in np.ndindex(field.shape)
    ]


def real_rows(layout: Layout) -> NDArray[np.bool_]:
    """For each entry, whether it is a real number rather than an integer or a boolean."""
    fields = layout.fields.values()
    return np.repeat([f.kind == "f" for f in fields], [f.stop - f.start for f in fields])


def _end(label: str, end: Any, shape: Shape, default: float) -> Floats:
    given = np.array(end, object)
    values = as_real(label, np.where(np.equal(given, None), default, given).tolist())  # type: ignore[call-overload]
    try:
        return np.broadcast_to(values, shape).astype(float).reshape(-1)
    except ValueError:
        raise ValueError(
            f"{label} has an end of shape {values.shape}, for a value of shape {shape}"
        ) from None


def _ends(label: str, given: Any, shape: Shape) -> tuple[Floats, Floats]:
    """From (low, high), or for a vector from a list with such a pair for each entry."""
    if not _is_ordered(given):
        raise TypeError(f"{label} must be a pair (low, high), got {given!r}")
    items = list(given)
    are_pairs = shape == (len(items),) and all(np.iterable(x) and len(list(x)) == 2 for x in items)
    if are_pairs and len(items) == 2:
        tuples = [isinstance(each, tuple) for each in (given, *items)]
        if tuples not in ([False, True, True], [True, False, False]):
            raise ValueError(
                f"{label} could be read two ways: write ([low, low], [high, high]) or "
                "[(low, high), (low, high)]"
            )
        are_pairs = not tuples[0]
    if are_pairs:
        items = [list(side) for side in zip(*items, strict=True)]
    if len(items) != 2:
        raise ValueError(f"{label} must be a pair (low, high), got {given!r}")
    return _end(label, items[0], shape, -np.inf), _end(label, items[1], shape, np.inf)


class Space:
    """`starts` is indexed (chain, row), and `low` and `high` by row."""

    def __init__(self, x0: Any, bounds: Any, n_chains: int, label: str = "x0"):
        points = x0.points if isinstance(x0, Starts) else [x0]
        if isinstance(x0, Starts) and len(points) != n_chains:
            raise ValueError(f"{label} has {len(points)} starts, but n_chains is {n_chains}")
        self.label, self.layout = label, Layout(points[0], label)
        self.layout.label = "the state"
        require_memory(2 * n_chains * self.size, f"n_chains={n_chains:,} starts like {label}")
        self.starts = np.resize(self._pack(points), (n_chains, self.size))
        self.low, self.high = np.full(self.size, -np.inf), np.full(self.size, np.inf)
        if bounds is not None:
            self._bound(bounds)
        self._require(np.isfinite(self.starts), "be finite")
        self._require(
            (self.low <= self.starts) & (self.starts <= self.high), "be within its bounds"
        )

    @property
    def size(self) -> int:
        return self.layout.size

    def _pack(self, points: list[Any]) -> Floats:
        while True:
            try:
                return np.array([self.layout.pack(point, "Starts") for point in points], float)
            except Widened:
                pass

    def _bound(self, bounds: Any) -> None:
        fields = self.layout.fields
        if (None in fields) == isinstance(bounds, Mapping):
            form = "a pair (low, high)" if None in fields else "a dict of pairs (low, high)"
            raise TypeError(f"for this {self.label}, bounds must be {form}; got {bounds!r}")
        for name, given in named_parts(bounds).items():
            if name not in fields:
                raise ValueError(
                    f"bounds has the key {name!r}, but {self.label} has {list(fields)}"
                )
            if given is not None:
                label, field = "bounds" if name is None else f"bounds[{name!r}]", fields[name]
                rows = slice(field.start, field.stop)
                self.low[rows], self.high[rows] = _ends(label, given, field.shape)
        with np.errstate(all="ignore"):
            too_wide = (
                np.isfinite(self.low) & np.isfinite(self.high) & np.isinf(self.high - self.low)
            )
        if (wrong := ~(self.low < self.high) | too_wide).any():
            row = wrong.argmax()
            raise ValueError(
                f"bounds must have low below high, and a finite width or an end of None, but those "
                f"of {entry_names(self.layout)[row]} are ({self.low[row]}, {self.high[row]})"
            )

    def _require(self, holds: Any, rule: str) -> None:
        if not holds.all():
            chain, row = np.argwhere(~holds)[0]
            bounds = f" and its bounds are ({self.low[row]}, {self.high[row]})" * ("bound" in rule)
            raise ValueError(
                f"{self.label} must {rule}, but {entry_names(self.layout)[row]} is "
                f"{self.starts[chain, row]}{bounds}"
            )

    def make_continuous(self, rows: Integers) -> None:
        """Prepare some entries for a sampler on the unconstrained scale."""
        fields, inside = self.layout.fields, np.ones(self.starts.shape, bool)
        for name, field in fields.items():
            if ((field.start <= rows) & (rows < field.stop)).any():
                fields[name] = field._replace(kind="f")
        inside[:, rows] = ((self.low < self.starts) & (self.starts < self.high))[:, rows]
        self._require(inside, "be strictly inside its bounds")

    def require_exact_integers(self) -> None:
        """A chain holds its integers in floats."""
        is_exact = real_rows(self.layout) | (abs(self.starts) < 2**53)
        self._require(is_exact, "have no integer of 2**53 or more in size")

    def rounding_doubts(self, draws: Floats) -> list[str]:
        """How rounding in the bounds' transforms has harmed draws indexed (chain, draw, row)."""
        rows = np.flatnonzero(np.isfinite(self.low) | np.isfinite(self.high))
        values = draws[:, :: max(1, draws.shape[1] // 10_000), rows]
        low, high, doubts = self.low[rows], self.high[rows], []
        at_edge = (values <= np.nextafter(low, high)) | (values >= np.nextafter(high, low))
        if (piled := at_edge.sum((0, 1)) > 3 + 1e-4 * math.prod(values.shape[:2])).any():
            doubts.append(
                f"{entry_names(self.layout)[rows[piled.argmax()]]} is often within rounding of its "
                "bound, where mass is lost (sample its logarithm or logit yourself)"
            )
        with np.errstate(over="ignore"):
            nearest = np.minimum(values[0, 0] - low, high - values[0, 0])
            spread = np.ptp(values, (0, 1))
        if draws.shape[1] >= 4 and (coarse := spread < 1e-11 * nearest).any():
            doubts.append(
                f"the bounds of {entry_names(self.layout)[rows[coarse.argmax()]]} are so far from "
                "its draws that these are coarsely rounded (give None for no bound)"
            )
        return doubts

    def probes(self) -> list[Floats]:
        """The first start, and a point near it with no zeros or ties to hide a wrong trace."""
        start, real = self.starts[0], real_rows(self.layout)
        near = start + real * 0.03 * np.sin(np.arange(self.size) + 1) * np.where(start, start, 1.0)
        return [start, np.where((self.low < near) & (near < self.high), near, start)]


class _Part(NamedTuple):
    field: Any
    rows: Integers
    shape: Shape


class Block:
    """Some keys of a dict, some indices on an array's first axis, or with None the whole state.

    `argument` is the one that gave the key.
    """

    def __init__(self, space: Space, key: Any = None, argument: str = "the block"):
        self.space, fields = space, space.layout.fields
        keys = list(fields) if key is None else list(key) if isinstance(key, tuple) else [key]
        # Whether a function gives one value for it, and not one for each key.
        self.is_single = None in fields or not (key is None or isinstance(key, tuple))
        if key is None or None not in fields:
            if unknown := [k for k in keys if not (isinstance(k, Hashable) and k in fields)]:
                raise ValueError(
                    f"the state has no key {unknown[0]!r}, which {argument} names; "
                    f"it has {list(fields)}"
                )
            spans = {name: np.arange(fields[name].start, fields[name].stop) for name in keys}
            self.parts = {k: _Part(k, rows, fields[k].shape) for k, rows in spans.items()}
        else:
            shape = fields[None].shape
            are_integers = all(type(k) is int or isinstance(k, np.integer) for k in keys)
            if not (shape and are_integers and all(0 <= k < shape[0] for k in keys)):
                raise ValueError(
                    f"{argument} has {key!r}, which is not an index of a state of shape {shape}"
                )
            rows = np.arange(space.size).reshape(shape)[keys if isinstance(key, tuple) else key]
            self.parts = {key: _Part(None, np.ravel(rows), np.shape(rows))}
        if not keys or len(set(keys)) < len(keys):
            raise ValueError(
                f"in {argument}, a block of keys, or of indices on the first axis, must name at "
                f"least one, and each once; got {key!r}"
            )
        self.rows: Integers = np.concatenate([part.rows for part in self.parts.values()])

    def split(self, result: Any, origin: str, partly: bool = False) -> dict[Any, Any]:
        """What a function gave for each part. If `partly`, it may leave some out of a dict."""
        if result is None:
            raise TypeError(f"{origin} returned None, not a distribution or a value")
        if self.is_single and not isinstance(result, Mapping):
            return dict.fromkeys(self.parts, result)
        if type(result) is tuple and len(result) == len(self.parts):
            return dict(zip(self.parts, result, strict=True))
        keys = set(result) if isinstance(result, Mapping) else set()
        if not (keys and (keys <= set(self.parts) if partly else keys == set(self.parts))):
            wanted = "no dict" if None in self.parts else f"a dict with the keys {list(self.parts)}"
            got = f"the keys {list(result)}" if keys else f"a {type(result).__name__}"
            raise ValueError(f"{origin} must return {wanted}, but it returned {got}")
        return dict(result)

    def pack(self, values: Mapping[Any, Any], origin: str) -> Any:
        """A flat vector from a value for each part, widening the state's types to fit."""
        fields, arrays = self.space.layout.fields, []
        for key, (name, _, shape) in self.parts.items():
            array = as_value(f"what {origin} returned", values[key])
            if array.shape != shape and not array.size == math.prod(shape) == 1:
                what = "the state" if key is None else f"the state's {key!r}"
                raise ValueError(f"{what} has shape {shape}, but {origin} gave shape {array.shape}")
            kind = widest(fields[name].kind, kind_of(array.dtype))
            if kind != fields[name].kind:
                fields[name] = fields[name]._replace(kind=kind)
                raise Widened
            arrays.append(array.flatten())
        return np.concatenate(arrays)

    def unpack(self, flat: Any) -> dict[Any, Any]:
        """A value for each part, from a plain or traced vector of the block's entries."""
        values, start = {}, 0
        for key, (name, rows, shape) in self.parts.items():
            piece = flat[start : (start := start + len(rows))].reshape(shape)
            kind = self.space.layout.fields[name].kind
            is_traced = isinstance(piece, Traced)
            values[key] = (
                piece.like(piece.node, kind=kind) if is_traced else piece.astype(DTYPES[kind])[()]
            )
        return values
