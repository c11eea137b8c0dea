import collections
import itertools
import math
import pickle

import networkx as nx
import numpy as np
import pandas as pd
import pytest
from helpers import assert_frequencies
from hypothesis import given
from hypothesis import strategies as st
from scipy import sparse

from fermiac.graphical import WeightedDAG

EDGES = [(0, 1, 2.0), (1, 3, 3.0), (0, 2, 1.0), (2, 3, 0.5), (1, 2, 7.0)]
PRODUCTS = {(0, 1, 3): 6, (0, 2, 3): 0.5, (0, 1, 2, 3): 7}
TAILS, HEADS, WEIGHTS = zip(*EDGES, strict=True)
PAIRS = [edge[:2] for edge in EDGES]


def networkx_graph(name="weight", convert=float):
    return nx.DiGraph([(tail, head, {name: convert(weight)}) for tail, head, weight in EDGES])


@pytest.mark.parametrize(
    ("graph", "options"),
    [
        (EDGES, {}),
        (iter(EDGES), {}),
        (np.array(EDGES), {}),
        (dict(zip(PAIRS, WEIGHTS, strict=True)), {}),
        (pd.DataFrame(EDGES), {}),
        (pd.DataFrame({"weight": WEIGHTS, "head": HEADS, "tail": TAILS}), {}),
        (pd.DataFrame({"cost": WEIGHTS, "source": TAILS, "target": HEADS}), {}),
        (PAIRS, {"weights": WEIGHTS}),
        (PAIRS, {"log_weights": np.log(WEIGHTS)}),
        (sparse.csr_array((WEIGHTS, (TAILS, HEADS)), (4, 4)), {}),
        (sparse.coo_matrix((np.tile(WEIGHTS, 2) / 2, (TAILS * 2, HEADS * 2)), (4, 4)), {}),
        (networkx_graph(), {}),
        (networkx_graph("cost"), {"weights": "cost"}),
        (networkx_graph("score", math.log), {"log_weights": "score"}),
    ],
)
def test_every_kind_of_graph(rng, graph, options):
    dag = WeightedDAG(graph, **options)
    assert dag.log_normalizer == pytest.approx(math.log(13.5))
    paths = dag.sample_paths(3000, rng=rng)
    counts = collections.Counter(paths)
    assert counts.keys() == PRODUCTS.keys()
    assert_frequencies([counts[path] for path in PRODUCTS], np.divide([*PRODUCTS.values()], 13.5))
    expected = [PRODUCTS[path] / 13.5 for path in paths[-20:]]
    np.testing.assert_allclose(np.exp(paths.log_probabilities[-20:]), expected)


@given(st.integers(0, 2**32), st.integers(2, 8), st.sampled_from([1, 500]))
def test_against_enumeration(seed, count, spread):
    rng = np.random.default_rng(seed)
    names = rng.permutation(count).tolist()
    pairs = [pair for pair in itertools.combinations(names, 2) if rng.random() < 0.7]
    logs = dict(zip(pairs, spread * rng.normal(size=len(pairs)), strict=True))
    graph = nx.DiGraph([(*pair, {"log": log}) for pair, log in logs.items()])
    graph.add_nodes_from(names)
    source, sink = names[count // 5], names[-1 - count // 7]
    paths = [tuple(path) for path in nx.all_simple_paths(graph, source, sink)]
    if not paths:
        with pytest.raises(ValueError, match=f"the sink {sink} is unreachable"):
            WeightedDAG(graph, source, sink, log_weights="log")
        return
    dag = WeightedDAG(graph, source, sink, log_weights="log")
    scores = np.array([sum(logs[pair] for pair in itertools.pairwise(path)) for path in paths])
    assert dag.log_normalizer == pytest.approx(np.logaddexp.reduce(scores))
    shares = np.exp(scores - np.logaddexp.reduce(scores))
    uses = [[edge in itertools.pairwise(path) for path in paths] for edge in dag.edges]
    np.testing.assert_allclose(dag.edge_probabilities, np.dot(uses, shares), atol=1e-11)
    counts = collections.Counter(dag.sample_paths(500, rng=rng))
    assert counts.keys() <= set(paths)
    assert_frequencies([counts[path] for path in paths], shares)


def test_a_long_graph_with_parallel_edges():
    dag = WeightedDAG([(k, k + 1, weight) for k in range(5000) for weight in (1e-200, 3e-200)])
    assert dag.log_normalizer == pytest.approx(5000 * math.log(4e-200))
    one, two = (pickle.loads(pickle.dumps(dag)).sample_paths(300, workers=k, rng=1) for k in (1, 2))
    np.testing.assert_array_equal(one.edges, two.edges)
    assert_frequencies(np.bincount(one.edges % 2), [0.25, 0.75])
    assert one[-1] == tuple(range(5001))


def test_repeated_entries_of_small_integers_add_up():
    matrix = sparse.coo_array((np.uint8([200, 200]), ([0, 0], [1, 1])), (2, 2))
    assert WeightedDAG(matrix).log_normalizer == pytest.approx(math.log(400))


def test_edges_of_weight_zero_and_empty_paths():
    dag = WeightedDAG([*EDGES, (3, 0, 0)], 0, 3)
    assert dag.edge_probabilities[-1] == 0
    assert list(WeightedDAG(EDGES, 1, 1).sample_paths(2)) == [(1,), (1,)]
    assert len(dag.sample_paths(0)) == 0


@pytest.mark.parametrize(
    ("arguments", "options", "message"),
    [
        ((["ab", "bc"],), {}, r"graph\[0\] is 'ab'"),
        (
            ([("s", "a"), ("a", "b"), ("b", "c"), ("c", "a"), ("c", "t")],),
            {},
            "'a' -> 'b' -> 'c' -> 'a'",
        ),
        (([*EDGES, (2, 2, 1)], 0, 3), {}, "cycle: 2 -> 2"),
        ((EDGES, 2, 1), {}, "sink 1 is unreachable from the source 2"),
        (([(0, 1, 0.0)],), {}, "unreachable"),
        ((EDGES, 0, 9), {}, "the sink 9 is not a node"),
        (([*EDGES, (4, 3, 1)],), {}, "name the source: 2 nodes could be it: 0, 4"),
        (([(0, np.nan, 1)],), {}, "lacks a node"),
        (([],), {}, "name the source"),
        (([(0, 1, -1)],), {}, "the edge 0 -> 1 has -1"),
        (([(0, 1, np.nan)],), {}, "has nan"),
        ((PAIRS,), {"log_weights": [1e308] * 5}, "too large"),
        ((PAIRS,), {"weights": [1]}, "one entry for each of 5 edges"),
        ((EDGES,), {"weights": WEIGHTS}, "weights of its own"),
        ((np.eye(3),), {}, "csr_array"),
        ((sparse.eye(2, 3),), {}, "square"),
        ((nx.path_graph(3),), {}, "directed"),
        ((networkx_graph(),), {"weights": "cost"}, "has no 'cost'"),
    ],
)
def test_bad_graphs(arguments, options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        WeightedDAG(*arguments, **options)
