"""Work out for each regime, and not for each particle, whatever depends on a regime alone.

A `choose` node reads ``table[row, index]`` for every row of a small table that all particles share.
An operation on such nodes and on shared values is done to their tables, and is another `choose`.
"""

import numpy as np

from fermiac._trace.graph import Graph, Node
from fermiac._trace.operations import OPERATIONS
from fermiac._trace.optimize import rewritten

_MOST_CHOICES = 32
_MOST_ENTRIES = 1024


class _Tabulator:
    def __init__(self, graph: Graph, varying: int):
        self.graph, self.varying = graph, varying

    def choose(self, table: Node, index: Node, count: int) -> Node:
        if table.op == "constant":
            bits = table.detail.view(np.int64).reshape(-1, count)
            if (bits == bits[:, :1]).all():
                return self.graph.constant(table.detail[::count])
        return self.graph.node("choose", (table, index), table.size // count)

    def from_lookup(self, table: Node, index: Node) -> Node | None:
        """Indexing puts the entries of a row at `starts + regime * stride`."""
        if table.sources & self.varying or not index.sources & self.varying:
            return None
        starts, stride = np.zeros(1, int), 1
        if index.size > 1 and index.op == "add" and index.args[0].op == "constant":
            starts, index = index.args[0].detail.astype(int), index.args[1]
            if index.op == "multiply" and (index.args[1].scalar or 0) >= 1:
                stride, index = int(index.args[1].detail[0]), index.args[0]
        count = (table.size - 1 - int(starts.max())) // stride + 1
        fits = 0 < count <= _MOST_CHOICES and starts.size * count <= _MOST_ENTRIES
        if index.size > 1 or not fits or starts.min() < 0:
            return None
        positions = starts[:, None] + stride * np.arange(count)
        return self.choose(self.graph.take(table, positions), index, count)

    def columns(self, node: Node, size: int, count: int) -> Node:
        """The table of a `choose` or of a shared value, with `size` rows."""
        rows = np.arange(size)[:, None] % node.size
        if node.op == "choose":
            return self.graph.take(node.args[0], rows * count + np.arange(count))
        return self.graph.take(node, np.repeat(rows, count))

    def rewrite(self, _: Node, node: Node) -> Node:
        if node.op == "lookup":
            return self.from_lookup(*node.args) or node
        moving = [arg for arg in node.args if arg.sources & self.varying]
        if not moving or any(arg.op != "choose" for arg in moving):
            return node
        kinds = {(arg.args[1], arg.args[0].size // arg.size) for arg in moving}
        index, count = kinds.pop()
        if kinds or node.size * count > _MOST_ENTRIES:
            return node
        if node.op in OPERATIONS:
            table = self.graph.apply(
                node.op, *(self.columns(a, node.size, count) for a in node.args)
            )
        elif node.op == "concatenate":
            table = self.graph.concatenate([self.columns(a, a.size, count) for a in node.args])
        elif node.op == "take":
            positions = node.detail[:, None] * count + np.arange(count)
            table = self.graph.take(node.args[0].args[0], positions)
        else:
            return node
        return self.choose(table, index, count)


def tabulate(graph: Graph, output: Node, varying: int) -> Node:
    """An equal output, where the inputs in `varying` differ between lanes."""
    return rewritten(graph, output, _Tabulator(graph, varying).rewrite)
