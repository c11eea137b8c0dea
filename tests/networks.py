"""Random small networks, and their exact answers by enumeration."""

import itertools

import numpy as np
from hypothesis import strategies as st

from fermiac.graphical import BayesianNetwork, MarkovNetwork

SAMPLERS = ["rejection", "likelihood_weighting", "gibbs", "rao_blackwell"]
METHODS = ["auto", "exact", *SAMPLERS]


def pair(states=2):
    """A -> B, in which P(A = 1 | B = 1) is 7/11."""
    tables = {"A": [0.8, 0.2], "B": [[0.9, 0.1], [0.3, 0.7]]}
    return BayesianNetwork({"A": states, "B": states}, {"B": ["A"]}, tables)


def random_table(rng, shape, zeros, spread=1.0):
    table = np.exp(spread * rng.normal(size=shape)) * (rng.random(shape) >= zeros)
    rows = table.reshape(-1, shape[-1] if shape else 1)
    empty = np.flatnonzero(rows.sum(1) == 0)
    rows[empty, rng.integers(rows.shape[1], size=len(empty))] = 1
    return rows.reshape(shape)


class Case:
    """A network, with the arrays that it was built from."""

    def __init__(self, rng, directed, count=6, zeros=0.0, spread=1.0, sizes=(2, 2, 3, 4)):
        self.names = [f"v{k}" for k in range(count)]
        self.sizes = rng.choice(sizes, count)
        self.states = {
            self.names[k]: [f"s{j}" for j in range(self.sizes[k])] for k in rng.permutation(count)
        }
        if directed:
            scopes = [(*rng.permutation(k)[: rng.integers(1, 4)], k) for k in range(count)]
        else:
            scopes = [tuple(rng.permutation(count)[: rng.integers(4)]) for _ in range(count + 2)]
        tables = [random_table(rng, tuple(self.sizes[list(s)]), zeros, spread) for s in scopes]
        named = [[self.names[k] for k in scope] for scope in scopes]
        if directed:
            tables = [table / table.sum(-1, keepdims=True) for table in tables]
            parents = {scope[-1]: scope[:-1] for scope in named}
            self.network = BayesianNetwork(
                self.states, parents, dict(zip(self.names, tables, strict=True))
            )
        else:
            self.network = MarkovNetwork(self.states, list(zip(named, tables, strict=True)))
        self.rows = np.array(list(itertools.product(*map(range, self.sizes))))
        self.weights = np.ones(len(self.rows))
        for scope, table in zip(scopes, tables, strict=True):
            self.weights *= table[tuple(self.rows[:, k] for k in scope)]

    def evidence(self, rng, count, possible=True):
        """Of the last variables, in the states of some joint state."""
        odds = self.weights / self.weights.sum() if possible else None
        row = rng.choice(self.rows, p=odds)
        return {self.names[k]: f"s{row[k]}" for k in range(len(row))[::-1][:count]}

    def joint(self, evidence):
        """The weight of each of `rows`, or 0 if it contradicts the evidence."""
        weights = self.weights.copy()
        for name, state in evidence.items():
            weights[self.rows[:, self.names.index(name)] != int(state[1:])] = 0
        return weights

    def marginals(self, evidence):
        joint = self.joint(evidence)
        sums = [np.bincount(column, joint) for column in self.rows.T]
        return np.concatenate(sums) / joint.sum()

    def cells(self, result):
        return np.array([result[name][state] for name in self.names for state in self.states[name]])

    def row_numbers(self, draws):
        columns = [draws.indices[:, draws.variables.index(name)] for name in self.names]
        return np.ravel_multi_index(columns, self.sizes)


@st.composite
def cases(draw, directed=None):
    rng = np.random.default_rng(draw(st.integers(0, 2**32)))
    case = Case(
        rng,
        draw(st.booleans()) if directed is None else directed,
        count=draw(st.integers(1, 6)),
        zeros=draw(st.sampled_from([0, 0.2, 0.6])),
        spread=draw(st.sampled_from([1, 10])),
        sizes=(1, 2, 2, 3, 5),
    )
    return case, rng


def assert_same_network(found, expected, atol=0.0):
    assert type(found) is type(expected)
    assert found.states == expected.states
    if isinstance(expected, BayesianNetwork):
        assert found.parents == expected.parents
        pairs = [(found.tables[name], table) for name, table in expected.tables.items()]
    else:
        assert [scope for scope, _ in found.factors] == [scope for scope, _ in expected.factors]
        pairs = [(a[1], b[1]) for a, b in zip(found.factors, expected.factors, strict=True)]
    for ours, theirs in pairs:
        np.testing.assert_allclose(ours, theirs, rtol=0, atol=atol)
