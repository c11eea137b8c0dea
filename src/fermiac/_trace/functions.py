"""NumPy's functions, other than ufuncs and linear algebra, on traced values."""

import inspect
from collections.abc import Callable
from functools import partial
from itertools import accumulate
from typing import Any, TypeVar

import numpy as np

from fermiac._trace.recorder import Recorder
from fermiac._trace.traced import (
    DTYPES,
    HANDLERS,
    Traced,
    elementwise,
    lift,
    lift_if_traced,
    widest,
)
from fermiac._trace.ufuncs import reduce, store

Handler = TypeVar("Handler", bound=Callable[..., Any])
_LONGEST_SORTED = 100


def handles(*functions: Any) -> Callable[[Handler], Handler]:
    """Register how to trace functions. A handler takes the recorder, then their arguments."""

    def register(handler: Handler) -> Handler:
        HANDLERS.update(dict.fromkeys(functions, handler))
        return handler

    return register


def map_traced(function: Callable[[Traced], Any], value: Any) -> Any:
    """Replace the traced values in nested lists, tuples and dicts."""
    if isinstance(value, Traced):
        return function(value)
    if type(value) in (list, tuple):
        return type(value)(map_traced(function, item) for item in value)
    if type(value) is dict:
        return {key: map_traced(function, item) for key, item in value.items()}
    return value


def _accepts(handler: Callable[..., Any], *args: Any, **options: Any) -> bool:
    try:
        inspect.signature(handler).bind(*args, **options)
    except TypeError:
        return False
    return True


def apply_function(
    recorder: Recorder, function: Any, args: tuple[Any, ...], options: dict[str, Any]
) -> Any:
    handler = HANDLERS.get(function)
    if handler is not None:
        if options.get("out") is not None:
            target = options.pop("out")
            return store(recorder, apply_function(recorder, function, args, options), target)
        try:
            return handler(recorder, *args, **options)
        except TypeError:
            if _accepts(handler, recorder, *args, **options):
                raise
    # NumPy itself can still do it if no argument differs between particles.
    reason = f"{'this use of ' if handler else ''}np.{function.__name__} is not traced"
    args, options = map_traced(lambda value: value.concrete(reason), (args, options))
    return function(*args, **options)


HANDLERS["function"] = apply_function


def _rearrange(function: Any, recorder: Recorder, array: Any, *args: Any, **options: Any) -> Any:
    args, options = map_traced(Traced.concrete, (args, options))
    return lift(recorder, array).rearranged(lambda places: function(places, *args, **options))


def _assemble(function: Any, recorder: Recorder, arrays: Any, *args: Any, **options: Any) -> Any:
    """Join arrays as `function` joins their positions, where position 0 holds a zero."""
    if options.keys() - {"axis", "k"}:
        recorder.escape(f"this use of np.{function.__name__} is not traced")
    values = [lift(recorder, array) for array in arrays]
    ends = np.cumsum([1] + [value.size for value in values])
    places = [np.arange(*ends[k : k + 2]).reshape(value.shape) for k, value in enumerate(values)]
    index, graph = function(places, *args, **options), recorder.graph
    node = graph.take(graph.concatenate([graph.constant(0), *(v.node for v in values)]), index)
    return Traced(recorder, node, index.shape, widest(*(value.kind for value in values)))


def _pad_with_zeros(function: Any, recorder: Recorder, array: Any, k: int = 0) -> Any:
    return _assemble(lambda places: function(places[0], k), recorder, [array])


def _on_objects(function: Any, recorder: Recorder, *args: Any, **options: Any) -> Any:
    """Let NumPy do the arithmetic entry by entry."""

    def as_objects(value: Traced) -> Any:
        return value.astype(int if value.kind == "b" else value.dtype).objects()

    args, options = map_traced(as_objects, (args, options))
    return lift(recorder, function(*args, **options))


def _reduce(
    ufunc: np.ufunc, recorder: Recorder, a: Any, axis: Any = None, *, keepdims: bool = False
) -> Any:
    return reduce(ufunc, lift(recorder, a), axis, keepdims)


def _register(handler: Callable[..., Any], names: str) -> None:
    for name in names.split():
        HANDLERS[getattr(np, name)] = partial(handler, getattr(np, name))


_register(_rearrange, "reshape ravel transpose squeeze expand_dims swapaxes moveaxis broadcast_to")
_register(_rearrange, "flip fliplr flipud roll tile repeat delete diagonal matrix_transpose")
_register(_assemble, "concatenate stack vstack hstack column_stack")
_register(_pad_with_zeros, "diag tril triu")
_register(_on_objects, "cumprod cross polyval kron tensordot einsum average convolve")
for _function, _ufunc in {
    np.sum: np.add, np.prod: np.multiply, np.any: np.logical_or, np.all: np.logical_and,
    np.max: np.maximum, np.amax: np.maximum, np.min: np.minimum, np.amin: np.minimum,
}.items():  # fmt: skip
    HANDLERS[_function] = partial(_reduce, _ufunc)

HANDLERS.update(
    {
        np.shape: lambda recorder, a: a.shape,
        np.ndim: lambda recorder, a: a.ndim,
        np.size: lambda recorder, a, axis=None: a.size if axis is None else a.shape[axis],
        np.copy: lambda recorder, a: a.like(a.node),
        np.real: lambda recorder, a: a,
        np.astype: lambda recorder, a, dtype: a.astype(dtype),
        np.atleast_1d: lambda recorder, a: a.rearranged(np.atleast_1d),
        np.atleast_2d: lambda recorder, a: a.rearranged(np.atleast_2d),
        np.count_nonzero: lambda recorder, a, axis=None: np.sum(a != 0, axis),
        np.trace: lambda recorder, a: np.sum(np.diagonal(a), -1),
        np.zeros_like: lambda recorder, a, dtype=None, shape=None: _full(a, 0, dtype, shape),
        np.empty_like: lambda recorder, a, dtype=None, shape=None: _full(a, 0, dtype, shape),
        np.ones_like: lambda recorder, a, dtype=None, shape=None: _full(a, 1, dtype, shape),
        np.full_like: lambda recorder, a, value, dtype=None: _full(a, value, dtype, None),
    }
)


def _full(model: Traced, value: Any, dtype: Any, shape: Any) -> Traced:
    filler = lift(model.recorder, value).astype(model.dtype if dtype is None else dtype)
    shape = model.shape if shape is None else shape
    return filler.rearranged(lambda places: np.broadcast_to(places, shape).copy())


@handles(np.append)
def _append(recorder: Recorder, arr: Any, values: Any, axis: int | None = None) -> Any:
    return _assemble(np.concatenate, recorder, [arr, values], axis)


@handles(np.block)
def _block(recorder: Recorder, arrays: Any) -> Any:
    return lift(recorder, np.block(map_traced(Traced.objects, arrays)))


@handles(np.split)
def _split(recorder: Recorder, ary: Any, sections: Any, axis: int = 0) -> Any:
    count = len(np.split(np.empty(ary.shape), sections, axis))
    return [ary.rearranged(lambda a, k=k: np.split(a, sections, axis)[k]) for k in range(count)]


@handles(np.take)
def _take(recorder: Recorder, a: Any, indices: Any, axis: int | None = None) -> Any:
    array = lift(recorder, a)
    if axis is None:
        return array.flatten()[indices].copy()
    return array[(slice(None),) * (axis % array.ndim) + (indices,)].copy()


@handles(np.cumsum)
def _cumsum(recorder: Recorder, a: Any, axis: int | None = None) -> Any:
    a = lift(recorder, a)
    a = a.astype(DTYPES[widest(a.kind, "i")])
    a, axis = (a.flatten(), 0) if axis is None else (a, axis)
    if a.size == 0:
        return a
    if recorder.graph.alone and a.ndim == 1:
        return a.like(recorder.graph.linear("cumsum", a.size, a.node))
    sums: Any = lift(recorder, list(accumulate(np.moveaxis(a, axis, 0))))
    return np.moveaxis(sums, 0, axis).copy()


@handles(np.diff)
def _diff(
    recorder: Recorder, a: Any, n: int = 1, axis: int = -1, prepend: Any = None, append: Any = None
) -> Any:
    a = np.moveaxis(lift_if_traced(a), axis, 0)
    before, after = (
        [np.moveaxis(end, axis, 0) if np.ndim(end) else np.broadcast_to(end, (1, *a.shape[1:]))]
        if end is not None
        else []
        for end in map(lift_if_traced, (prepend, append))
    )
    a = np.concatenate([*before, a, *after])
    for _ in range(n):
        a = a[1:] != a[:-1] if a.kind == "b" else a[1:] - a[:-1]
    return np.moveaxis(a, 0, axis).copy()


@handles(np.bincount)
def _bincount(recorder: Recorder, x: Any, weights: Any = None, minlength: int = 0) -> Any:
    """The length must not depend on the point, so an index from `minlength` on is a fault."""
    index = lift(recorder, x)
    values = lift(recorder, np.ones(index.shape, int) if weights is None else weights)
    if index.node.op == "constant":
        minlength = len(np.bincount(index.concrete(), minlength=minlength))
    if not (minlength and index.size and index.kind != "f" and index.shape == (values.size,)):
        recorder.escape("np.bincount is traced only for a vector of integers below minlength")
    recorder.forbid(elementwise(recorder, "outside", "b", index, 0, minlength - 1).node)
    kind = "i" if weights is None else "f"
    if recorder.graph.alone:
        node = recorder.graph.linear("scatter", minlength, values.node, index.node)
        return index.like(node, (minlength,), kind)
    chosen = np.where(index[:, None] == np.arange(minlength), values[:, None], 0)
    return np.sum(chosen, 0).astype(DTYPES[kind])


@handles(np.where)
def _where(recorder: Recorder, condition: Any, x: Any, y: Any) -> Any:
    x, y = lift(recorder, x), lift(recorder, y)
    return elementwise(recorder, "where", widest(x.kind, y.kind), condition, x, y)


@handles(np.select)
def _select(recorder: Recorder, condlist: Any, choicelist: Any, default: Any = 0) -> Any:
    for condition, choice in reversed(list(zip(condlist, choicelist, strict=True))):
        default = _where(recorder, condition, choice, default)
    return default


@handles(np.choose)
def _choose(recorder: Recorder, a: Any, choices: Any) -> Any:
    index = lift(recorder, a)
    recorder.forbid(elementwise(recorder, "outside", "b", index, 0, len(choices) - 1).node)
    return _select(recorder, [index == k for k in range(len(choices))], choices, False)


@handles(np.clip)
def _clip(
    recorder: Recorder, a: Any, a_min: Any = None, a_max: Any = None, *, min: Any = None,
    max: Any = None,
) -> Any:  # fmt: skip
    result = lift(recorder, a).copy()
    for bound, limit in (
        (a_min, np.maximum),
        (min, np.maximum),
        (a_max, np.minimum),
        (max, np.minimum),
    ):
        result = result if bound is None else limit(result, bound)
    return result


@handles(np.round, np.around)
def _round(recorder: Recorder, a: Any, decimals: int = 0) -> Any:
    if decimals >= 0 and a.kind != "f":
        return a.copy()
    factor = 10.0 ** abs(decimals)
    result = np.rint(a * factor) / factor if decimals >= 0 else np.rint(a / factor) * factor
    return result.astype(a.dtype)


@handles(np.nan_to_num)
def _nan_to_num(recorder: Recorder, x: Any, *, nan: float = 0.0) -> Any:
    largest = np.finfo(float).max
    return np.where(x != x, nan, np.clip(x, -largest, largest)).astype(x.dtype)


@handles(np.nansum)
def _nansum(recorder: Recorder, a: Any, axis: Any = None, *, keepdims: bool = False) -> Any:
    return np.sum(np.where(a != a, 0, a), axis, keepdims=keepdims)


@handles(np.sort)
def _sort(recorder: Recorder, a: Any, axis: int | None = -1) -> Any:
    """Rounds of swaps between neighbours, which put NaN last."""
    a, axis = (a.flatten(), 0) if axis is None else (a, axis)
    a = np.moveaxis(a, axis, 0).copy()
    if len(a) > _LONGEST_SORTED:
        a = lift(recorder, np.sort(a.concrete(f"it sorts over {_LONGEST_SORTED} values"), 0))
    for turn in range(len(a) if 1 < len(a) <= _LONGEST_SORTED else 0):
        left, right = a[turn % 2 : -1 : 2], a[turn % 2 + 1 :: 2]
        if len(left):
            swap = (right < left) | (left != left)
            left[:], right[:] = np.where(swap, right, left), np.where(swap, left, right)
    return np.moveaxis(a, 0, axis).copy()


@handles(np.mean)
def _mean(recorder: Recorder, a: Any, axis: Any = None, *, keepdims: bool = False) -> Any:
    total = np.sum(a, axis, keepdims=keepdims)
    return total / (a.size // total.size)


@handles(np.var)
def _var(recorder: Recorder, a: Any, axis: Any = None, *, ddof: int = 0) -> Any:
    total = np.sum((a - np.mean(a, axis, keepdims=True)) ** 2, axis)
    return total / (a.size // total.size - ddof)


@handles(np.std)
def _std(recorder: Recorder, a: Any, axis: Any = None, *, ddof: int = 0) -> Any:
    return np.sqrt(_var(recorder, a, axis, ddof=ddof))


def _position_of(extreme: Callable[[Any], Any], recorder: Recorder, a: Any) -> Any:
    flat = a.flatten()
    return np.min(np.where((flat == extreme(flat)) | (flat != flat), np.arange(a.size), a.size))


HANDLERS[np.argmax] = partial(_position_of, np.max)
HANDLERS[np.argmin] = partial(_position_of, np.min)


@handles(np.searchsorted)
def _searchsorted(recorder: Recorder, a: Any, v: Any, side: str = "left") -> Any:
    table: Any = lift(recorder, a)
    values: Any = lift(recorder, v)
    if table.ndim != 1 or side not in ("left", "right"):
        raise ValueError("searchsorted needs a vector, and side='left' or 'right'")
    if table.size <= 8 or table.node.op != "constant":
        column = values.reshape((*values.shape, 1))
        return np.sum(~(column < table) if side == "right" else ~(column <= table), -1)
    if side == "left":
        table = lift(recorder, np.nextafter(table.concrete().astype(float), np.inf))
    return values.like(recorder.graph.search(table.node, values.node), kind="i")


@handles(np.digitize)
def _digitize(recorder: Recorder, x: Any, bins: Any, right: bool = False) -> Any:
    edges = lift(recorder, bins).concrete()
    if np.any(edges[1:] < edges[:-1]):
        recorder.escape("np.digitize is traced only for increasing bins")
    return _searchsorted(recorder, edges, x, "left" if right else "right")


@handles(np.interp)
def _interp(
    recorder: Recorder, x: Any, xp: Any, fp: Any, left: Any = None, right: Any = None,
    period: Any = None,
) -> Any:  # fmt: skip
    x, xp, fp = (lift(recorder, value).astype(float) for value in (x, xp, fp))
    if xp.ndim != 1 or xp.shape != fp.shape or not xp.size:
        raise ValueError("xp and fp must be non-empty vectors of the same length")
    if period is not None:
        x, knots = x % abs(period), xp.concrete() % abs(period)
        order = np.argsort(knots)[np.r_[-1, : xp.size, 0]]
        shifts = np.r_[-1, np.zeros(xp.size), 1] * abs(period)
        xp, fp = lift(recorder, knots[order] + shifts), fp[order]
    slopes: Any = np.append((fp[1:] - fp[:-1]) / (xp[1:] - xp[:-1]), 0.0)
    interval = np.maximum(_searchsorted(recorder, xp, x, "right") - 1, 0)
    start, level, slope = (
        x.like(recorder.graph.lookup(table.node, interval.node)) for table in (xp, fp, slopes)
    )
    result = np.where(x == start, level, slope * (x - start) + level)
    result = np.where(x < xp[0], fp[0] if left is None else left, result)
    return np.where(x > xp[-1], fp[-1] if right is None else right, result)
