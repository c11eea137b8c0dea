"""The state of one call of a function on traced values."""

import math
import sys
from collections.abc import Callable, Mapping
from types import FrameType
from typing import Any, NoReturn

import numpy as np

from fermiac._arguments import Floats
from fermiac._core.direct import apply_kernel
from fermiac._core.table import Table
from fermiac._trace.blame import BRANCH, NUMBER, Obstacle, blame_caller
from fermiac._trace.evaluate import evaluate
from fermiac._trace.graph import RANDOM, STEP, Graph, Node, TableDraw, in_order
from fermiac._trace.operations import DRAWS
from fermiac._trace.reach import Reach
from fermiac._trace.sources import Shape, Source, StreamSource, ambient_source, drawing_from
from fermiac._trace.traced import Traced, broadcast_node, lift


class UntraceableError(TypeError):
    """Python asked for the value of something that has none yet."""


class Fork(BaseException):
    """Python asked for an integer that differs between particles, so each must be tried."""

    def __init__(self, index: Node, obstacle: Obstacle, asker: FrameType):
        self.index, self.obstacle = index, obstacle
        self._instruction = asker.f_code, asker.f_lasti

    def ends_with(self, error: IndexError) -> bool:
        """Whether the error came from the subscript that asked, and not from later code."""
        entry = error.__traceback__
        while entry is not None and entry.tb_next is not None:
            entry = entry.tb_next
        return entry is not None and (entry.tb_frame.f_code, entry.tb_lasti) == self._instruction


class Recorder(Source):
    """Records one path through a function.

    A value that depends on the step alone can be handed to Python: it is computed for the
    `example`, and a *guard* limits the trace to the steps where it is the same. Unless
    `lenient`, only truth values are handed over. `choices` are the values of the integers at
    which earlier calls forked.
    """

    def __init__(
        self,
        graph: Graph,
        example: Mapping[str, Floats],
        reach: Reach,
        lenient: bool,
        choices: dict[Node, int],
    ):
        self.graph, self.example, self.reach = graph, example, reach
        self.lenient, self.choices = lenient, choices
        self.guards: dict[Node, Floats] = {}
        self.guarded_at: Obstacle | None = None
        # Kept here as well as raised, since the user's code may catch the exception.
        self.obstacle: Obstacle | None = None
        self.fork: Fork | None = None
        # Non-zero where a plain call would have raised.
        self.fault = graph.constant(0.0)
        self.n_events = 0
        # Whether a model's parameters are traced too.
        self.has_parameters = False
        # Where they differ between particles, the nodes on which a branch may be taken on trust.
        self.trusted: set[Node] = set()
        self._root: Any = None

    def call(self, function: Callable[..., Any], *args: Any) -> Any:
        self._root = sys._getframe()
        self.reach.watch_generators()
        try:
            with drawing_from(self):
                return function(*args)
        finally:
            self._root = None
            self.notice_foreign_draws()

    def notice_foreign_draws(self) -> None:
        """A number from another generator would be frozen into the trace as a constant."""
        if self.reach.generators_were_used() or self.generator_was_used():
            self.obstacle = self.obstacle or self.reach.blame_randomness()

    def escape(self, reason: str) -> NoReturn:
        self.obstacle = self.obstacle or blame_caller(reason, self._root)
        raise UntraceableError(f"this cannot be traced: {reason}")

    def force(self, node: Node, reason: str = NUMBER) -> Floats:
        """The values of a node that is the same for every particle."""
        if node.op == "constant":
            return np.array(node.detail)
        if self._root is None and ambient_source() is None:
            # The user's code kept a value, and reads it after the run.
            return self.example_of([node])[0][:, 0]
        if reason == BRANCH and self.trusted and self._is_trusted(node):
            value = self.example_of([node])[0][:, 0]
            self.forbid(self.graph.apply("not_equal", node, self.graph.constant(value)))
            return value
        if node.sources & ~STEP or not (self.lenient or reason == BRANCH):
            self.escape(reason)
        if node not in self.guards:
            self.guards[node] = evaluate([node], self.example)[0]
            if reason != BRANCH or self.guarded_at is None:
                self.guarded_at = blame_caller(reason, self._root)
        return self.guards[node][:, 0].copy()

    def _is_trusted(self, node: Node) -> bool:
        leaves = (each for each in in_order([node], self.trusted.__contains__) if not each.args)
        return all(leaf.op == "constant" or leaf in self.trusted for leaf in leaves)

    def choose(self, index: Node, asker: FrameType) -> int:
        """The value of an integer that Python wants as an index."""
        if not (self.lenient and index.sources & ~STEP):
            return int(self.force(index)[0])
        if index not in self.choices:
            self.fork = self.fork or Fork(index, blame_caller(NUMBER, self._root), asker)
            raise self.fork
        return self.choices[index]

    def forbid(self, condition: Node) -> None:
        """Make the result NaN wherever an entry of the condition is true."""
        if condition.size:
            op = "add" if self.graph.alone else "maximum"
            anywhere = self.graph.fold(op, condition, condition.size)
            self.fault = self.graph.apply("maximum", anywhere, self.fault)

    def draw(self, name: str, shape: Shape, *parameters: Any) -> Any:
        self.n_draws += 1
        args = tuple(broadcast_node(lift(self, value), shape) for value in parameters)
        node = self.graph.node(name, args, math.prod(shape), self.next_event(), RANDOM)
        return Traced(self, node if node.size else self.graph.constant([]), shape, DRAWS[name].kind)

    def draw_from(self, table: Table, shape: Shape) -> Any:
        self.n_draws += 1
        detail = TableDraw(table, self.next_event())
        node = self.graph.node("table", (), math.prod(shape), detail, RANDOM)
        kind = "i" if table.whole else "f"
        return Traced(self, node if node.size else self.graph.constant([]), shape, kind)

    def next_event(self) -> int:
        self.n_events += 1
        return self.n_events - 1

    def example_of(self, nodes: list[Node]) -> list[Floats]:
        """Values that the nodes might take, indexed (row, one lane)."""
        stream = StreamSource(self.key).stream

        def chance(node: Node, args: list[Floats]) -> Floats:
            if node.op == "call":
                return np.asarray(node.detail(args))
            if node.op == "table":
                return np.asarray(node.detail.table.at(stream.raw(node.size)))
            return apply_kernel(node.op, args, (node.size, 1), stream)

        return evaluate(nodes, self.example, chance)
