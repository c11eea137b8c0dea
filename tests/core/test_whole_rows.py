"""The kernels that read several rows at once: Kalman steps and tables."""

import numpy as np
import pytest
from helpers import run_graph
from scipy import stats

from fermiac._trace.graph import Compound, Graph

LANES = 176


def stored(mean, cov):
    return np.concatenate([mean, np.diag(cov), cov[np.tril_indices(len(mean), -1)]])


def random_belief(rng, n, scale=1.0):
    root = rng.normal(size=(n, n))
    return rng.normal(size=n) * scale**0.5, (root @ root.T / n + 0.3 * np.eye(n)) * scale


def run_kernel(name, size, operands, varying):
    """Each operand is indexed (lane, row), and one that does not vary is its first lane."""
    graph, args, given = Graph(), [], {"state": [np.zeros((LANES, 1))], "step": [np.zeros((1, 1))]}
    for operand, varies in zip(operands, varying, strict=True):
        parts = given["state" if varies else "step"]
        start = sum(part.shape[1] for part in parts)
        parts.append(operand if varies else operand[:1])
        args.append(("state" if varies else "step", range(start, start + operand.shape[1])))
    given = {slot: np.hstack(parts) for slot, parts in given.items()}
    nodes = [graph.take(graph.input(slot, given[slot].shape[1]), rows) for slot, rows in args]
    output = graph.node(name, tuple(nodes), size, Compound(np.zeros, 1.0))
    return run_graph(graph, output, given["state"].T.copy(), given["step"][0])[1].T


def for_lanes(make, varies):
    return [make() for _ in range(LANES)] if varies else [make()] * LANES


@pytest.mark.parametrize("n", [1, 2, 3, 4, 5, 6, 7, 10])
def test_prediction(instruction_set, rng, n):
    for varying in [(1, 1, 1), (1, 0, 0), (0, 1, 0), (0, 0, 0)]:
        beliefs = for_lanes(lambda: random_belief(rng, n), varying[0])
        matrices = for_lanes(lambda: rng.normal(size=(n, n)), varying[1])
        noises = for_lanes(lambda: random_belief(rng, n), varying[2])
        expected = [
            stored(matrix @ mean + offset, matrix @ cov @ matrix.T + noise)
            for (mean, cov), matrix, (offset, noise) in zip(beliefs, matrices, noises, strict=True)
        ]
        before, added = (np.array([stored(*each) for each in some]) for some in (beliefs, noises))
        operands = before, np.reshape(matrices, (LANES, -1)), added
        found = run_kernel("kalman_predict", before.shape[1], operands, varying)
        np.testing.assert_allclose(found, expected, rtol=1e-12, atol=1e-12)


@pytest.mark.parametrize(
    ("n", "m", "scale"),
    [(2, 1, 1), (3, 4, 1), (4, 2, 1), (5, 3, 1e150), (6, 5, 1e-150), (7, 2, 1), (10, 10, 1)],
)
def test_update(instruction_set, rng, n, m, scale):
    def reading():
        values, noises = rng.normal(size=m) * scale**0.5, rng.uniform(0.2, 2, m) * scale
        return np.column_stack([rng.normal(size=(m, n)), values, noises])

    for varying in [(1, 1), (1, 0), (0, 1), (0, 0)]:
        beliefs = for_lanes(lambda: random_belief(rng, n, scale), varying[0])
        readings = np.array(for_lanes(reading, varying[1]))
        before = np.array([stored(*each) for each in beliefs])
        operands = before, readings.reshape(LANES, -1)
        found = run_kernel("kalman_update", before.shape[1] + 1, operands, varying)
        for lane in (0, 37, LANES - 1):
            (mean, cov), (*_, values, noises) = beliefs[lane], readings[lane].T
            design = readings[lane, :, :n]
            spread, miss = design @ cov @ design.T + np.diag(noises), values - design @ mean
            gain = np.linalg.solve(spread, design @ cov).T
            units = np.where(np.arange(before.shape[1]) < n, scale**0.5, scale)
            expected = stored(mean + gain @ miss, cov - gain @ design @ cov) / units
            np.testing.assert_allclose(found[lane, :-1] / units, expected, rtol=1e-10, atol=1e-11)
            level = stats.multivariate_normal.logpdf(miss, cov=spread)
            assert found[lane, -1] == pytest.approx(level, rel=1e-11)


@pytest.mark.parametrize("size", [1, 2, 3, 4, 5, 300])
def test_a_look_up_out_of_range_gives_the_first_entry(instruction_set, rng, size):
    graph, table = Graph(), rng.normal(size=size)
    index = rng.integers(size, size=(2, 1040)).astype(float)
    expected = table[index.astype(int)]
    index[1, :7], expected[1, :7] = [-1, size, np.nan, np.inf, -np.inf, 1e300, -0.0], table[0]
    output = graph.lookup(graph.input("step", size), graph.input("state", 2))
    np.testing.assert_array_equal(run_graph(graph, output, index, table)[1], expected)
