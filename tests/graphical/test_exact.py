"""Building networks, and the junction tree against enumeration."""

import itertools
import pickle

import numpy as np
import pandas as pd
import polars as pl
import pytest
from helpers import assert_frequencies
from hypothesis import given
from hypothesis import strategies as st
from networks import Case, cases, pair

import fermiac as fm
from fermiac.graphical import BayesianNetwork, MarkovNetwork


def grid(side, table=((1.2, 1), (1, 1.1))):
    cells = list(itertools.product(range(side), repeat=2))
    pairs = [((i, j), other) for i, j in cells for other in ((i + 1, j), (i, j + 1))]
    return MarkovNetwork(dict.fromkeys(cells, 2), [(p, table) for p in pairs if max(p[1]) < side])


@given(cases(), st.integers(0, 3))
def test_against_enumeration(drawn, n_observed):
    case, rng = drawn
    evidence = case.evidence(rng, n_observed, possible=False)
    joint, network = case.joint(evidence), case.network
    if not joint.any():
        with pytest.raises(fm.ImpossibleEvidenceError):
            network.query(None, evidence)
        assert not case.weights.any() or network.log_probability(evidence) == -np.inf
        return
    result = network.query(None, evidence)
    np.testing.assert_allclose(case.cells(result), case.marginals(evidence), 1e-9, 1e-100)
    assert result.log_normalizer == pytest.approx(np.log(joint.sum()), abs=1e-10)
    expected = np.log(joint.sum() / case.weights.sum())
    assert network.log_probability(evidence) == pytest.approx(expected, abs=1e-10)
    assert network.query("v0", evidence)["v0"] == pytest.approx(result["v0"])
    rows = case.row_numbers(network.sample(3000, evidence, method="exact", rng=rng))
    assert_frequencies(np.bincount(rows, minlength=len(joint)), joint / joint.sum())


@pytest.mark.usefixtures("instruction_set")
def test_large_cliques(rng):
    """Tables that are longer than a block, and variables with many states."""
    sizes = {"a": 7, "b": 41, "c": 3, "d": 23}
    scopes = ["ab", "bc", "cd", "da", "bd", "ca"]
    tables = [rng.random([sizes[name] for name in scope]) for scope in scopes]
    joint = np.einsum(f"{','.join(scopes)}->abcd", *tables)
    network = MarkovNetwork(sizes, zip(map(list, scopes), tables, strict=True))
    result, draws = network.query(), network.sample(20_000, rng=rng)
    assert network.junction_tree_size() > joint.size
    for name in sizes:
        expected = np.einsum(f"abcd->{name}", joint) / joint.sum()
        np.testing.assert_allclose(list(result[name].values()), expected)
        assert_frequencies(np.bincount(draws[name]), expected)


@pytest.mark.parametrize("order", list(itertools.permutations("ACD")))
def test_the_order_of_declaration_does_not_matter(order):
    chances = np.array([[0.1, 0.2, 0.3], [0.5, 0.7, 0.9]])
    tables = {
        "A": [0.5, 0.5],
        "C": [[0.2, 0.3, 0.5], [0.6, 0.3, 0.1]],
        "D": {(c, a): [1 - p, p] for (a, c), p in reversed(list(np.ndenumerate(chances)))},
    }
    states = {name: 3 if name == "C" else 2 for name in order}
    network = BayesianNetwork(states, {"D": ["C", "A"], "C": "A"}, tables)
    assert network.query(["A"], {"D": 1})["A"][1] == pytest.approx(0.722892, abs=5e-7)


def test_thousands_of_findings_do_not_underflow():
    """The cause is all but ruled out by the findings, and then made certain by a test."""
    findings = range(3000)
    tables = dict.fromkeys(findings, ((0.1, 0.9), (0.9, 0.1)))
    network = BayesianNetwork(
        dict.fromkeys(["cause", "test", *findings], 2),
        dict.fromkeys(["test", *findings], "cause"),
        tables | {"cause": [0.5, 0.5], "test": np.eye(2)},
    )
    result = network.query("cause", dict.fromkeys([*findings, "test"], 1))
    assert result["cause"] == {0: 0, 1: 1}
    assert result.log_normalizer == pytest.approx(np.log(0.5) + 3000 * np.log(0.1))


def test_factors_beyond_the_range_of_a_float():
    logs = [("a", [5000, 0]), (["a", "b"], [[-5000, -np.inf], [0, np.log(2)]]), ([], 7.0)]
    result = MarkovNetwork({"a": 2, "b": 2, "idle": 5}, log_factors=logs).query()
    assert result["b"] == pytest.approx({0: 0.5, 1: 0.5})
    assert result.log_normalizer == pytest.approx(np.log(4 * 5) + 7)


def test_evidence_goes_by_label():
    network = pair(["1", "0"])
    for label in ("0", 0, np.str_("0")):
        assert network.query("A", {"B": label})["A"][label] == pytest.approx(7 / 11)
    with pytest.raises(ValueError, match="'2' is not a state of 'B'; the labels are '1', '0'"):
        network.query("A", {"B": "2"})
    with pytest.raises(KeyError, match="'C' is not a variable; the labels are 'A', 'B'"):
        network.query("C")
    assert "B" not in network.query("A")
    assert network.query("B", {"B": "0"})["B"] == {"1": 0, "0": 1}


def test_a_tree_that_is_too_large_is_refused_and_auto_samples():
    wide = grid(30)
    assert wide.junction_tree_size() > 2**30
    with pytest.raises(ValueError, match=r"max_entries=100,000,000.*'gibbs' or 'rao_blackwell'"):
        wide.query([(0, 0)], method="exact")
    assert wide.query((0, 0), size=800, rng=0).method == "gibbs"
    with pytest.raises(ValueError, match=r"would have 6 entries.*'likelihood_weighting'"):
        pair().sample(5, method="exact", max_entries=5)
    assert pair().query("A", {"B": 1}, max_entries=1).method == "likelihood_weighting"
    assert pair().sample(5, {"B": 1}, max_entries=1).method == "rejection"
    assert (pair().query().method, pair().sample(5).method) == ("exact", "ancestral")


def test_results_print_convert_and_pickle(rng):
    network = pickle.loads(pickle.dumps(pair(["<b>", "x y"])))
    result = pickle.loads(pickle.dumps(network.query(evidence={"B": "x y"})))
    assert result.to_pandas().loc[("A", "x y")].tolist() == pytest.approx([7 / 11, 0])
    assert "&lt;b&gt;" in result._repr_html_()
    assert "<b>" not in result._repr_html_()
    assert result.ess == np.inf
    assert not network.tables["B"].flags.writeable
    draws = Case(rng, False).network.sample(9, rng=rng)
    assert pickle.loads(pickle.dumps(draws)).to_pandas().equals(draws.to_pandas())


def test_rounded_rows_are_rescaled_and_inputs_left_alone():
    table = np.array([0.33, 0.33, 0.33])
    network = BayesianNetwork({"a": 3}, {}, {"a": table})
    np.testing.assert_allclose(network.tables["a"], 1 / 3)
    assert table[0] == 0.33


STATES, HALF, SAME = {"A": ["x", "y"], "B": 2}, [0.5, 0.5], np.eye(2)


@pytest.mark.parametrize(
    ("states", "parents", "tables", "message"),
    [
        ({}, {}, {}, "states must be a dict"),
        ({"A": "xy"}, {}, {}, "list of labels"),
        ({"A": []}, {}, {}, "1 to 32,767 states"),
        ({"A": 10**9}, {}, {}, "from 1 to 32,767"),
        ({"A": ["x", "x"]}, {}, {}, "'x' is given twice as a state of 'A'"),
        (STATES, {}, {"A": HALF}, "none for 'B'"),
        (STATES, [("A", "B")], {}, "parents must be a dict"),
        (STATES, {"B": ["C"]}, {"A": HALF, "B": SAME}, "'C' is not a variable"),
        (STATES, {"B": ["A", "A"]}, {"A": HALF, "B": SAME}, "a variable twice"),
        (STATES, {"B": {"A"}}, {"A": HALF, "B": SAME}, "not a set"),
        (STATES, {"B": "A", "A": "B"}, {"A": SAME, "B": SAME}, "cycle: 'A' -> 'B' -> 'A'"),
        (STATES, {"A": "A"}, {"A": SAME, "B": HALF}, "cycle: 'A' -> 'A'"),
        (STATES, {"B": "A"}, {"A": HALF, "B": HALF}, r"so shape \(2, 2\)"),
        (STATES, {"B": "A"}, {"A": HALF, "B": [HALF, [1, 1]]}, r"row \('y'\) of 'B' must sum"),
        (STATES, {"B": "A"}, {"A": [np.nan, 1], "B": SAME}, "table of 'A' .* has nan"),
        (
            STATES,
            {"B": "A"},
            {"A": HALF, "B": {"x": HALF}},
            r"\('y'\) is missing from tables\['B'\]",
        ),
        (STATES, {"B": "A"}, {"A": HALF, "B": {"x": HALF, ("x",): HALF}}, "given twice"),
    ],
)
def test_bad_bayesian_networks(states, parents, tables, message):
    with pytest.raises((TypeError, ValueError), match=message):
        BayesianNetwork(states, parents, tables)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({}, "either factors or log_factors"),
        ({"factors": [SAME]}, "a pair"),
        ({"factors": {"A": [1, -1]}}, r"its table\[1\] is -1"),
        ({"factors": {("A", "B"): HALF}}, "so shape"),
        ({"log_factors": {"A": [0, np.inf]}}, "is inf"),
        ({"factors": {"A": [0, 0]}}, "every joint state of this network has weight zero"),
    ],
)
def test_bad_markov_networks(options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        MarkovNetwork(STATES, **options).query()


@pytest.mark.parametrize(
    "table",
    [
        {"y": {"on": 0.7, "off": 0.3}, "x": [0.9, 0.1]},
        {("y", "on"): 0.7, ("y", "off"): 0.3, ("x", "on"): 0.1, ("x", "off"): 0.9},
        pd.DataFrame({"on": [0.7, 0.1], "off": [0.3, 0.9]}, ["y", "x"]),
        pd.DataFrame({"on": [0.7, 0.1], "off": [0.3, 0.9]}, ["y", "x"]).stack(),
        pd.DataFrame([[0.9, 0.1], [0.3, 0.7]]),
        pl.DataFrame({"on": [0.1, 0.7], "off": [0.9, 0.3]}),
        [pd.Series({"on": 0.1, "off": 0.9}), [0.3, 0.7]],
    ],
)
def test_labelled_tables_go_by_their_labels(table):
    states, prior = {"A": ["x", "y"], "B": ["off", "on"]}, pd.Series({"y": 0.2, "x": 0.8})
    for network in (
        BayesianNetwork(states, {"B": "A"}, {"A": prior, "B": table}),
        MarkovNetwork(states, [("A", prior), (["A", "B"], table)]),
    ):
        assert network.query("A", {"B": "on"})["A"]["y"] == pytest.approx(7 / 11)


def test_evidence_in_the_place_of_variables_is_refused():
    with pytest.raises(TypeError, match="is that the evidence"):
        pair().query({"B": 1})
