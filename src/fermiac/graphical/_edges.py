"""Read a weighted graph from a list of edges, a SciPy sparse matrix or NetworkX."""

from collections.abc import Iterable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from fermiac._arguments import Floats, Integers, as_real
from fermiac._runtime import require_memory

# The memory that ordering and weighing a graph take for each node, in numbers of 8 bytes.
_NUMBERS_PER_NODE = 6
_PLACES = {"tail": 0, "source": 0, "from": 0, "head": 1, "target": 1, "to": 1, "weight": 2}


class Edges(NamedTuple):
    nodes: Sequence[Any]
    tails: Integers
    heads: Integers
    log_weights: Floats


class _Unchecked(NamedTuple):
    nodes: Sequence[Any]
    tails: Any
    heads: Any
    # The weights that the graph itself carries, if any.
    weights: Any


def _numbered(edges: Sequence[Any], nodes: Iterable[Any] = ()) -> tuple[list[Any], Any, Any]:
    numbers = {node: k for k, node in enumerate(nodes)}
    ends = [numbers.setdefault(node, len(numbers)) for edge in edges for node in edge[:2]]
    return list(numbers), ends[::2], ends[1::2]


def is_node(node: Any) -> bool:
    """Whether it is hashable, and not a marker of a missing value."""
    try:
        hash(node)
        return node is not None and bool(node == node)
    except TypeError:
        return False


def _rows_of_frame(graph: Any) -> Iterable[tuple[Any, ...]]:
    """Columns with telling names take their places, and the others fill the rest in order."""
    names = list(graph.columns)
    places = [_PLACES.get(str(name).lower()) for name in names]
    free = (place for place in range(len(names)) if place not in places)
    by_place = {next(free) if k is None else k: name for k, name in zip(places, names, strict=True)}
    if len(set(names)) < len(names) or sorted(by_place) != list(range(len(names))):
        raise ValueError(f"graph must have the columns tail, head and perhaps weight, got {names}")
    return zip(*(graph[by_place[k]].to_list() for k in range(len(names))), strict=True)


def _of_list(graph: Any) -> _Unchecked:
    if isinstance(graph, Mapping):
        if not all(isinstance(key, tuple) and len(key) == 2 for key in graph):
            raise TypeError("a graph that is a dict must map each pair (tail, head) to its weight")
        graph = [(*pair, weight) for pair, weight in graph.items()]
    elif hasattr(graph, "columns"):
        graph = _rows_of_frame(graph)
    elif isinstance(graph, np.ndarray):
        if graph.ndim == 2 and graph.shape[0] == graph.shape[1]:
            raise ValueError(
                "a square array could be a matrix of weights or a list of edges: pass "
                "scipy.sparse.csr_array(graph) for the one, or graph.tolist() for the other"
            )
        graph = graph.tolist()
    if not isinstance(graph, Iterable) or isinstance(graph, str):
        raise TypeError(
            f"graph must be a list of edges, a sparse matrix or a NetworkX graph, got {graph!r}"
        )
    edges = list(graph)
    for k, edge in enumerate(edges):
        is_row = isinstance(edge, tuple | list) or (isinstance(edge, np.ndarray) and edge.ndim == 1)
        if not is_row or len(edge) not in (2, 3) or len(edge) != len(edges[0]):
            raise ValueError(
                "the edges must be all (tail, head) or all (tail, head, weight), but "
                f"graph[{k}] is {edge!r}"
            )
        if not (is_node(edge[0]) and is_node(edge[1])):
            raise ValueError(f"graph[{k}] is {edge!r}, which lacks a node or has an unhashable one")
    weights = [edge[2] for edge in edges] if edges and len(edges[0]) == 3 else None
    return _Unchecked(*_numbered(edges), weights)


def _of_matrix(graph: Any) -> _Unchecked:
    if graph.ndim != 2 or graph.shape[0] != graph.shape[1]:
        raise ValueError(f"a graph that is a matrix must be square, got shape {graph.shape}")
    require_memory(_NUMBERS_PER_NODE * graph.shape[0], f"a graph of {graph.shape[0]:,} nodes")
    entries = graph.tocoo(copy=True)
    if entries.dtype.kind in "iu":
        # The sum of repeated entries would wrap around.
        entries.data = entries.data.astype(np.float64)
    entries.sum_duplicates()
    return _Unchecked(range(graph.shape[0]), entries.row, entries.col, entries.data)


def _of_networkx(graph: Any, attribute: Any) -> _Unchecked:
    if not graph.is_directed():
        raise ValueError("the graph must be directed, as a networkx.DiGraph is")
    named = isinstance(attribute, str)
    edges = list(graph.edges(data=attribute if named else "weight", default=None if named else 1))
    for tail, head, weight in edges:
        if weight is None:
            raise ValueError(f"the edge {tail!r} -> {head!r} has no {attribute or 'weight'!r}")
    return _Unchecked(*_numbered(edges, graph.nodes), [edge[2] for edge in edges])


def read_edges(graph: Any, weights: Any, log_weights: Any) -> Edges:
    if weights is not None and log_weights is not None:
        raise TypeError("give weights or log_weights, not both")
    name, given = ("weights", weights) if log_weights is None else ("log_weights", log_weights)
    if given is not None and isinstance(graph, set | frozenset):
        raise TypeError(f"{name} must be in the order of the edges, so graph cannot be a set")
    if hasattr(graph, "is_directed"):
        nodes, tails, heads, own = _of_networkx(graph, given)
        given = None if isinstance(given, str) else given
    else:
        nodes, tails, heads, own = _of_matrix(graph) if hasattr(graph, "tocoo") else _of_list(graph)
        if own is not None and given is not None:
            raise TypeError(f"the graph has weights of its own, so {name} cannot be given too")
    if given is None:
        given = np.ones(len(tails)) if own is None else own
    values = as_real(name, given).astype(np.float64)
    if values.shape != (len(tails),):
        raise ValueError(
            f"{name} must have one entry for each of {len(tails)} edges, got shape {values.shape}"
        )
    with np.errstate(all="ignore"):
        logs = np.log(values) if name == "weights" else values
    if (wrong := ~(logs < np.inf)).any():
        k, rule = wrong.argmax(), "finite and non-negative" if name == "weights" else "below +inf"
        raise ValueError(
            f"{name} must be {rule}, but the edge {nodes[tails[k]]!r} -> {nodes[heads[k]]!r} has "
            f"{values[k]}"
        )
    return Edges(nodes, np.array(tails, np.intp), np.array(heads, np.intp), logs)
