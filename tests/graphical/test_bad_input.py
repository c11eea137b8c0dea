import os

import numpy as np
import pandas as pd
import pytest
from bad_input import Call, assert_covers, assert_handles_bad_input
from networks import pair
from scipy import sparse

from fermiac.distributions import Poisson
from fermiac.graphical import (
    HMM,
    BayesianNetwork,
    MarkovNetwork,
    WeightedDAG,
    from_pgmpy,
    read_evidence,
    read_network,
    write_network,
)

START, MOVES, TABLE = [0.6, 0.4], [[0.7, 0.3], [0.2, 0.8]], [[0.0, -1.0], [-2.0, 0.0]]
STATES, PARENTS, TABLES = {"A": 2, "B": 2}, {"B": ["A"]}, {"A": START, "B": MOVES}
PAIRS, EVIDENCE = [(0, 1), (1, 2), (0, 2)], {"B": 1}
PLAIN, COUNTING = HMM(START, MOVES), HMM(START, MOVES, Poisson([2, 9]))
BAYES, MARKOV = pair(), MarkovNetwork(STATES, [(["A", "B"], MOVES)])
DAG, DRAWS = WeightedDAG(PAIRS), BAYES.sample(5, rng=0)


class Factor:
    """What `from_pgmpy` reads of a model with one factor, without the seconds of an import."""

    variables, state_names, values = ("A",), {"A": [0, 1]}, START

    @property
    def factors(self):
        return [self]

    def nodes(self):
        return self.variables


def asking(network, verb, method, **options):
    """Only the options of one method vary, since the other arguments are read alike for all."""

    def ask(**options):
        return getattr(network, verb)(evidence=evidence, method=method, rng=0, **options)

    evidence = None if method == "ancestral" else EVIDENCE
    return Call(ask, size=32, lengthy=["burn_in", "thin"], **options)


# These put the odd values inside an argument, which the error must name.
def query_with(label, wanted):
    return BAYES.query([wanted], {"B": label})


def bayesian_with(labels, causes, rows, row, entry):
    tables = {"A": {0: entry, 1: 0.4}, "B": rows, "C": {0: row, 1: START}}
    return BayesianNetwork({"A": 2, "B": labels, "C": 2}, {"B": causes, "C": "A"}, tables).query()


def markov_with(kind):
    def query(scope, rows, entry):
        return MarkovNetwork(STATES, **{kind: [(scope, rows), ("A", [1, entry])]}).query()

    return Call(query, scope=["A", "B"], rows=MOVES, entry=2, words=[kind])


def dag_with(first, middle, number):
    dag = WeightedDAG([first, (1, middle, 1), (1, 2, number)], 0, 2)
    return dag.edge_probabilities, dag.sample_paths(2, rng=0).log_probabilities


CHAINS = {"n_chains": 2, "burn_in": 2, "thin": 1}
METHODS = [
    (BAYES, "exact", {"max_entries": 100}),
    (BAYES, "ancestral", {}),
    (BAYES, "rejection", {"max_proposals": 1000}),
    (BAYES, "likelihood_weighting", {}),
    (BAYES, "gibbs", CHAINS),
    (BAYES, "rao_blackwell", {"sampled": ["A"], "max_entries": 100}),
    (MARKOV, "rao_blackwell", {"sampled": ["A"], **CHAINS}),
]
CALLS = {
    "BayesianNetwork": Call(BayesianNetwork, states=STATES, parents=PARENTS, tables=TABLES),
    "BayesianNetwork nested": Call(
        bayesian_with,
        labels=2,
        causes=["A"],
        rows=MOVES,
        row=START,
        entry=0.6,
        words=["states", "parents", "tables"],
    ),
    "BayesianNetwork.junction_tree_size": Call(BAYES.junction_tree_size),
    "BayesianNetwork.log_probability": Call(BAYES.log_probability, evidence=EVIDENCE),
    "BayesianNetwork.query": Call(BAYES.query, variables=["A"], evidence=EVIDENCE),
    "BayesianNetwork.query nested": Call(
        query_with, label=1, wanted="A", words=["variables", "evidence"]
    ),
    "BayesianNetwork.sample": Call(BAYES.sample, size=5, evidence=EVIDENCE),
    **{
        f"{type(network).__name__}.{verb} {method}": asking(network, verb, method, **options)
        for network, method, options in METHODS
        for verb in ("query", "sample")
    },
    "Draws.__getitem__": Call(DRAWS.__getitem__, variable="A"),
    "Draws.marginals": Call(DRAWS.marginals, variables=["A"]),
    "Draws.resample": Call(DRAWS.resample, n=3),
    "HMM": Call(HMM, initial=START, transition=MOVES),
    **{
        f"HMM.{verb} {note}": Call(getattr(hmm, verb), data=data, **others)
        for note, hmm, data in [("plain", PLAIN, TABLE), ("counts", COUNTING, [1, 7])]
        for verb, others in [
            ("filter", {}),
            ("smooth", {}),
            ("viterbi", {}),
            ("sample_paths", {"n_paths": 2}),
            ("log_joint", {"paths": [0, 1]}),
        ]
    },
    "Marginals.__getitem__": Call(BAYES.query().__getitem__, variable="A"),
    "MarkovNetwork": Call(MarkovNetwork, states=STATES, factors={"A": START}),
    "MarkovNetwork logs": Call(MarkovNetwork, states=STATES, log_factors={"A": START}),
    "MarkovNetwork nested": markov_with("factors"),
    "MarkovNetwork nested logs": markov_with("log_factors"),
    "Paths.__getitem__": Call(DAG.sample_paths(2, rng=0).__getitem__, index=0),
    "WeightedDAG": Call(WeightedDAG, graph=PAIRS, weights=[1, 2, 3]),
    "WeightedDAG logs": Call(WeightedDAG, graph=PAIRS, log_weights=[1, 2, 3]),
    "WeightedDAG nested": Call(
        dag_with, first=(0, 1, 1), middle=2, number=1, words=["graph", "weights"]
    ),
    "WeightedDAG.sample_paths": Call(DAG.sample_paths, n_paths=2),
    "from_pgmpy": Call(from_pgmpy, model=Factor()),
    "read_evidence": Call(read_evidence, path="pair.evid", network=BAYES),
    "read_network": Call(read_network, path="pair.bif"),
    "write_network": Call(write_network, network=BAYES, path="copy.bif"),
    "write_network uai": Call(write_network, network=BAYES, path="copy", format="uai"),
}


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("files")
    write_network(BAYES, folder / "pair.bif")
    (folder / "pair.evid").write_text("1 1 1")
    return folder


@pytest.mark.parametrize("name", CALLS)
def test_bad_input(name, folder, monkeypatch):
    monkeypatch.chdir(folder)
    assert_handles_bad_input(CALLS[name])


def test_every_callable_has_a_call():
    assert_covers({f"graphical.{name}" for name in CALLS}, "graphical")


def test_an_integer_is_not_a_file_descriptor(folder):
    with open(folder / "pair.bif", "rb") as file:
        for use in (read_network, read_evidence, lambda x: write_network(BAYES, x, format="bif")):
            with pytest.raises(TypeError, match="path must be"):
                use(file.fileno())
        assert file.read(2) == b"//"


def test_paths_of_bytes_and_of_nothing(tmp_path):
    path = os.fsencode(tmp_path / "pair.uai")
    with pytest.raises(FileNotFoundError, match=r"pair\.uai"):
        read_network(path)
    write_network(BAYES, path)
    assert read_network(path).variables == BAYES.variables


def frame(*columns):
    return pd.DataFrame([range(len(columns))], columns=columns)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: BAYES.sample(None), "size must be an integer"),
        (lambda: pair(["None", "Mild"]).query("A", {"B": None}), "None is not a state of 'B'"),
        (lambda: WeightedDAG(set(PAIRS), weights=[1, 2, 3]), "cannot be a set"),
        (lambda: WeightedDAG(frame("tail", "weight")), "must have the columns"),
        (lambda: WeightedDAG(frame("from", "source", "to")), "must have the columns"),
        (lambda: from_pgmpy(MarkovNetwork(STATES, [])), "model must be a pgmpy"),
        (lambda: WeightedDAG([(0, pd.NA)]), "lacks a node"),
    ],
)
def test_what_could_be_misread_is_refused(call, message):
    with pytest.raises((TypeError, ValueError), match=message):
        call()


def chains_of_many_states():
    return MarkovNetwork({0: 5000}, []).query(method="gibbs", size=1024, burn_in=0, rng=0)


def many_large_blocks():
    sizes = {"a": 700, "b": 700, "c": 2}
    network = MarkovNetwork(sizes, {("a", "b"): np.ones((700, 700))})
    return network.query(method="rao_blackwell", sampled="c", n_chains=32, workers=32)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: MarkovNetwork(dict.fromkeys(range(100), 30_000), []), "3,000,000 states"),
        (lambda: MarkovNetwork({0: 9000, 1: 9000}, {(0, 1): []}), r"factors\[0\] would need"),
        (lambda: MarkovNetwork(dict.fromkeys("abc", 2000), {(*"abc",): []}), "the limit is 2,147"),
        (lambda: HMM(START, np.broadcast_to(MOVES, (10**7, 2, 2))), "transition would need"),
        (lambda: WeightedDAG(sparse.coo_array(([1], ([0], [1])), (10**7,) * 2)), "000 nodes"),
        (chains_of_many_states, "standard errors of 5,000 states"),
        (many_large_blocks, "trees of workers=32"),
    ],
)
def test_what_cannot_fit_is_refused(call, message, monkeypatch):
    monkeypatch.setattr("fermiac._runtime.memory_limit", lambda: 1e8)
    with pytest.raises(ValueError, match=message):
        call()
