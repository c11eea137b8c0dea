"""Compiled functions, called from a tape without the GIL."""

import math
from collections.abc import Callable, Mapping
from typing import Any, NoReturn, Self

import numpy as np

from fermiac._arguments import as_key, as_shape
from fermiac._core.native import Native
from fermiac._errors import ParameterError
from fermiac._trace.graph import RANDOM, Callback
from fermiac._trace.layout import as_value
from fermiac._trace.pointers import find_pointer
from fermiac._trace.recorder import Recorder
from fermiac._trace.sources import StreamSource, ambient_source
from fermiac._trace.traced import Traced, lift


def _parts(value: Any) -> list[Any]:
    """The flat arrays in nested dicts and tuples, in order."""
    if isinstance(value, Mapping | tuple):
        items = value.values() if isinstance(value, Mapping) else value
        return [part for item in items for part in _parts(item)]
    return [] if value is None else [as_value("a compiled function's argument", value).flatten()]


class _Compiled:
    def __init__(self, callback: Any, shape: Any, user_data: Any):
        self._shape = as_shape(shape, "shape")
        pointer = find_pointer(callback, user_data)
        if not 0 < math.prod(self._shape) <= 2**24:
            raise ValueError(f"shape must have from 1 to {2**24:,} entries, got {shape}")
        self._native = Native(pointer.address, pointer.user_data, math.prod(self._shape), pointer)
        self.__name__ = str(getattr(callback, "__name__", "the compiled function"))

    def __deepcopy__(self, memo: Any) -> Self:
        return self

    def __reduce__(self) -> NoReturn:
        raise TypeError(
            "a compiled function cannot be pickled; a filter that uses one can be saved"
        )

    def __call__(self, *args: Any) -> Any:
        source, parts = ambient_source(), _parts(args)
        if isinstance(source, Recorder):
            return self._record(source, parts)
        stream = source if isinstance(source, StreamSource) else StreamSource(as_key(None))
        point = np.concatenate([[], *parts])
        result, drew = self._native.at(point, stream.stream.raw(2) * 2.0**-64)
        stream.n_draws += drew
        stream.note("call", [point] * bool(parts), result)
        if result[-1]:
            raise ParameterError(
                f"{self.__name__} reported a failure, by not returning its count of points, at "
                f"{np.array2string(point, threshold=20, separator=', ')}"
            )
        return result[:-1].reshape(self._shape)[()]

    def _record(self, recorder: Recorder, parts: list[Any]) -> Any:
        graph, number, size = recorder.graph, recorder.next_event(), self._native.n_out
        args = [graph.concatenate([lift(recorder, part).node for part in parts])] if parts else []
        recorder.n_draws += self._native.at(recorder.example_of(args), (0.5, 0.5))[1]
        args.append(graph.node("uniform", (), 2, -1 - number, RANDOM))
        callback = Callback(self._native, self.__name__, number, nanoseconds=10.0)
        node = graph.node("call", tuple(args), size + 1, callback)
        recorder.forbid(graph.take(node, size))
        return Traced(recorder, graph.take(node, range(size)), self._shape, "f")


def compiled(callback: Any, shape: Any = (), *, user_data: Any = None) -> Callable[..., Any]:
    """Wrap a compiled batch function, so that traced code can call it without the GIL.

    The code calls it as if for one point, with any numbers, arrays and dicts, whose entries in
    order make up that point. It really runs on batches, on several threads at once. A
    log-density needs no wrapping: pass the callback itself.

    Parameters
    ----------
    callback : scipy.LowLevelCallable, Numba cfunc, function of ctypes or cffi, or capsule
        ``int64_t f(int64_t n, const double *points, int64_t n_in, double *out, int64_t n_out,
        void *rng, void *user_data)``. It writes ``out[i * n_out + k]`` from
        ``points[i * n_in + k]`` and returns `n`; anything else is a failure. It may draw from
        `rng` through the C interface.
    shape : int or tuple of int
        That of one result.
    user_data : ndarray, pointer or address, optional
        What to pass as the last argument.

    Returns
    -------
    callable
        The function for one point.

    Raises
    ------
    TypeError
        If the signature is another. Integer types are compared by their size.

    Examples
    --------
    >>> import fermiac as fm
    >>> from fermiac.capi import Callback
    >>> @Callback
    ... def product(n, points, n_in, out, n_out, rng, user_data):
    ...     for i in range(n):
    ...         out[i] = points[n_in * i] * points[n_in * i + 1]
    ...     return n
    >>> fm.compiled(product)(3.0, 4.0)
    np.float64(12.0)
    """
    return _Compiled(callback, shape, user_data)
