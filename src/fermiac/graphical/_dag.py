"""Paths through a weighted directed acyclic graph."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from fermiac._arguments import Floats, Integers, Seed, as_count, as_key
from fermiac._core.graphical.dag import Walk, Walking
from fermiac._runtime import require_memory, workers_for_pass, working
from fermiac.graphical._edges import Edges, is_node, read_edges
from fermiac.graphical._labels import listed
from fermiac.graphical._ordering import in_order


class Paths(Sequence[tuple[Any, ...]]):
    """Drawn paths: ``paths[k]`` is a tuple of nodes, from the source to the sink.

    Attributes
    ----------
    lengths : ndarray
        The number of edges in each path.
    edges : ndarray
        The edges of all paths end to end, as positions in `WeightedDAG.edges`.
    """

    def __init__(self, graph: "WeightedDAG", lengths: Integers, edges: Integers):
        self._graph, self._ends = graph, np.cumsum(lengths)
        self.lengths, self.edges = lengths, edges

    @property
    def log_probabilities(self) -> Floats:
        """The log-probability of drawing each path."""
        owners = np.repeat(np.arange(len(self)), self.lengths)
        logs = self._graph._edges.log_weights[self.edges]
        return np.bincount(owners, logs, len(self)) - np.float64(self._graph.log_normalizer)

    def __len__(self) -> int:
        return len(self.lengths)

    def __getitem__(self, index: Any) -> Any:
        if isinstance(index, slice):
            return [self[k] for k in range(len(self))[index]]
        if not isinstance(index, int | np.integer):
            raise TypeError(f"index must be an integer or a slice, got {index!r}")
        if not -len(self) <= (index := int(index)) < len(self):
            raise IndexError(f"index {index} is out of range for {len(self):,} paths")
        end, (nodes, _, heads, _) = self._ends[index], self._graph._edges
        visited = heads[self.edges[end - self.lengths[index] : end]].tolist()
        return (self._graph.source, *map(nodes.__getitem__, visited))

    def __repr__(self) -> str:
        return f"Paths(n_paths={len(self)}, n_edges={len(self.edges)})"


def _find_end(name: str, node: Any, edges: Edges, own: Integers, others: Integers) -> int:
    """The node's index. By default it is the only one of `own` that is not among `others`."""
    if node is not None:
        if not is_node(node) or node not in edges.nodes:
            raise ValueError(f"the {name} {node!r} is not a node of the graph")
        return edges.nodes.index(node)
    found = np.setdiff1d(own, others)
    if len(found) != 1:
        shown = listed((edges.nodes[k] for k in found), 10)
        raise ValueError(f"name the {name}: {len(found)} nodes could be it{shown and ': '}{shown}")
    return int(found[0])


class WeightedDAG:
    """The paths from a source to a sink, each in proportion to the product of its edges' weights.

    Parameters
    ----------
    graph : list, dict, data frame, sparse matrix or NetworkX graph
        Edges ``(tail, head, weight)`` or ``(tail, head)``, with any hashable nodes; a dict from
        pairs to weights; a SciPy sparse matrix indexed (tail, head); or a NetworkX ``DiGraph`` or
        ``MultiDiGraph``. Parallel edges make separate paths, and a weight of zero is no edge.
    source, sink : hashable, optional
        By default, the only node with no edge into it, and the only one with none out.
    weights, log_weights : array_like or str, optional
        A value for each edge of a list of pairs, or the name of a NetworkX attribute. By default
        that is ``"weight"``, and an edge with no weight has 1.

    Attributes
    ----------
    log_normalizer : float
        The logarithm of the sum of the products over all paths.
    source, sink : hashable
        The ends of every path.

    Examples
    --------
    >>> import numpy as np
    >>> from fermiac.graphical import WeightedDAG
    >>> dag = WeightedDAG([("s", "a", 2), ("a", "t", 3), ("s", "t", 4)])
    >>> np.exp(dag.log_normalizer).round(9), dag.edge_probabilities.round(9)
    (np.float64(10.0), array([0.6, 0.6, 0.4]))
    >>> sorted(set(dag.sample_paths(100, rng=0)))
    [('s', 'a', 't'), ('s', 't')]
    """

    def __init__(
        self,
        graph: Any,
        source: Any = None,
        sink: Any = None,
        *,
        weights: Any = None,
        log_weights: Any = None,
    ):
        self._solve(read_edges(graph, weights, log_weights), source, sink)

    def _solve(self, edges: Edges, source: Any, sink: Any) -> None:
        self._edges = edges
        present = np.flatnonzero(edges.log_weights > -np.inf)
        tails, heads = edges.tails[present], edges.heads[present]
        ordered = in_order(edges.nodes, tails, heads)
        first = _find_end("source", source, edges, edges.tails, edges.heads)
        last = _find_end("sink", sink, edges, edges.heads, edges.tails)
        self.source, self.sink = edges.nodes[first], edges.nodes[last]
        self._used = used = present[ordered.edges]
        self._walk = Walk(
            ordered.starts, edges.heads[used], edges.log_weights[used], ordered.nodes, first, last
        )
        self.log_normalizer = self._walk.log_total
        if self.log_normalizer == -math.inf:
            raise ValueError(
                f"the sink {self.sink!r} is unreachable from the source {self.source!r}: no path "
                "of edges with weights above zero joins them"
            )
        if not self.log_normalizer < math.inf:
            raise ValueError("the log_weights are too large to add up")

    def __getstate__(self) -> tuple[Edges, Any, Any]:
        return self._edges, self.source, self.sink

    def __setstate__(self, state: tuple[Edges, Any, Any]) -> None:
        self._solve(*state)

    @property
    def edges(self) -> list[tuple[Any, Any]]:
        """Each edge as ``(tail, head)``, in the graph's own order."""
        nodes, tails, heads, _ = self._edges
        return [(nodes[a], nodes[b]) for a, b in zip(tails.tolist(), heads.tolist(), strict=True)]

    @property
    def edge_probabilities(self) -> Floats:
        """For each of `edges`, the exact probability that a drawn path uses it."""
        probabilities = np.zeros(len(self._edges.tails))
        probabilities[self._used] = self._walk.flows
        return probabilities

    def sample_paths(self, n_paths: int, *, workers: int | None = None, rng: Seed = None) -> Paths:
        """Draw independent paths. The number of threads, `workers`, never changes them."""
        n_paths, key = as_count("n_paths", n_paths, 0), as_key(rng)
        n_edges = n_paths * (1 + float(self._walk.flows.sum()))
        require_memory(2 * n_edges, f"n_paths={n_paths:,}")
        lengths = np.empty(n_paths, np.intp)
        with working(workers_for_pass(workers, 10 * n_edges)) as team:
            Walking(self._walk, lengths, None, key, team)
            edges = np.empty(lengths.sum(), np.intp)
            Walking(self._walk, np.cumsum(lengths), edges, key, team)
        return Paths(self, lengths, self._used[edges])

    def __repr__(self) -> str:
        return (
            f"WeightedDAG(source={self.source!r}, sink={self.sink!r}, "
            f"n_edges={len(self._edges.tails)}, log_normalizer={self.log_normalizer:.4f})"
        )
