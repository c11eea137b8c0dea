"""Ufuncs on traced values: an instruction, a short formula, or a call a batch at a time."""

import math
import sys
from collections.abc import Callable
from functools import cache
from typing import Any

import numpy as np
from numpy.lib.array_utils import normalize_axis_tuple

from fermiac._arguments import Floats
from fermiac._trace.graph import Callback
from fermiac._trace.operations import OPERATIONS
from fermiac._trace.recorder import Recorder
from fermiac._trace.traced import (
    DTYPES,
    HANDLERS,
    Traced,
    broadcast_node,
    elementwise,
    kind_of,
    lift,
)

# The ufuncs whose order of reduction does not matter.
_ASSOCIATIVE = {
    "add": "add", "multiply": "multiply", "maximum": "maximum", "minimum": "minimum",
    "logaddexp": "logaddexp", "hypot": "hypot", "logical_or": "maximum", "logical_and": "minimum",
}  # fmt: skip


def _power(base: Any, exponent: Any) -> Any:
    """Small whole and half powers are products and roots."""
    value = exponent.node.scalar if not exponent.shape else None
    if value == 0.5:
        return np.sqrt(base)
    if value not in (-2, -1, 1, 2, 3, 4):
        result = elementwise(base.recorder, "power", "f", base, exponent)
        return result if "f" in (base.kind, exponent.kind) else np.rint(result)
    if value < 0:
        return 1.0 / base if value == -1 else (1.0 / base) ** 2
    return base if value == 1 else base ** (value // 2) * base ** (value - value // 2)


def _whole_division(name: str) -> Callable[[Any, Any], Any]:
    def divide(a: Any, b: Any) -> Any:
        result = elementwise(a.recorder, name, "f", a, b)
        return result if "f" in (a.kind, b.kind) else np.where(b == 0, 0, result)

    return divide


def _truth(x: Any) -> Any:
    return x.astype(bool)


_FORMULAS: dict[str, Callable[..., Any]] = {
    "power": _power,
    "float_power": lambda a, b: a.astype(float) ** b,
    "remainder": _whole_division("remainder"),
    "floor_divide": _whole_division("floor_divide"),
    "divmod": lambda a, b: (a // b, a % b),
    "fmod": lambda a, b: np.copysign(abs(a) % abs(b), a),
    "negative": lambda x: x * -1.0 if x.kind == "f" else 0 - x,
    "positive": lambda x: x,
    "conjugate": lambda x: x,
    "fabs": abs,
    "square": lambda x: x * x,
    "exp2": lambda x: 2.0**x,
    "greater": lambda a, b: b < a,
    "greater_equal": lambda a, b: b <= a,
    "logical_and": lambda a, b: _truth(a) * _truth(b),
    "logical_or": lambda a, b: np.maximum(_truth(a), _truth(b)),
    "logical_xor": lambda a, b: _truth(a) != _truth(b),
    "logical_not": lambda x: x == 0,
    "isnan": lambda x: x != x,
    "isinf": lambda x: abs(x) == np.inf,
    "isfinite": lambda x: abs(x) < np.inf,
    "signbit": lambda x: np.copysign(1.0, x) < 0,
    "fmax": lambda a, b: np.where((a < b) | (a != a), b, a),
    "fmin": lambda a, b: np.where((b < a) | (a != a), b, a),
    "heaviside": lambda x, at_zero: np.where(x == 0, at_zero, np.maximum(np.sign(x), 0.0)),
    "clip": lambda x, low, high: np.minimum(np.maximum(x, low), high),
    "deg2rad": lambda x: x * (math.pi / 180),
    "radians": lambda x: x * (math.pi / 180),
    "rad2deg": lambda x: x * (180 / math.pi),
    "degrees": lambda x: x * (180 / math.pi),
    "log_expit": lambda x: -np.logaddexp(0.0, -x),
    "xlogy": lambda x, y: np.where((x == 0) & (y == y), 0.0, x * np.log(y)),
    "xlog1py": lambda x, y: np.where((x == 0) & (y == y), 0.0, x * np.log1p(y)),
    "logit": lambda p: np.where(
        abs(p - 0.5) < 0.2, np.log1p((2 * p - 1) / (1 - p)), np.log(p / (1 - p))
    ),
}
_ON_BOOLEANS = {
    "bitwise_and": "logical_and", "bitwise_or": "logical_or", "bitwise_xor": "logical_xor",
    "invert": "logical_not", "add": "logical_or",
}  # fmt: skip


def known_name(ufunc: np.ufunc) -> str:
    """The name of one of NumPy's or SciPy's ufuncs; empty for a namesake from elsewhere."""
    name = ufunc.__name__
    homes = (np, sys.modules.get("numpy._core.umath"), sys.modules.get("scipy.special"))
    return name if any(getattr(home, name, None) is ufunc for home in homes) else ""


@cache
def _result_kinds(ufunc: np.ufunc, kinds: tuple[str, ...]) -> tuple[str, ...]:
    given = (*(DTYPES[kind] for kind in kinds), *[None] * ufunc.nout)
    results = ufunc.resolve_dtypes(given)[ufunc.nin :]
    # Ufuncs made by `frompyfunc` give objects.
    return tuple("f" if dtype.kind == "O" else kind_of(dtype) for dtype in results)


def _call_in_batches(ufunc: np.ufunc, values: list[Traced], kinds: tuple[str, ...]) -> Any:
    recorder = values[0].recorder
    shape = np.broadcast_shapes(*(value.shape for value in values))
    dtypes, size = [value.dtype for value in values], math.prod(shape)

    def batch(arrays: list[Floats]) -> Any:
        with np.errstate(all="ignore"):
            results = ufunc(*map(np.ndarray.astype, arrays, dtypes))
        return np.concatenate(results) if ufunc.nout > 1 else results

    args = tuple(broadcast_node(value, shape) for value in values)
    callback = Callback(batch, f"{ufunc.__name__}, a batch at a time", elementwise=ufunc.nout == 1)
    if any(arg.op != "constant" for arg in args):
        node = recorder.graph.node("call", args, size * ufunc.nout, callback)
    else:
        node = recorder.graph.constant(batch([arg.detail for arg in args]))
    results = [
        Traced(recorder, recorder.graph.take(node, np.arange(size) + k * size), shape, kind)
        for k, kind in enumerate(kinds)
    ]
    return tuple(results) if ufunc.nout > 1 else results[0]


def _call(recorder: Recorder, ufunc: np.ufunc, operands: tuple[Any, ...]) -> Any:
    if ufunc.signature is not None:
        return HANDLERS["function"](recorder, ufunc, operands, {})
    values = [lift(recorder, operand) for operand in operands]
    kinds = _result_kinds(ufunc, tuple(value.kind for value in values))
    name = known_name(ufunc)
    if kinds == ("b",):
        name = _ON_BOOLEANS.get(name, name)
    if name in _FORMULAS:
        result = _FORMULAS[name](*values)
        return result if ufunc.nout > 1 else result.like(result.node, kind=kinds[0])
    if name in OPERATIONS:
        return elementwise(recorder, name, kinds[0], *values)
    return _call_in_batches(ufunc, values, kinds)


def reduce(ufunc: np.ufunc, value: Traced, axis: Any = None, keepdims: bool = False) -> Any:
    """``ufunc.reduce``, for an associative ufunc."""
    if ufunc.__name__.startswith("logical"):
        value = value.astype(bool)
    kind = kind_of(ufunc.reduce(np.ones(1, value.dtype)).dtype)
    axes = normalize_axis_tuple(range(value.ndim) if axis is None else axis, value.ndim)
    kept = [k for k in range(value.ndim) if k not in axes]
    count, graph = math.prod(value.shape[k] for k in axes), value.recorder.graph
    if not value.size:
        return lift(value.recorder, ufunc.reduce(value.concrete(), axes, keepdims=keepdims))
    node = value.transpose([*axes, *kept]).node if kept or not graph.alone else value.node
    node = graph.fold(_ASSOCIATIVE[ufunc.__name__], node, count)
    shape = [1 if k in axes else n for k, n in enumerate(value.shape) if keepdims or k in kept]
    return value.like(node, tuple(shape), kind)


def store(recorder: Recorder, result: Traced, target: Any) -> Any:
    """Finish an operation with ``out=``, which is how ``+=`` arrives."""
    if isinstance(target, Traced):
        if not target.shape:
            return result
        if not np.can_cast(result.dtype, target.dtype, "same_kind"):
            raise TypeError(f"cannot store {result.dtype} values in an array of {target.dtype}")
        target[...] = result
    else:
        if target.dtype.kind != "O":
            recorder.escape("it stores a traced value in an ordinary array")
        target[...] = result.objects()
    return target


def apply_ufunc(
    recorder: Recorder, ufunc: np.ufunc, method: str, args: tuple[Any, ...], options: dict[str, Any]
) -> Any:
    (target,) = options.pop("out", None) or (None,)
    if method == "__call__" and not options:
        result = _call(recorder, ufunc, args)
    elif method == "outer" and not options:
        first, second = (lift(recorder, arg) for arg in args)
        result = ufunc(first.reshape(first.shape + (1,) * second.ndim), second)
    elif (
        method == "reduce"
        and known_name(ufunc) in _ASSOCIATIVE
        and options.keys() <= {"axis", "keepdims"}
    ):
        result = reduce(ufunc, lift(recorder, args[0]), **{"axis": 0, **options})
    else:
        recorder.escape(f"this use of {ufunc.__name__} is not traced")
    return result if target is None else store(recorder, result, target)


HANDLERS["ufunc"] = apply_ufunc
