"""The symbolic value that stands for a NumPy scalar or array while a function is traced."""

from __future__ import annotations

import math
import sys
from collections.abc import Callable, Iterator
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.lib.mixins import NDArrayOperatorsMixin
from numpy.typing import NDArray

from fermiac._arguments import Integers
from fermiac._trace.blame import BRANCH, NUMBER
from fermiac._trace.graph import Node
from fermiac._trace.operations import OPERATIONS
from fermiac._trace.sources import Shape

if TYPE_CHECKING:
    from fermiac._trace.recorder import Recorder

# Kinds, narrowest first. All are doubles on the tape, so integers are exact up to 2**53.
DTYPES: dict[str, np.dtype[Any]] = {"b": np.dtype(bool), "i": np.dtype("i8"), "f": np.dtype("f8")}

# How NumPy's functions are traced, and the few entry points of the modules built on this one.
HANDLERS: dict[Any, Callable[..., Any]] = {}

_METHODS_THAT_ARE_FUNCTIONS = frozenset(
    "all any argmax argmin copy cumprod cumsum diagonal dot max mean min prod ravel repeat "
    "round squeeze std sum swapaxes take trace var".split()
)


def kind_of(dtype: np.dtype[Any]) -> str:
    if dtype.kind not in "biuf":
        raise TypeError(f"values of type {dtype} are not real numbers")
    return "i" if dtype.kind == "u" else dtype.kind


def widest(*kinds: str) -> str:
    return max(kinds, key="bif".index)


class Traced(NDArrayOperatorsMixin):
    """A graph node with a shape and a kind.

    Arrays are mutable, as NumPy's are. A view holds its `base` and its `positions` there, and
    reads and writes through them.
    """

    __slots__ = ("_node", "base", "kind", "positions", "recorder", "shape", "writable")
    positions: Integers
    __hash__ = None  # type: ignore[assignment]
    # A pandas column then leaves `column * x` to this class, as it leaves `x * column`.
    __pandas_priority__ = __array_priority__ = 10_000

    def __init__(self, recorder: Recorder, node: Node, shape: Shape, kind: str):
        self.recorder, self._node, self.shape, self.kind = recorder, node, shape, kind
        self.base: Traced | None = None
        self.writable = True

    @property
    def node(self) -> Node:
        if self.base is None:
            return self._node
        return self.recorder.graph.take(self.base._node, self.positions)

    def like(self, node: Node, shape: Shape | None = None, kind: str = "") -> Traced:
        return Traced(
            self.recorder, node, self.shape if shape is None else shape, kind or self.kind
        )

    def rearranged(self, rearrange: Callable[[Integers], Any]) -> Traced:
        """Apply what a NumPy function does to an array's positions; a view if it gives one."""
        before = np.arange(self.size).reshape(self.shape)
        after = np.asarray(rearrange(before))
        result = self.like(self.recorder.graph.take(self.node, after), after.shape)
        if after.ndim and self.shape and np.may_share_memory(before, after):
            result.base = self if self.base is None else self.base
            own = after.reshape(-1)
            result.positions = own if self.base is None else self.positions[own]
        return result

    def overwrite(self, positions: Integers, values: Node) -> None:
        """Replace the entries at some flat positions by as many values."""
        if self.base is not None:
            self.base.overwrite(self.positions[positions], values)
            return
        if not self.writable:
            self.recorder.escape("it writes to an array that may be shared")
        graph, index = self.recorder.graph, np.arange(self.size)
        index[positions] = self.size + np.arange(len(positions))
        self._node = graph.take(graph.concatenate([self._node, values]), index)

    def concrete(self, reason: str = NUMBER) -> Any:
        """The value as NumPy would hold it, if it is the same for every particle."""
        values = self.recorder.force(self.node, reason)
        return values.astype(self.dtype).reshape(self.shape)[()]

    def objects(self) -> NDArray[Any]:
        """An object array of traced scalars."""
        array, node = np.empty(self.size, object), self.node
        for i in range(self.size):
            array[i] = self.like(self.recorder.graph.take(node, i), ())
        return array.reshape(self.shape)

    # Passing for what it stands for keeps `isinstance` checks on the path of a plain call.
    @property  # type: ignore[misc]
    def __class__(self) -> type:
        return np.ndarray if self.shape else self.dtype.type

    @property
    def dtype(self) -> np.dtype[Any]:
        return DTYPES[self.kind]

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    @property
    def ndim(self) -> int:
        return len(self.shape)

    @property
    def T(self) -> Traced:
        return self.transpose()

    def transpose(self, *axes: Any) -> Traced:
        return self.rearranged(lambda positions: positions.transpose(*axes))

    def reshape(self, *shape: Any, **options: Any) -> Traced:
        return self.rearranged(lambda positions: positions.reshape(*shape, **options))

    def flatten(self) -> Traced:
        return self.like(self.node, (self.size,))

    def astype(self, dtype: Any, copy: bool = True) -> Traced:
        dtype, graph, node = np.dtype(dtype), self.recorder.graph, self.node
        kind = kind_of(dtype)
        if kind != "b" and dtype.itemsize < (8 if kind == "f" else 4):
            return lift(self.recorder, self.concrete(f"it computes in {dtype}").astype(dtype))
        if kind == "b" and self.kind != "b":
            node = graph.apply("not_equal", node, 0.0)
        elif kind == "i" and self.kind == "f":
            node = graph.apply("add", graph.apply("trunc", node), 0.0)
        return self if kind == self.kind and not copy else self.like(node, kind=kind)

    def clip(self, min: Any = None, max: Any = None, **options: Any) -> Any:
        return np.clip(self, min, max, **options)

    def item(self) -> Traced:
        return self.reshape(())

    def tolist(self) -> Any:
        return self.objects().tolist()

    def fill(self, value: Any) -> None:
        self[...] = value

    def __getattr__(self, name: str) -> Any:
        # NumPy applies a ufunc to an object array by calling the method of that name.
        if name in _METHODS_THAT_ARE_FUNCTIONS or isinstance(vars(np).get(name), np.ufunc):
            return partial(getattr(np, name), self)
        raise AttributeError(f"a traced value has no attribute {name!r}")

    def __array_ufunc__(self, ufunc: np.ufunc, method: str, *args: Any, **options: Any) -> Any:
        return HANDLERS["ufunc"](self.recorder, ufunc, method, args, options)

    def __array_function__(self, function: Any, types: Any, args: Any, options: Any) -> Any:
        return HANDLERS["function"](self.recorder, function, args, options)

    def __getitem__(self, key: Any) -> Any:
        return HANDLERS["get"](self, key)

    def __setitem__(self, key: Any, value: Any) -> None:
        HANDLERS["set"](self, key, value)

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> NDArray[Any]:
        if self.node.op != "constant" and (dtype is None or np.dtype(dtype).kind == "O"):
            return self.objects()
        return np.asarray(self.concrete(), dtype)

    def __len__(self) -> int:
        if not self.shape:
            raise TypeError("len() of a scalar")
        return self.shape[0]

    def __iter__(self) -> Iterator[Traced]:
        return (self[i] for i in range(len(self)))

    def __bool__(self) -> bool:
        return bool(self.astype(bool).concrete(BRANCH))

    def __float__(self) -> float:
        return float(self.concrete())

    def __int__(self) -> int:
        return int(self.astype(int).concrete())

    def __index__(self) -> int:
        if self.shape or self.kind != "i":
            raise TypeError("only an integer scalar can be used as an index")
        return self.recorder.choose(self.node, sys._getframe(1))

    def __round__(self, digits: int | None = None) -> Any:
        return np.rint(self).astype(int) if digits is None else np.round(self, digits)

    def __copy__(self, memo: Any = None) -> Traced:
        return self.like(self.node)

    __deepcopy__ = __copy__

    def __format__(self, specification: str) -> str:
        return format(self.concrete(), specification) if specification else str(self)

    def __str__(self) -> str:
        # Text made from a value can steer the code, as a key of a dict does.
        return str(self.concrete())

    def __repr__(self) -> str:
        return f"<traced {self.dtype}{list(self.shape) if self.shape else ''}>"


def find_recorder(value: Any) -> Recorder | None:
    """The recorder of any traced value in nested lists, tuples and object arrays."""
    if isinstance(value, Traced):
        return value.recorder
    if isinstance(value, np.ndarray) and value.dtype.kind == "O":
        return find_recorder(value.tolist())
    if isinstance(value, list | tuple):
        for item in value:
            if type(item) is not float and (recorder := find_recorder(item)) is not None:
                return recorder
    return None


def lift(recorder: Recorder, value: Any) -> Traced:
    """Numbers, arrays and nested lists of them, traced or not, as one traced value."""
    if isinstance(value, Traced):
        if value.recorder is not recorder:
            recorder.escape("it uses a value that it kept from an earlier call")
        return value
    graph = recorder.graph
    if find_recorder(value) is None:
        if hasattr(value, "_mask"):
            recorder.escape("it uses a masked array")
        array = np.asarray(value)
        array = np.array(array.tolist()) if array.dtype.kind == "O" else array
        kind = kind_of(array.dtype)
        return Traced(recorder, graph.constant(array), array.shape, kind)
    if isinstance(value, np.ndarray):
        return lift(recorder, value.tolist())
    parts = [lift(recorder, item) for item in value]
    if any(part.shape != parts[0].shape for part in parts):
        raise ValueError(f"cannot stack values of shapes {[part.shape for part in parts]}")
    node = graph.concatenate([part.node for part in parts])
    return Traced(recorder, node, (len(parts), *parts[0].shape), widest(*(p.kind for p in parts)))


def lift_if_traced(value: Any) -> Any:
    """One traced value if any part is traced, and otherwise the argument."""
    recorder = find_recorder(value)
    return value if recorder is None else lift(recorder, value)


def broadcast_node(value: Traced, shape: Shape) -> Node:
    """The node of a value as the operand of an elementwise operation of this shape."""
    if value.shape == shape or (value.size == 1 and value.ndim <= len(shape)):
        return value.node
    positions = np.broadcast_to(np.arange(value.size).reshape(value.shape), shape)
    return value.recorder.graph.take(value.node, positions)


def elementwise(recorder: Recorder, op: str, kind: str, *operands: Any) -> Traced:
    """Apply one instruction, with broadcasting."""
    values = [lift(recorder, operand) for operand in operands]
    shape = values[0].shape
    if any(value.shape != shape for value in values):
        shape = np.broadcast_shapes(*(value.shape for value in values))
    node = recorder.graph.apply(op, *(broadcast_node(value, shape) for value in values))
    return Traced(recorder, node, shape, kind)


def compute(op: str, *operands: Any) -> Any:
    """An instruction with a real result, on traced or plain values."""
    recorder = find_recorder(operands)
    if recorder is None:
        return OPERATIONS[op].reference(*operands)
    return elementwise(recorder, op, "f", *operands)
