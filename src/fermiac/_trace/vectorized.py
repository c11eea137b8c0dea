"""Functions that take whole batches, called from a tape."""

import functools
import itertools
import sys
from collections.abc import Callable
from types import MethodType
from typing import Any, NoReturn

import numpy as np

from fermiac._arguments import Floats, as_real
from fermiac._trace.graph import RANDOM, STEP, Callback
from fermiac._trace.layout import Layout
from fermiac._trace.reach import Reach
from fermiac._trace.recorder import Recorder
from fermiac._trace.sources import Source, StreamSource, ambient_source, drawing_from
from fermiac._trace.traced import Traced, find_recorder, lift, lift_if_traced


def _map_leaves(function: Callable[[int, Any], Any], tree: Any) -> Any:
    """Replace what nested dicts and tuples hold; `function` gets each leaf's number too."""
    numbers = itertools.count()

    def visit(value: Any) -> Any:
        if type(value) is dict:
            return {key: visit(item) for key, item in value.items()}
        if isinstance(value, tuple):
            items = [visit(item) for item in value]
            return type(value)(*items) if hasattr(value, "_fields") else tuple(items)
        return function(next(numbers), value)

    return visit(tree)


def _leaves(tree: Any) -> list[Any]:
    found: list[Any] = []
    _map_leaves(lambda _, leaf: found.append(leaf), tree)
    return found


def _first_numeric_argument(arguments: tuple[Any, Any]) -> list[int]:
    start = 0
    for argument in [*arguments[0], *arguments[1].values()]:
        leaves = _leaves(argument)
        if leaves and all(
            isinstance(x, float | int | list | np.ndarray | np.generic) for x in leaves
        ):
            return list(range(start, start + len(leaves)))
        start += len(leaves)
    return []


class _Vectorized:
    def __init__(self, function: Callable[..., Any]):
        functools.update_wrapper(self, function)
        self._function = function
        self._name = getattr(function, "__name__", type(function).__name__)
        # The arguments that varied when each calling line was traced. A plain call cannot tell.
        self._batched: dict[tuple[Any, int], list[int]] = {}

    def __get__(self, instance: Any, owner: Any = None) -> Any:
        return self if instance is None else MethodType(self, instance)

    def __reduce__(self) -> Any:
        return getattr(self, "__qualname__", None) or (vectorized, (self._function,))

    def __call__(self, *args: Any, **options: Any) -> Any:
        caller = sys._getframe(1)
        site, source = (caller.f_code, caller.f_lineno), ambient_source()
        if isinstance(source, Recorder):
            return self._record(source, site, (args, options))
        leaves = _leaves((args, options))
        batched = self._batched.get(site) or _first_numeric_argument((args, options))
        given = {k: np.array(leaves[k])[None] for k in batched if k < len(leaves)}
        if not isinstance(source, StreamSource) or source.events is None:
            return _map_leaves(lambda _, x: x[0], self._run((args, options), given, 1))
        # A check replays the call as one event, so the draws inside it must not be noted.
        inner = StreamSource((source.key[0] + source.n_draws + 1, source.key[1]))
        result = self._watched(source, inner, leaves, lambda: self._run((args, options), given, 1))
        flat = np.concatenate([leaf.reshape(-1) for leaf in _leaves(result)])
        source.note("call", [leaves[k] for k in given], flat)
        return _map_leaves(lambda _, x: x[0], result)

    def _run(self, arguments: Any, replacements: dict[int, Any], count: int) -> Any:
        args, options = _map_leaves(replacements.get, arguments)

        def checked(_: int, leaf: Any) -> Any:
            if (recorder := find_recorder(leaf)) is not None:
                self._refuse(recorder, "reads a parameter that is not among its arguments")
            array = as_real(f"what the vectorized function {self._name} returns", leaf)
            if array.shape[:1] != (count,):
                raise ValueError(
                    f"the vectorized function {self._name} was given a batch of {count}, so the "
                    f"first axis of its result must have that length; got shape {array.shape}"
                )
            return array

        return _map_leaves(checked, self._function(*args, **options))

    def _record(self, recorder: Recorder, site: tuple[Any, int], arguments: Any) -> Any:
        leaves = [lift_if_traced(leaf) for leaf in _leaves(arguments)]
        traced = [k for k, leaf in enumerate(leaves) if isinstance(leaf, Traced)]
        varying = [k for k in traced if leaves[k].node.sources & ~STEP]
        batched = self._batched[site] = varying or _first_numeric_argument(arguments)
        values = {k: lift(recorder, leaves[k]) for k in dict.fromkeys(batched + traced)}
        types = {k: (value.dtype, value.shape) for k, value in values.items()}

        def run(arrays: list[Floats], source: StreamSource, count: int) -> Any:
            given = {}
            for (k, (dtype, shape)), array in zip(types.items(), arrays, strict=True):
                points = np.broadcast_to(array.T, (count, len(array))) if k in batched else array
                given[k] = points.astype(dtype, "C").reshape((count,) * (k in batched) + shape)[()]
            with drawing_from(source):
                return self._run(arguments, given, count)

        nodes = [value.node for value in values.values()]
        # A call on a small batch gives the shape of the result.
        recorder.notice_foreign_draws()
        inner, arrays = StreamSource(recorder.key, []), recorder.example_of(nodes)
        before = recorder.n_draws
        example = self._watched(recorder, inner, leaves, lambda: run(arrays, inner, 2))
        if any(event.value.size == 1 and event.name != "call" for event in inner.events or ()):
            self._refuse(recorder, "makes one draw for the whole batch; pass size=len(batch)")
        if varying and recorder.n_draws == before:
            pairs = zip(_leaves(example), _leaves(run(arrays, inner, 3)), strict=True)
            if not all(np.allclose(a[0], b[0], 1e-3, equal_nan=True) for a, b in pairs):
                self._refuse(recorder, "mixes the particles of a batch; check each axis= in it")
        recorder.reach.watch_generators()
        layout = Layout(dict(enumerate(leaf[0] for leaf in _leaves(example))), self._name)
        forms = [(leaf.shape[1:], leaf.dtype.kind == "f") for leaf in _leaves(example)]

        def batch(arrays: list[Floats]) -> Floats:
            count = arrays[-1].shape[1]
            results = _leaves(run(arrays[:-1], StreamSource.from_lanes(arrays[-1]), count))
            if [(leaf.shape[1:], leaf.dtype.kind == "f") for leaf in results] != forms:
                raise ValueError(
                    f"the vectorized function {self._name} must give the same shape and type "
                    "for every batch"
                )
            return np.concatenate([leaf.reshape(count, -1).T for leaf in results])

        graph, number = recorder.graph, recorder.next_event()
        seed = graph.node("uniform", (), 2, -1 - number, RANDOM)
        callback = Callback(batch, f"{self._name}, a batch at a time", number)
        node = graph.node("call", (*nodes, seed), layout.size, callback)
        parts = layout.unpack(Traced(recorder, node, (layout.size,), "f"))
        return _map_leaves(lambda k, _: parts[k], example)

    def _refuse(self, recorder: Recorder, fault: str) -> NoReturn:
        """Fall back on batches of one, for which any such function is right."""
        recorder.escape(f"the vectorized function {self._name} {fault}")

    def _watched(
        self, outer: Source, inner: StreamSource, leaves: list[Any], call: Callable[[], Any]
    ) -> Any:
        """Make a call that draws from `inner`, and count any randomness against `outer`."""
        reach = Reach((self._function, *leaves))
        reach.watch_generators()
        with drawing_from(inner):
            result = call()
        outer.n_draws += inner.n_draws + reach.generators_were_used()
        return result


def vectorized(function: Callable[..., Any]) -> Callable[..., Any]:
    """Mark a function that works on whole batches, so that a model may call it at speed.

    The model calls it as if for one particle. It is really called once for each batch of up
    to 8,192 particles, while the rest of the model stays on the tape. Any Python may be inside.

    Parameters
    ----------
    function : callable
        A function or method. An argument that differs between particles arrives with a new
        first axis; parameters and ``step`` values arrive as they are. It returns an array, or
        a tuple or dict of arrays, with that same first axis.

    Returns
    -------
    callable
        The function for one point. Outside a run it sends its first numeric argument as a
        batch of one. ``__wrapped__`` is the original.

    Examples
    --------
    >>> import numpy as np
    >>> import fermiac as fm
    >>> @fm.vectorized
    ... def second_largest(points):
    ...     return np.sort(points, axis=1)[:, -2]
    >>> float(second_largest(np.array([3.0, 1.0, 2.0])))
    2.0
    """
    if not callable(function):
        raise TypeError(f"vectorized needs a function, got {function!r}")
    return _Vectorized(function)
