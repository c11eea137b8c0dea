"""The graph of a traced computation.

A node is a flat vector of doubles for one particle. Shapes and integer types exist only on
the traced values above this layer. The operands of an elementwise node have its size, or
size one. Equal nodes are one object, so common subexpressions are shared as they are built.
"""

from collections.abc import Callable, Hashable, Iterable, Sequence
from itertools import groupby
from typing import Any, NamedTuple, cast

import numpy as np

from fermiac._arguments import Floats, Integers
from fermiac._core.native import Native
from fermiac._core.table import Table
from fermiac._trace.operations import DRAWS, LINEAR, OPERATIONS

# What a node's value depends on; a constant depends on nothing.
STEP, STATE, OTHER, RANDOM = 1, 2, 4, 8
SOURCES = {"step": STEP, "state": STATE, "other": OTHER}

MAX_NODES = 200_000


class TooLongError(ValueError):
    """A function did more operations than a trace may record."""


class Callback(NamedTuple):
    """Python or compiled code that maps arrays indexed (row, lane) to one such array."""

    function: Callable[[list[Floats]], Any]
    label: str
    # Its place among the draws, if it may be random; a check replays it and does not call it.
    number: int | None = None
    # A guess at its cost for each particle.
    nanoseconds: float = 30.0
    # Whether each row of the result depends on that row of the operands alone.
    elementwise: bool = False

    @property
    def needs_python(self) -> bool:
        return not isinstance(self.function, Native)

    def __call__(self, arrays: list[Floats]) -> Any:
        return self.function(arrays)


class Compound(NamedTuple):
    """What a kernel that relates the rows of its operands computes for one lane, and its cost."""

    reference: Callable[..., Floats]
    nanoseconds: float


class TableDraw(NamedTuple):
    """Draws from one of the cores' tables, and their place among the draws."""

    table: Table
    number: int


class Node:
    """One operation.

    `detail` is a constant's values, an input's slot, a take's index, a draw's number, a
    table's TableDraw, a call's Callback or a Compound. `order` rises from operands to results.
    """

    __slots__ = ("args", "detail", "op", "order", "size", "sources")

    def __init__(
        self, op: str, args: tuple["Node", ...], size: int, detail: Any, sources: int, order: int
    ):
        self.op, self.args, self.size, self.detail = op, args, size, detail
        self.sources, self.order = sources, order

    @property
    def event(self) -> int | None:
        """The place among a plain call's random events of a node that is one."""
        if self.op in ("call", "table"):
            return cast("int | None", self.detail.number)
        return self.detail if self.op in DRAWS else None

    @property
    def scalar(self) -> float | None:
        """The value of a constant of size one."""
        return float(self.detail[0]) if self.op == "constant" and self.size == 1 else None


def in_order(outputs: Iterable[Node], stop: Callable[[Node], bool] | None = None) -> list[Node]:
    """The nodes that the outputs need, operands first, not looking behind any `stop` node."""
    found = set(outputs)
    pending = list(found)
    while pending:
        node = pending.pop()
        if stop is None or not stop(node):
            for arg in node.args:
                if arg not in found:
                    found.add(arg)
                    pending.append(arg)
    return sorted(found, key=lambda node: node.order)


def is_run(index: Integers) -> bool:
    """Whether an index is a range of consecutive positions."""
    return index.size < 2 or bool((index[1:] - index[:-1] == 1).all())


def _taken_from(node: Node) -> Node | None:
    return node.args[0] if node.op == "take" and node.args[0].op != "concatenate" else None


class _LargeArray:
    """A private copy that is a key of a dict, and quicker to hash than all its bytes."""

    def __init__(self, array: Any):
        self.array = array.flatten()
        self.array.flags.writeable = False
        self._hash = hash(self.array[:: array.size // 64 | 1].tobytes())

    def __hash__(self) -> int:
        return self._hash

    def __eq__(self, other: Any) -> bool:
        return np.array_equal(self.array.view(np.int64), other.array.view(np.int64))


class Graph:
    """Builds nodes, folding constants and simplifying rearrangements.

    One that will run `alone`, at a single point, gets its speed from long nodes and not from
    lanes, so it keeps sums and matrix products whole.
    """

    def __init__(self, alone: bool = False) -> None:
        self.alone = alone
        # Only the user's code is held to a limit. What is derived from it is in proportion.
        self.is_recording = False
        self._nodes: dict[Hashable, Node] = {}

    def node(
        self,
        op: str,
        args: tuple[Node, ...],
        size: int,
        detail: Any = None,
        sources: int = 0,
    ) -> Node:
        label = detail
        if isinstance(detail, np.ndarray):
            # The key doubles as a private copy, safe from later changes to the original.
            label = detail.tobytes() if detail.size < 4096 else _LargeArray(detail)
        node = self._nodes.get((op, args, size, label))
        if node is None:
            if self.is_recording and len(self._nodes) >= MAX_NODES:
                raise TooLongError(
                    f"a function may do at most {MAX_NODES:,} operations on traced values. An "
                    "operation on a whole array counts once, so write a long loop as a few such."
                )
            for arg in args:
                sources |= arg.sources
            if isinstance(detail, np.ndarray):
                is_large = isinstance(label, _LargeArray)
                detail = label.array if is_large else np.frombuffer(label, detail.dtype)
            node = Node(op, args, size, detail, sources, len(self._nodes))
            self._nodes[op, args, size, label] = node
        return node

    def constant(self, values: Any) -> Node:
        array = np.asarray(values, np.float64)
        return self.node("constant", (), array.size, array)

    def input(self, slot: str, size: int) -> Node:
        return self.node("input", (), size, slot, SOURCES[slot])

    def apply(self, op: str, *operands: Node | float) -> Node:
        """An elementwise operation."""
        args = tuple(x if isinstance(x, Node) else self.constant(x) for x in operands)
        sizes = [arg.size for arg in args]
        if 0 in sizes:
            return self.constant([])
        if any(arg.op != "constant" for arg in args):
            return self.node(op, args, max(sizes))
        with np.errstate(all="ignore"):
            return self.constant(OPERATIONS[op].reference(*(arg.detail for arg in args)))

    def take(self, source: Node, index: Any) -> Node:
        """The entries of a node at fixed, non-negative positions."""
        index = np.asarray(index, np.intp).reshape(-1)
        if source.op == "constant" or not index.size:
            return self.constant(source.detail[index] if index.size else [])
        if index.size == source.size and is_run(index):
            return source
        if source.op == "take":
            return self.take(source.args[0], source.detail[index])
        if source.op == "concatenate":
            starts = np.cumsum([0] + [part.size for part in source.args])
            owners = np.searchsorted(starts, index, "right") - 1
            cuts = np.flatnonzero(owners[1:] != owners[:-1]) + 1
            if cuts.size < 64:
                return self.concatenate(
                    [
                        self.take(source.args[owner], piece - starts[owner])
                        for owner, piece in zip(
                            owners[[0, *cuts]], np.split(index, cuts), strict=True
                        )
                    ]
                )
        return self.node("take", (source,), index.size, index)

    def spread(self, source: Node, size: int) -> Node:
        """A node of size one repeated, or a node of that size as it is."""
        return source if source.size == size else self.take(source, np.zeros(size))

    def concatenate(self, parts: Sequence[Node]) -> Node:
        flat: list[Node] = []
        for part in parts:
            flat.extend(part.args if part.op == "concatenate" else [part] * (part.size > 0))
        if all(part.op == "constant" for part in flat) and len(flat) != 1:
            return self.constant(np.concatenate([[], *(part.detail for part in flat)]))
        joined: list[Node] = []
        for source, group in groupby(flat, _taken_from):
            takes = list(group)
            if source is not None and len(takes) > 1:
                whole = self.take(source, np.concatenate([part.detail for part in takes]))
                takes = [whole] if whole is source or len(takes) == len(flat) else takes
            joined += takes
        if len(joined) == 1:
            return joined[0]
        return self.node("concatenate", tuple(joined), sum(part.size for part in flat))

    def lookup(self, table: Node, index: Node) -> Node:
        """The entries of a table at computed whole positions; the first for one out of range."""
        return self.node("lookup", (table, index), index.size)

    def search(self, table: Node, values: Node) -> Node:
        """How many entries of a sorted table, shared by all particles, are at most each value."""
        return self.node("search", (table, values), values.size)

    def linear(self, op: str, size: int, *args: Node) -> Node:
        """One of the `LINEAR` operations."""
        if any(arg.op != "constant" for arg in args):
            return self.node(op, args, size)
        with np.errstate(all="ignore"):
            return self.constant(LINEAR[op](size, *(arg.detail for arg in args)))

    def fold(self, op: str, source: Node, count: int) -> Node:
        """Combine `count` equal consecutive pieces by a binary operation.

        Halving makes this pairwise summation, in a logarithmic number of vector instructions.
        """
        width = source.size // count
        if self.alone and op == "add" and count > 1:
            if width == 1:
                return self.linear("sum", 1, source)
            return self.linear("combine", width, source, self.constant(np.ones(count)))

        def pieces(start: int, stop: int) -> Node:
            return self.take(source, np.arange(start * width, stop * width))

        leftovers = []
        while count > 1:
            if count % 2:
                leftovers.append(pieces(count - 1, count))
            count //= 2
            source = self.apply(op, pieces(0, count), pieces(count, 2 * count))
        for leftover in reversed(leftovers):
            source = self.apply(op, source, leftover)
        return source

    def rebuild(self, node: Node, args: Sequence[Node]) -> Node:
        """The same operation on other operands."""
        if tuple(args) == node.args:
            return node
        if node.op in OPERATIONS:
            return self.apply(node.op, *args)
        if node.op in LINEAR:
            return self.linear(node.op, node.size, *args)
        if node.op == "take":
            return self.take(args[0], node.detail)
        if node.op == "concatenate":
            return self.concatenate(args)
        return self.node(node.op, tuple(args), node.size, node.detail, node.sources & RANDOM)
