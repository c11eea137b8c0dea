"""Reverse-mode differentiation of a graph that runs alone.

The *adjoint* of a node is the output's derivative with respect to it. One of size one serves every
entry. A zero adjoint or slope wins over an infinite or NaN one, so the side of a `where` that was
not taken, a term of weight zero, or the root of a constant zero cannot spoil a gradient.
"""

import math
from collections import defaultdict
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from fermiac._arguments import Integers
from fermiac._trace.graph import STATE, Graph, Node, in_order, is_run


class NoGradientError(Exception):
    """The graph calls code that it cannot see into. The argument names that code."""


class _Term:
    """A node with operators, for writing slopes."""

    def __init__(self, graph: Graph, node: Node):
        self.graph, self.node = graph, node

    def __call__(self, op: str, *others: Any) -> "_Term":
        nodes = (x.node if isinstance(x, _Term) else x for x in others)
        return _Term(self.graph, self.graph.apply(op, self.node, *nodes))

    def __add__(self, other: Any) -> "_Term":
        return self("add", other)

    def __sub__(self, other: Any) -> "_Term":
        return self("subtract", other)

    def __rsub__(self, other: float) -> "_Term":
        return self * -1.0 + other

    def __mul__(self, other: Any) -> "_Term":
        return self("multiply", other)

    def __truediv__(self, other: Any) -> "_Term":
        return self("divide", other)

    def __rtruediv__(self, other: float) -> "_Term":
        return _Term(self.graph, self.graph.apply("divide", other, self.node))


def _bell(x: _Term) -> _Term:
    return (x * x * -1.0)("exp") * (2 / math.sqrt(math.pi))


def _log_normal_density(x: _Term) -> _Term:
    return x * x * -0.5 - 0.5 * math.log(2 * math.pi)


def _first_wins(a: _Term, b: _Term) -> tuple[_Term, _Term]:
    return b("less_equal", a), a("less", b)


# The slope in each operand, from the result `y` and the operands.
SLOPES: dict[str, Callable[..., tuple[Any, ...]]] = {
    "copy": lambda y, x: (1.0,),
    "add": lambda y, a, b: (1.0, 1.0),
    "subtract": lambda y, a, b: (1.0, -1.0),
    "multiply": lambda y, a, b: (b, a),
    "divide": lambda y, a, b: (1.0 / b, y * (-1.0 / b)),
    "absolute": lambda y, x: (x("sign"),),
    "copysign": lambda y, a, b: (a("sign") * y("sign"), 0.0),
    "maximum": lambda y, a, b: _first_wins(a, b),
    "minimum": lambda y, a, b: _first_wins(b, a),
    "remainder": lambda y, a, b: (1.0, a("floor_divide", b) * -1.0),
    "sqrt": lambda y, x: (0.5 / y,),
    "hypot": lambda y, a, b: (a("chain", 1.0 / y), b("chain", 1.0 / y)),
    "power": lambda y, a, b: (b("chain", a("power", b - 1.0)), y("chain", a("log"))),
    "exp": lambda y, x: (y,),
    "expm1": lambda y, x: (x("exp"),),
    "log": lambda y, x: (1.0 / x,),
    "log1p": lambda y, x: (1.0 / (x + 1.0),),
    "log2": lambda y, x: (1 / math.log(2) / x,),
    "log10": lambda y, x: (1 / math.log(10) / x,),
    # A floor under the result keeps two infinite operands from giving NaN.
    "logaddexp": lambda y, a, b: tuple((x - y("maximum", -1e308))("exp") for x in (a, b)),
    "log1p_square": lambda y, x: (x * 2.0 / (x * x + 1.0),),
    "expit": lambda y, x: (y * (x * -1.0)("expit"),),
    "sin": lambda y, x: (x("cos"),),
    "cos": lambda y, x: (x("sin") * -1.0,),
    "tan": lambda y, x: (y * y + 1.0,),
    "arcsin": lambda y, x: (1.0 / ((1.0 - x) * (x + 1.0))("sqrt"),),
    "arccos": lambda y, x: (-1.0 / ((1.0 - x) * (x + 1.0))("sqrt"),),
    "arctan": lambda y, x: (1.0 / (x * x + 1.0),),
    "arctan2": lambda y, a, b: (b / (a * a + b * b), a * -1.0 / (a * a + b * b)),
    "sinh": lambda y, x: (x("cosh"),),
    "cosh": lambda y, x: (x("sinh"),),
    "tanh": lambda y, x: (1.0 - y * y,),
    "gammaln": lambda y, x: (x("digamma"),),
    "log_rising": lambda y, a, k: ((a + k)("digamma") - a("digamma"), (a + k)("digamma")),
    "erf": lambda y, x: (_bell(x),),
    "erfc": lambda y, x: (_bell(x) * -1.0,),
    "ndtr": lambda y, x: (_log_normal_density(x)("exp"),),
    # Far out, the difference of logarithms has no digits left, and the slope is -x.
    "log_ndtr": lambda y, x: (
        x("less", -1e4)("where", x * -1.0, (_log_normal_density(x) - y)("exp")),
    ),
}
PIECEWISE_CONSTANT = frozenset(
    "sign less less_equal equal not_equal outside rint floor ceil trunc floor_divide search".split()
)


def _is_moderate(node: Node) -> bool:
    """Whether it is a constant, all of whose entries are far from both zero and infinity."""
    return (
        node.op == "constant" and 1e-100 < abs(node.detail).min() <= abs(node.detail).max() < 1e100
    )


class _Sweep:
    """The parts of each node's adjoint that its users have sent so far."""

    def __init__(self, graph: Graph):
        self.graph = graph
        self.whole: dict[Node, Node] = {}
        # For entries at fixed positions, by the bytes of those positions.
        self.partial: dict[Node, dict[bytes, tuple[Integers, Node]]] = defaultdict(dict)

    def send(self, node: Node, part: Node) -> None:
        known = self.whole.get(node)
        self.whole[node] = part if known is None else self.graph.apply("add", known, part)

    def send_to_entries(self, node: Node, index: Integers, part: Node) -> None:
        if known := self.partial[node].get(index.tobytes()):
            part = self.graph.apply("add", known[1], part)
        self.partial[node][index.tobytes()] = index, part

    def collect(self, node: Node) -> Node | None:
        graph, runs, end = self.graph, [], 0
        for index, part in sorted(self.partial.pop(node, {}).values(), key=lambda p: p[0][0]):
            part = graph.spread(part, len(index))
            if is_run(index) and index[0] >= end:
                runs += [graph.constant(np.zeros(index[0] - end)), part]
                end = int(index[-1]) + 1
            else:
                self.send(node, graph.linear("scatter", node.size, part, graph.constant(index)))
        if runs:
            self.send(node, graph.concatenate([*runs, graph.constant(np.zeros(node.size - end))]))
        return self.whole.pop(node, None)

    def times(self, adjoint: Node, slope: Node) -> Node:
        graph = self.graph
        for factor, other in ((slope, adjoint), (adjoint, slope)):
            if _is_moderate(factor):
                # A gradient need not round as the user's code would, so constants are merged.
                if other.op == "multiply" and _is_moderate(other.args[1]):
                    other, factor = other.args[0], graph.apply("multiply", other.args[1], factor)
                return other if factor.scalar == 1 else graph.apply("multiply", other, factor)
        return graph.apply("chain", adjoint, slope)

    def through_elementwise(self, node: Node, adjoint: Node) -> Iterator[tuple[Node, Node]]:
        graph, args = self.graph, node.args
        if node.op == "where":
            condition, a, b = args
            for own, other, sides in ((a, b, (adjoint, 0.0)), (b, a, (0.0, adjoint))):
                # Where a term of the output is infinite or NaN, any gradient will do.
                moot = (
                    adjoint.scalar and other.scalar is not None and not math.isfinite(other.scalar)
                )
                yield own, adjoint if moot else graph.apply("where", condition, *sides)
        elif node.op == "multiply" and args[0] is args[1]:
            yield args[0], self.times(graph.apply("multiply", adjoint, 2.0), args[0])
        else:
            for k, arg in enumerate(args):
                if arg.sources & STATE:
                    yield arg, self.times(adjoint, self.slope(node, k))

    def slope(self, node: Node, k: int) -> Node:
        graph = self.graph
        if node.op != "call":
            slope = SLOPES[node.op](*(_Term(graph, x) for x in (node, *node.args)))[k]
            return slope.node if isinstance(slope, _Term) else graph.constant(slope)
        # A foreign ufunc. An inexact gradient costs a sampler some efficiency, but no accuracy.
        x = _Term(graph, node.args[k])
        step = (x("absolute") + 1e-4) * 1e-5
        above, below = (
            _Term(graph, graph.rebuild(node, (*node.args[:k], moved.node, *node.args[k + 1 :])))
            for moved in (x + step, x - step)
        )
        return ((above - below) / (step * 2.0)).node

    def through_linear(self, node: Node, adjoint: Node) -> Iterator[tuple[Node, Node]]:
        graph, (first, *rest) = self.graph, node.args
        if node.op == "sum":
            yield first, adjoint
            return
        adjoint = graph.spread(adjoint, node.size)
        if node.op == "cumsum":
            back = np.arange(node.size)[::-1]
            yield (
                first,
                graph.take(graph.linear("cumsum", node.size, graph.take(adjoint, back)), back),
            )
        elif node.op == "scatter":
            yield first, graph.lookup(adjoint, rest[0])
        elif node.op == "lookup":
            yield first, graph.linear("scatter", first.size, adjoint, rest[0])
        else:
            (vector,), is_dots = rest, node.op == "dots"
            if first.op == "constant" and not np.isfinite(first.detail).all():
                # Missing data spoil the entries that they touch, so those must have been masked.
                first = graph.constant(np.where(np.isfinite(first.detail), first.detail, 0.0))
            if vector.sources & STATE:
                op = "combine" if is_dots else "dots"
                yield vector, graph.linear(op, vector.size, first, adjoint)
            if first.sources & STATE:
                rows, columns = np.divmod(np.arange(first.size), (vector if is_dots else node).size)
                own, other = (rows, columns) if is_dots else (columns, rows)
                yield first, self.times(graph.take(adjoint, own), graph.take(vector, other))

    def pass_back(self, node: Node, adjoint: Node) -> None:
        graph, start = self.graph, 0
        if node.op == "take":
            self.send_to_entries(node.args[0], node.detail, adjoint)
        elif node.op == "concatenate":
            for part in node.args:
                own = range(start, start := start + part.size)
                self.send(part, adjoint if adjoint.size == 1 else graph.take(adjoint, own))
        elif node.op in ("sum", "cumsum", "scatter", "lookup", "dots", "combine"):
            for arg, part in self.through_linear(node, adjoint):
                self.send(arg, part)
        elif node.op in (*SLOPES, "where") or (node.op == "call" and node.detail.elementwise):
            for arg, part in self.through_elementwise(node, adjoint):
                if arg.size < node.size == part.size:
                    part = graph.linear("sum", 1, part)
                elif arg.size < node.size:
                    part = graph.apply("multiply", part, float(node.size))
                self.send(arg, part)
        elif node.op not in PIECEWISE_CONSTANT:
            raise NoGradientError(node.detail.label if node.op == "call" else f"a {node.op} draw")


def gradient(graph: Graph, output: Node, size: int) -> Node:
    """The derivatives of one number with respect to the state, which has `size` entries."""
    sweep = _Sweep(graph)
    sweep.send(output, graph.constant(1.0))
    for node in reversed(in_order([output])):
        if node.sources & STATE and node.op != "input" and (adjoint := sweep.collect(node)):
            sweep.pass_back(node, adjoint)
    return graph.spread(sweep.collect(graph.input("state", size)) or graph.constant(0.0), size)
