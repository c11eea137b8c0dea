"""Fused runs, link by link."""

import itertools

import numpy as np
import pytest
from helpers import run_graph

from fermiac._core.kernels.dispatch import LINKS
from fermiac._trace import runs
from fermiac._trace.evaluate import evaluate
from fermiac._trace.graph import Graph
from fermiac._trace.operations import OPERATIONS

SPECIAL = [0.0, -0.0, 1.0, 2.5, 1e-310, 1e-250, 1e250, np.inf, -np.inf, np.nan]


@pytest.mark.parametrize("name", LINKS)
def test_any_operand_may_be_held_stored_or_shared(instruction_set, rng, name):
    states = rng.normal(size=(3, 176)).round(1)
    states[:, 128:] = rng.choice(SPECIAL, (3, 48))
    step, arity, positions = np.array([0.3, -0.7, 0.0]), len(LINKS[name]), set()
    for kinds in itertools.product(["held", "state", "step"], repeat=arity):
        graph = Graph()
        rows, shared = graph.input("state", 3), graph.input("step", 3)
        args = [graph.take(shared if kind == "step" else rows, k) for k, kind in enumerate(kinds)]
        values = [step[k] if kind == "step" else states[k] for k, kind in enumerate(kinds)]
        for k in (k for k, kind in enumerate(kinds) if kind == "held"):
            args[k], values[k] = graph.apply("absolute", args[k]), abs(values[k])
        tape, (found,) = run_graph(graph, graph.apply(name, *args), states, step)
        with np.errstate(all="ignore"):
            expected = np.broadcast_to(OPERATIONS[name].reference(*values), 176)
        np.testing.assert_array_equal(found, expected, str(kinds))
        positions |= {each.detail for each in tape.main if each.name == name}
    assert positions == {k for k, action in enumerate(LINKS[name]) if action is not None}


def test_a_chain_is_stored_once_and_unused_rows_drop_out():
    graph = Graph()
    x = graph.input("state", 3)
    value = graph.apply("sqrt", graph.apply("absolute", graph.apply("add", x, 2.0)))
    states = np.arange(48.0).reshape(3, 16)
    tape, found = run_graph(graph, graph.take(value, [2, 0]), states, np.zeros(3))
    np.testing.assert_array_equal(found, np.sqrt(states[[2, 0]] + 2))
    assert [each.out.slot for each in tape.main].count("held") >= 6
    assert (len(tape.program), tape.scratch_rows, tape.strip_rows) == (1, 0, 0)


def test_heavy_steps_do_not_all_wait_for_one_run():
    graph = Graph()
    total = x = graph.input("state", 1)
    for k in range(60):
        total = graph.apply("add", total, graph.apply("arctan2", x, k + 1.0))
    states = np.linspace(-3, 3, 16)[None]
    tape, found = run_graph(graph, total, states, np.zeros(3))
    expected = states[0] + np.arctan2(states, np.arange(1, 61)[:, None]).sum(0)
    np.testing.assert_allclose(found[0], expected, 1e-14)
    assert tape.scratch_rows < 15


def random_graph(rng, x, step, graph):
    """Light and heavy operations, with concatenations of which only some rows are ever read."""
    nodes = [x, step, graph.take(x, 0)]

    def pick():
        return nodes[-1 - int(rng.integers(4 if rng.random() < 0.5 else len(nodes))) % len(nodes)]

    def sized(node, size):
        return graph.take(node, rng.integers(node.size, size=size))

    for kind in rng.integers(5, size=rng.integers(3, 30)):
        node = pick()
        if kind < 2:
            name = rng.choice([*LINKS, *["add", "multiply"] * 5])
            others = [sized(pick(), rng.choice([1, node.size])) for _ in LINKS[name][1:]]
            nodes.append(graph.apply(str(name), *others, node))
        elif kind == 2:
            nodes.append(sized(node, rng.choice([1, 3, node.size])))
        else:
            for _ in range(rng.integers(1, 4)):
                nodes.append(graph.apply("remainder", nodes[-1] if _ else node, rng.random()))
            parts = [nodes[-1], sized(pick(), 2), nodes[2], node]
            whole = graph.concatenate([parts[k] for k in rng.permutation(4)])
            nodes.append(sized(graph.apply("add", whole, 2.0), 1))
    return graph.concatenate([sized(node, 1) for node in (*nodes[-3:], pick(), pick())])


def test_random_graphs_under_every_limit(rng, monkeypatch):
    for _ in range(600):
        monkeypatch.setattr(runs, "_MOST_ROWS", int(rng.choice([2, 64, 64])))
        monkeypatch.setattr(runs, "_MOST_LINKS", int(rng.choice([15, 20_000, 20_000])))
        monkeypatch.setattr(runs, "_WAITING_ROWS", rng.choice([1, 6]))
        graph, states, step = Graph(), rng.normal(size=(rng.choice([1, 3, 70]), 48)), rng.random(3)
        output = random_graph(rng, graph.input("state", len(states)), graph.input("step", 3), graph)
        (expected,) = evaluate([output], {"state": states, "step": step})
        found = run_graph(graph, output, states, step)[1]
        np.testing.assert_array_equal(found, np.broadcast_to(expected, found.shape))
