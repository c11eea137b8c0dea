"""Put the nodes of a directed graph in order, or name a cycle."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from fermiac._arguments import Integers
from fermiac._core.graphical.dag import topological_order


class CycleError(ValueError):
    """`nodes` are the indices around a cycle, in the direction of its edges."""

    def __init__(self, message: str, nodes: Sequence[int] = ()):
        super().__init__(message)
        self.nodes = nodes


class Ordered(NamedTuple):
    """The edges out of node n are those at positions `edges[starts[n]:starts[n + 1]]`."""

    nodes: Integers
    starts: Integers
    edges: Integers


def _find_cycle(tails: Integers, heads: Integers, is_left: Any) -> list[int]:
    """Every node that could not be ordered has a parent among those, so walk back."""
    inside = is_left[tails] & is_left[heads]
    parents = dict(zip(heads[inside].tolist(), tails[inside].tolist(), strict=True))
    node, seen = min(parents), dict[int, int]()
    while node not in seen:
        seen[node], node = len(seen), parents[node]
    cycle = list(seen)[seen[node] :][::-1]
    first = cycle.index(min(cycle))
    return cycle[first:] + cycle[:first]


def in_order(names: Sequence[Any], tails: Integers, heads: Integers) -> Ordered:
    edges = np.argsort(tails, kind="stable")
    starts = np.append(0, np.cumsum(np.bincount(tails, minlength=len(names))))
    nodes = topological_order(starts, heads[edges])
    if len(nodes) < len(names):
        is_left = np.ones(len(names), bool)
        is_left[nodes] = False
        cycle = _find_cycle(tails, heads, is_left)
        shown = [repr(names[node]) for node in cycle[:20]] + ["..."] * (len(cycle) > 20)
        raise CycleError(f"the graph has a cycle: {' -> '.join([*shown, shown[0]])}", cycle)
    return Ordered(nodes, starts, edges)
