"""Stand-ins for what NumPy will not hand over to a traced value.

``table[k]``, ``np.zeros(3)[0] = x`` and ``np.array([x, y], dtype=float)`` give a traced value
no say. When a first trace fails, the arrays and the ``numpy`` module that the function can
reach are therefore swapped for stand-ins, for the length of one more trace. To any other
thread a stand-in behaves as the original does.
"""

import os
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from types import FunctionType, ModuleType
from typing import Any

import numpy as np

from fermiac._trace.operations import OPERATIONS
from fermiac._trace.reach import Reach
from fermiac._trace.recorder import Recorder
from fermiac._trace.scipy_formulas import FORMULAS
from fermiac._trace.sources import ambient_source
from fermiac._trace.traced import HANDLERS, Traced, compute, find_recorder, lift, lift_if_traced


def _made_traced(array: Any) -> Any:
    """A new array as a traced constant, which can be written to and indexed by anything."""
    recorder = ambient_source()
    if isinstance(recorder, Recorder) and array.ndim and array.dtype in (bool, np.int64, float):
        return lift(recorder, array)
    return array


class _Table(np.ndarray[Any, Any]):
    """A view of an array that accepts a traced index."""

    def __getitem__(self, key: Any) -> Any:
        recorder = find_recorder(key)
        if recorder is None:
            return super().__getitem__(key)
        return lift(recorder, self.view(np.ndarray))[key]

    def __array_wrap__(self, array: Any, context: Any = None, return_scalar: bool = False) -> Any:
        return array[()] if not array.ndim else array.view(_Table)

    def copy(self, order: Any = "C") -> Any:
        return _made_traced(np.array(self, order=order))


def _converter(original: Callable[..., Any]) -> Callable[..., Any]:
    def convert(value: Any, dtype: Any = None, **options: Any) -> Any:
        recorder = find_recorder(value)
        if recorder is None or options:
            array = original(value, dtype, **options)
            # Unless it is a copy, writes must reach the original.
            shared = original is np.asarray and isinstance(value, np.ndarray)
            return _stand_in(array) if shared else _made_traced(array)
        traced = lift(recorder, value)
        return traced.astype(traced.dtype if dtype is None else dtype, original is np.array)

    return convert


def _creator(original: Callable[..., Any]) -> Callable[..., Any]:
    def create(*args: Any, **options: Any) -> Any:
        array = original(*args, **options)
        return array if isinstance(array, Traced) else _made_traced(array)

    return create


def _full(shape: Any, fill_value: Any, *args: Any, **options: Any) -> Any:
    if isinstance(fill_value, Traced):
        fill_value = fill_value.astype(*args, **options) if args or options else fill_value
        return np.broadcast_to(fill_value, shape).copy()
    return _made_traced(np.full(shape, fill_value, *args, **options))


_FUNCTIONS = {
    "array": _converter(np.array),
    "asarray": _converter(np.asarray),
    "empty": _creator(np.zeros),
    "full": _full,
    **{
        name: _creator(getattr(np, name))
        for name in "zeros ones eye identity arange linspace diag zeros_like ones_like".split()
    },
}


class _Function:
    """A NumPy or SciPy function that also sees traced values inside a list, or as an index."""

    def __init__(self, original: Any, formula: Any = None):
        self._original, self._formula = original, formula

    def __getattr__(self, name: str) -> Any:
        return getattr(self._original, name)

    def __call__(self, *args: Any, **options: Any) -> Any:
        recorder = find_recorder((*args, *options.values()))
        if recorder is None:
            return self._original(*args, **options)
        lifted = list(args)
        for k, arg in enumerate(args):
            if isinstance(arg, list | np.ndarray):
                with suppress(ValueError):  # A ragged list, as for np.concatenate.
                    lifted[k] = lift_if_traced(arg)
        if self._original is np.take:
            lifted[0] = lift(recorder, lifted[0])
        return (self._formula or self._original)(*lifted, **options)


class _Scalar:
    """A function of `math`, which is the plain way to compute with a model's parameters."""

    def __init__(self, original: Any):
        self._original = original

    def __call__(self, *args: Any) -> Any:
        recorder, name = find_recorder(args), _MATH[self._original.__name__]
        if recorder is None or not recorder.has_parameters or (name == "log" and len(args) > 1):
            return self._original(*args)
        return compute(name, *args) if name in OPERATIONS else getattr(np, name)(*args)


class _LikeFloat(type):
    def __instancecheck__(cls, value: Any) -> bool:
        return isinstance(value, float)


class _Float(metaclass=_LikeFloat):
    """`float`, through which a model's parameters stay traced. NumPy takes it for a type too."""

    dtype = __numpy_dtype__ = np.dtype(float)

    def __new__(cls, value: Any = 0.0) -> Any:
        if isinstance(value, Traced) and value.recorder.has_parameters and not value.shape:
            return value.astype(float)
        return float(value)


class _Module:
    def __init__(self, original: Any):
        self._original = original

    def __getattr__(self, name: str) -> Any:
        return _stand_in(getattr(self._original, name))


_BY_IDENTITY = {id(getattr(np, name)): function for name, function in _FUNCTIONS.items()}
_MATH = {
    name: name
    for name in "sqrt exp expm1 log log1p log2 log10 sin cos tan sinh cosh tanh erf erfc hypot "
    "copysign isfinite isnan isinf radians degrees".split()
} | {
    "asin": "arcsin", "acos": "arccos", "atan": "arctan", "atan2": "arctan2", "atanh": "arctanh",
    "pow": "power", "fabs": "absolute", "lgamma": "gammaln",
}  # fmt: skip
_MODULES = ("math", "numpy", "numpy.linalg", "scipy", "scipy.linalg", "scipy.special")


def _stand_in(value: Any) -> Any:
    kind = type(value)
    if kind is np.ndarray and value.ndim and value.dtype.kind in "biuf":
        return value.view(_Table)
    if id(value) in _BY_IDENTITY:
        return _BY_IDENTITY[id(value)]
    if kind is ModuleType and value.__name__ in _MODULES:
        return _Module(value)
    if kind is type(len) and value.__module__ == "math" and value.__name__ in _MATH:
        return _Scalar(value)
    if kind is np.ufunc or (kind is type(np.sum) and value in HANDLERS and value is not np.block):
        return _Function(value)
    if kind is FunctionType and str(value.__module__).startswith(("scipy.linalg", "scipy.special")):
        return _Function(value, FORMULAS.get(value.__name__))
    return value


_swapping = threading.RLock()


def _forget_lock() -> None:
    global _swapping
    _swapping = threading.RLock()


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_forget_lock)


@contextmanager
def standing_in(function: Any, names: tuple[str, ...], casts: bool = False) -> Iterator[None]:
    """Swap in the stand-ins for what the function can reach, and put the originals back.

    With `casts`, a global `float` shadows the built-in one meanwhile.
    """
    with _swapping:
        reach = Reach(function, names)
        swaps = [(place, _stand_in(place.value)) for place in reach.bindings]
        swaps = [(place, stand_in) for place, stand_in in swaps if stand_in is not place.value]
        scopes = reach.casting_scopes if casts else []
        try:
            for place, stand_in in swaps:
                place.replace(place.value, stand_in)
            for scope in scopes:
                scope["float"] = _Float
            yield
        finally:
            for scope in scopes:
                scope.pop("float", None)
            for place, stand_in in swaps:
                place.replace(stand_in, place.value)
