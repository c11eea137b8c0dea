import warnings

import numpy as np
import pytest
from networks import Case, assert_same_network

from fermiac.graphical import from_pgmpy, read_network, write_network


@pytest.fixture
def pgmpy():
    with warnings.catch_warnings(action="ignore"):
        import pgmpy.models
        import pgmpy.readwrite

        yield pgmpy


def test_conversion_and_files(pgmpy, tmp_path):
    """One test, since pgmpy takes seconds to import."""
    models, discrete = pgmpy.models, pgmpy.factors.discrete
    model = models.DiscreteBayesianNetwork([("A", "B")])
    prior = discrete.TabularCPD("A", 2, [[0.8], [0.2]], state_names={"A": ["no", "yes"]})
    with pytest.raises(ValueError, match="no table for 'A', 'B'"):
        from_pgmpy(model)
    # The parent's states are in another order here.
    names = {"B": [0, 1, 2], "A": ["yes", "no"]}
    rows = [[0.3, 0.9], [0.7, 0.1], [0, 0]]
    model.add_cpds(discrete.TabularCPD("B", 3, rows, ["A"], [2], state_names=names), prior)
    assert from_pgmpy(model).query("A", {"B": 1})["A"]["yes"] == pytest.approx(7 / 11)
    with pytest.raises(TypeError, match="with discrete tables"):
        from_pgmpy({})

    factor = discrete.DiscreteFactor(["x", "y"], [2, 3], np.arange(6))
    markov, graph = models.DiscreteMarkovNetwork([("y", "x")]), models.FactorGraph()
    graph.add_edges_from([("x", factor), ("y", factor)])
    for each in (markov, graph):
        each.add_factors(factor)
        assert from_pgmpy(each).query()["y"] == pytest.approx({0: 3 / 15, 1: 5 / 15, 2: 7 / 15})

    network, path = Case(np.random.default_rng(0), True).network, tmp_path / "ours.bif"
    write_network(network, path)
    theirs = pgmpy.readwrite.BIFReader(path).get_model()
    assert_same_network(from_pgmpy(theirs), network)
    pgmpy.readwrite.BIFWriter(theirs).write(path)
    assert_same_network(read_network(path), network, 1e-12)
    pgmpy.readwrite.XMLBIFWriter(theirs).write(path)
    assert_same_network(read_network(path), network, 1e-12)
