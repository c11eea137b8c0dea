"""A NumPy interpreter of graphs, for checking a trace and for values that a trace needs."""

from collections.abc import Callable, Mapping, Sequence

import numpy as np

from fermiac._arguments import Floats
from fermiac._trace.graph import Compound, Node, in_order
from fermiac._trace.operations import LINEAR, OPERATIONS

# Gives the value of a random node from the values of its operands.
Chance = Callable[[Node, list[Floats]], Floats]


def evaluate(
    outputs: Sequence[Node], inputs: Mapping[str, Floats], chance: Chance | None = None
) -> list[Floats]:
    """The outputs' values, indexed (row, lane). An input is one vector, or has lanes too."""
    values: dict[Node, Floats] = {}
    with np.errstate(all="ignore"):
        for node in in_order(outputs):
            args = [values[arg] for arg in node.args]
            if node.op in OPERATIONS:
                value = OPERATIONS[node.op].reference(*args)
            elif node.op in LINEAR:
                value = LINEAR[node.op](node.size, *(arg[:, 0] for arg in args))
            elif node.event is not None:
                assert chance is not None
                value = chance(node, args)
            elif node.op == "input":
                value = inputs[node.detail]
            else:
                value = _rearrange(node, args)
            values[node] = np.asarray(value, np.float64).reshape(node.size, -1)
    return [values[node] for node in outputs]


def _rearrange(node: Node, args: list[Floats]) -> object:
    if node.op == "constant":
        return node.detail
    if node.op == "take":
        return args[0][node.detail]
    if node.op == "search":
        return np.searchsorted(args[0][:, 0], args[1], "right")
    if node.op == "call":
        return node.detail(args)
    lanes = max(arg.shape[1] for arg in args)
    args = [np.broadcast_to(arg, (len(arg), lanes)) for arg in args]
    if node.op == "concatenate":
        return np.concatenate(args)
    if isinstance(node.detail, Compound):
        return np.transpose([*map(node.detail.reference, *(arg.T for arg in args))])
    table, index = args
    safe = np.where((index >= 0) & (index < len(table)), index, 0).astype(np.intp)
    return np.take_along_axis(table, safe, 0)
