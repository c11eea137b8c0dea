"""Simplify a graph.

Rewrites of arithmetic give NumPy's bits, so ``floor(x / 49)`` and ``k / n <= 1`` mean what
they say; only powers of two are regrouped. The identities among exp, log and sqrt change the
rounding. Either can give a finite number where an intermediate value would have overflowed.
Hoisting needs no rewrite, since a node's `sources` already say how often it must be computed.
"""

import math
from collections import Counter
from collections.abc import Callable

from fermiac._trace.graph import OTHER, STEP, Graph, Node, in_order

_ALWAYS_NON_NEGATIVE = frozenset(
    "exp absolute sqrt hypot expit ndtr erfc cosh less less_equal equal not_equal outside search "
    "uniform gamma poisson binomial".split()
)


def _is_power_of_two(value: float | None) -> bool:
    return value is not None and 1e-30 < abs(value) < 1e30 and abs(math.frexp(value)[0]) == 0.5


def _is_moderate(value: float | None) -> bool:
    return value is not None and 1e-100 < abs(value) < 1e100


def rewritten(graph: Graph, output: Node, rewrite: Callable[[Node, Node], Node]) -> Node:
    """Rebuild a graph from the inputs up; `rewrite` gets each old node and its new version."""
    new: dict[Node, Node] = {}
    for node in in_order([output]):
        rebuilt = graph.rebuild(node, [new[arg] for arg in node.args])
        new[node] = graph.spread(rewrite(node, rebuilt), node.size)
    return new[output]


class _Simplifier:
    def __init__(self, graph: Graph):
        self.graph = graph
        self.non_negative: set[Node] = set()

    def apply(self, op: str, *args: Node | float) -> Node:
        return self.simplify(self.graph.apply(op, *args))

    def simplify(self, node: Node) -> Node:
        rule = getattr(self, f"_{node.op}", None)
        result: Node = (rule(*node.args) if rule else None) or node
        if self.is_never_negative(result):
            self.non_negative.add(result)
        return result

    def is_never_negative(self, node: Node) -> bool:
        """Whether every entry is at least zero or NaN."""
        if node.op == "constant":
            return not (node.detail < 0).any()
        known = [arg in self.non_negative or (arg.scalar or 0) > 0 for arg in node.args]
        if node.op in ("add", "multiply", "minimum", "take", "concatenate"):
            return all(known) or (node.op == "multiply" and node.args[0] is node.args[1])
        return node.op in _ALWAYS_NON_NEGATIVE or (node.op == "maximum" and any(known))

    def _multiply(self, a: Node, b: Node) -> Node | None:
        if a.sources < b.sources:
            return self.apply("multiply", b, a)
        if b.scalar == 1:
            return a
        if a.op == "multiply":
            inner, outer = a.args[1].scalar, b.scalar
            if (
                _is_moderate(inner)
                and _is_moderate(outer)
                and (_is_power_of_two(inner) or _is_power_of_two(outer))
            ):
                return self.apply("multiply", a.args[0], self.apply("multiply", a.args[1], b))
        return None

    def _subtract(self, a: Node, b: Node) -> Node | None:
        return a if b is self.graph.constant(0.0) else None

    def _divide(self, a: Node, b: Node) -> Node | None:
        if _is_power_of_two(b.scalar):
            return self.apply("multiply", a, self.apply("divide", 1.0, b))
        if a.scalar == 1 and (parts := self.scaled_exponential(b)):
            inverse = self.apply("exp", self.apply("multiply", parts[0], -1.0))
            return self.apply("multiply", inverse, 1 / parts[1])
        return None

    def scaled_exponential(self, node: Node) -> tuple[Node, float] | None:
        """The x and c > 0 of a node that is c exp(x)."""
        if node.op == "exp":
            return node.args[0], 1.0
        if node.op == "multiply" and node.args[0].op == "exp":
            factor = node.args[1].scalar
            if factor is not None and factor > 0 and _is_moderate(factor):
                return node.args[0].args[0], factor
        return None

    def _log(self, x: Node) -> Node | None:
        if parts := self.scaled_exponential(x):
            return parts[0] if parts[1] == 1 else self.apply("add", parts[0], math.log(parts[1]))
        if x.op == "sqrt":
            return self.apply("multiply", self.apply("log", x.args[0]), 0.5)
        return None

    def _sqrt(self, x: Node) -> Node | None:
        return self.apply("exp", self.apply("multiply", x.args[0], 0.5)) if x.op == "exp" else None

    def _less(self, a: Node, b: Node) -> Node | None:
        return b if a in self.non_negative and b is self.graph.constant(0.0) else None

    def _maximum(self, a: Node, b: Node) -> Node | None:
        for kept, other in ((a, b), (b, a)):
            if kept in self.non_negative and other is self.graph.constant(0.0):
                return kept
        return None

    def _where(self, condition: Node, a: Node, b: Node) -> Node | None:
        if a is b or condition.scalar is not None:
            return a if condition.scalar != 0 else b
        is_fault = a.scalar is not None and math.isnan(a.scalar) and condition.size == 1
        if is_fault and not condition.sources & ~STEP and b.sources & ~STEP:
            return self.spoilt(b, condition, depth=2)
        return None

    def spoilt(self, node: Node, condition: Node, depth: int) -> Node | None:
        """NaN where a condition that all particles share holds, by way of a shared operand."""
        if not node.sources & ~STEP:
            return self.graph.apply("where", condition, math.nan, node)
        if depth and node.op in ("add", "subtract", "multiply"):
            for k in (1, 0):
                if new := self.spoilt(node.args[k], condition, depth - 1):
                    return self.graph.apply(node.op, *node.args[:k], new, *node.args[k + 1 :])
        return None


def simplify(graph: Graph, output: Node) -> Node:
    """Remove work that cannot change the result."""
    simplifier = _Simplifier(graph)
    return rewritten(graph, output, lambda old, new: simplifier.simplify(new))


def fuse(graph: Graph, output: Node, varying: int) -> Node:
    """Merge a varying value that is used once into the instruction that uses it."""
    uses = Counter(arg for node in in_order([output]) for arg in node.args)
    single: set[Node] = set()

    def is_spare(node: Node, op: str) -> bool:
        return node.op == op and node in single

    def negated(node: Node) -> Node:
        return graph.apply("multiply", node, -1.0)

    def add(product: Node, addend: Node) -> Node:
        a, b = product.args
        if is_spare(a, "multiply") and a.args[0] is a.args[1]:
            return graph.apply("square_multiply_add", a.args[0], b, addend)
        return graph.apply("multiply_add", a, b, addend)

    def merged(node: Node) -> Node:
        if node.op == "sum" and is_spare(product := node.args[0], "multiply"):
            same = product.args[0].size == product.args[1].size
            return graph.linear("dots", 1, *product.args) if same else node
        if node.op not in ("add", "subtract", "multiply"):
            return node
        a, b = node.args
        if node.op == "subtract":
            if is_spare(a, "multiply") and not b.sources & varying:
                return add(a, negated(b))
            if is_spare(b, "multiply") and not b.args[1].sources & varying:
                return add(graph.apply("multiply", b.args[0], negated(b.args[1])), a)
            return node
        for first, second in ((a, b), (b, a)):
            if node.op == "add" and is_spare(first, "multiply"):
                return add(first, second)
            if node.op == "multiply" and is_spare(first, "subtract"):
                return graph.apply("subtract_multiply", *first.args, second)
        return node

    def rewrite(old: Node, new: Node) -> Node:
        result = merged(new)
        if uses[old] == 1 and result.sources & varying:
            single.add(result)
        return result

    return rewritten(graph, output, rewrite)


def split(graph: Graph, output: Node) -> tuple[Node, Node]:
    """Separate the work on each particle that does not involve the `other` input.

    Returns that work, and the rest as a function whose `state` input is its result.
    """
    nodes = in_order([output], stop=lambda node: not node.sources & OTHER)
    early = [node for node in nodes if node.sources & ~STEP and not node.sources & OTHER]
    prelude = graph.concatenate(early) if early else graph.constant(0.0)
    state, start = graph.input("state", prelude.size), 0
    new: dict[Node, Node] = {}
    for node in early:
        new[node] = graph.take(state, range(start, start + node.size))
        start += node.size
    for node in nodes:
        if node.sources & OTHER:
            new[node] = graph.rebuild(node, [new.get(arg, arg) for arg in node.args])
    return prelude, new.get(output, output)
