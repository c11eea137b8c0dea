import itertools
import pickle

import numpy as np
import pandas as pd
import pytest
from helpers import assert_frequencies
from hypothesis import given
from hypothesis import strategies as st
from networks import random_table
from scipy import stats
from scipy.special import logsumexp

import fermiac as fm
from fermiac import distributions as laws
from fermiac.graphical import HMM

START, MOVES = [0.6, 0.4], [[0.7, 0.3], [0.2, 0.8]]
TABLE = np.log([[0.1, 0.8], [0.9, 0.2], [0.1, 0.8]])
CALLS = {
    "filter": HMM.filter,
    "smooth": HMM.smooth,
    "viterbi": HMM.viterbi,
    "sample_paths": lambda hmm, data: hmm.sample_paths(data, 3),
}
each_call = pytest.mark.parametrize("call", CALLS.values(), ids=CALLS)


@np.errstate(divide="ignore")
def enumerated(start, moves, table):
    """Every path, and the log of its joint probability with the data."""
    n_steps, count = table.shape
    paths = np.array(list(itertools.product(range(count), repeat=n_steps)))
    logs = np.log(np.asarray(start)[paths[:, 0]])
    for t in range(n_steps):
        logs += np.where(np.isnan(table[t]), 0, table[t])[paths[:, t]]
        if t:
            matrix = moves[t - 1] if np.ndim(moves) == 3 else np.asarray(moves)
            logs += np.log(matrix[paths[:, t - 1], paths[:, t]])
    return paths, logs


@np.errstate(all="ignore")
def in_logs(start, moves, table):
    """The log-likelihood, and the filtered and smoothed probabilities."""
    ahead, behind, logs = [np.log(start) + table[0]], [np.zeros(len(start))], np.log(moves)
    for row, later in zip(table[1:], table[:0:-1], strict=True):
        ahead.append(np.logaddexp.reduce(ahead[-1][:, None] + logs, 0) + row)
        behind.insert(0, np.logaddexp.reduce(logs + later + behind[0], 1))
    both = [np.array(ahead), np.add(ahead, behind)]
    return logsumexp(ahead[-1]), *(np.exp(x - logsumexp(x, 1, keepdims=True)) for x in both)


def rows(rng, shape, zeros):
    table = random_table(rng, shape, zeros)
    return table / table.sum(-1, keepdims=True)


@given(
    st.integers(0, 2**32),
    st.integers(1, 4),
    st.integers(1, 5),
    st.sampled_from([0, 0.5]),
    st.sampled_from([1, 150, 3000]),
    st.booleans(),
)
def test_against_enumeration(seed, count, n_steps, zeros, spread, varying):
    rng = np.random.default_rng(seed)
    start, moves = rows(rng, (count,), zeros), rows(rng, (n_steps, count, count), zeros)
    moves = moves[1:] if varying else moves[0]
    table = spread * rng.normal(size=(n_steps, count))
    table[rng.random(table.shape) < zeros / 4] = -np.inf
    table[rng.random(n_steps) < 0.15] = np.nan
    hmm, (paths, logs) = HMM(start, moves), enumerated(start, moves, table)
    if logs.max() == -np.inf:
        for call in CALLS.values():
            with pytest.raises(fm.ZeroLikelihoodError, match="impossible"):
                call(hmm, table)
        return
    posterior, smoothed = np.exp(logs - logsumexp(logs)), hmm.smooth(table)
    assert smoothed.log_likelihood == pytest.approx(logsumexp(logs), abs=1e-10)
    expected = [np.bincount(column, posterior) for column in paths.T]
    np.testing.assert_allclose(smoothed.probabilities, expected, atol=1e-11)
    np.testing.assert_allclose(hmm.filter(table).probabilities[-1], expected[-1], atol=1e-11)
    np.testing.assert_allclose(hmm.log_joint(table, paths), logs, atol=1e-10)
    assert hmm.log_joint(table, hmm.viterbi(table)) == pytest.approx(logs.max(), abs=1e-10)
    drawn = np.ravel_multi_index(hmm.sample_paths(table, 2000, rng=rng).T, (count,) * n_steps)
    assert_frequencies(np.bincount(drawn, minlength=len(paths)), posterior)


@pytest.mark.usefixtures("instruction_set")
@pytest.mark.parametrize("count", [2, 5, 7, 33, 130])
@pytest.mark.parametrize(("zeros", "spread"), [(0, 3), (0.8, 100), (0.8, 2000)])
def test_long_series(rng, count, zeros, spread):
    start, moves = rows(rng, (count,), 0), rows(rng, (count, count), zeros)
    table = spread * rng.normal(size=(600 if count < 30 else 40, count))
    hmm, (total, filtered, smoothed) = HMM(start, moves), in_logs(start, moves, table)
    assert hmm.filter(table).log_likelihood == pytest.approx(total, rel=1e-12)
    np.testing.assert_allclose(hmm.filter(table).probabilities, filtered, atol=1e-8)
    np.testing.assert_allclose(hmm.smooth(table).probabilities, smoothed, atol=1e-8)
    paths = hmm.sample_paths(table, 500, rng=rng)
    assert_frequencies(np.bincount(paths[:, 9], minlength=count), smoothed[9])
    scores = hmm.log_joint(table, paths)
    assert -np.inf < scores.min() <= scores.max() <= hmm.log_joint(table, hmm.viterbi(table)) + 1e-6


def test_paths_are_drawn_whole(rng):
    hmm = HMM(START, MOVES)
    assert np.exp(hmm.filter(TABLE).log_likelihood) == pytest.approx(0.065742)
    n_all_ones = hmm.sample_paths(TABLE, 100_000, rng=rng).all(1).sum()
    assert_frequencies([n_all_ones, 100_000 - n_all_ones], [0.49843, 0.50157])


def test_a_state_that_was_all_but_ruled_out_comes_back():
    hmm = HMM([0.5, 0.5], np.eye(2))
    table = [[0, -5000], [0, -5000], [-np.inf, 0]]
    assert hmm.filter(table).log_likelihood == pytest.approx(np.log(0.5) - 10_000, abs=1e-11)
    np.testing.assert_array_equal(hmm.filter(table).probabilities, [[1, 0], [1, 0], [0, 1]])
    np.testing.assert_array_equal(hmm.smooth(table).probabilities, [[0, 1]] * 3)
    assert hmm.viterbi(table).all()
    assert hmm.sample_paths(table, 50, rng=0).all()


def test_a_state_that_fades_slowly_comes_back():
    """No single row is extreme, and the two states end level."""
    table = np.array([[0.0, -1.0]] * 2000 + [[-1.0, 0.0]] * 2000)
    smoothed = HMM([0.25, 0.75], np.eye(2)).smooth(table)
    assert smoothed.log_likelihood == pytest.approx(-2000, abs=1e-8)
    np.testing.assert_allclose(smoothed.probabilities, [[0.25, 0.75]] * 4000, atol=1e-9)


def test_a_huge_constant_in_a_row_changes_nothing_else():
    hmm, shifted = HMM(START, MOVES), np.array([[0, -1.0], [-1e300, -1e300], [-2, 0]])
    plain = np.where(shifted < -1e9, 0, shifted)
    np.testing.assert_allclose(hmm.smooth(shifted).probabilities, hmm.smooth(plain).probabilities)
    np.testing.assert_array_equal(hmm.viterbi(shifted), hmm.viterbi(plain))


class Laplace(laws.Distribution):
    def __init__(self, loc):
        self.loc = loc

    def logpdf(self, value):
        return -abs(float(value) - self.loc) - np.log(2)


COUNTS, RATES = np.array([3, 0, np.nan, 9, 4]), np.array([2.0, 7.0])
POISSON = stats.poisson.logpmf(COUNTS[:, None], RATES)
POINTS = np.array([[0.5, 1.0], [np.nan, np.nan], [2.0, -1.0]])
COV = np.array([[2, 0.5], [0.5, 1]])
NORMAL = np.stack([stats.multivariate_normal([m, m], COV).logpdf(POINTS) for m in (0, 1)], 1)
GAPPY = np.array([[0.5, np.nan], [2.0, -1.0]])
APART = np.nansum(stats.norm.logpdf(GAPPY[:, None], [[0, 1], [2, 3]]), 2)
FRAME = pd.DataFrame({"a": GAPPY[:, 0], "b": GAPPY[:, 1]})


@pytest.mark.parametrize(
    ("observation", "data", "table"),
    [
        (laws.Poisson(RATES), COUNTS, POISSON),
        (laws.Poisson(RATES), pd.Series([3, 0, None, 9, 4], dtype="Int64"), POISSON),
        (laws.Poisson(RATES), pd.DataFrame({"n": COUNTS}), POISSON),
        ([laws.Poisson(2), stats.poisson(7)], [3, 0, None, 9, 4], POISSON),
        (stats.poisson(RATES), np.ma.masked_invalid(COUNTS), POISSON),
        (laws.Categorical([[0.9, 0.1], [0.2, 0.8]]), [1, 0, 1], TABLE),
        ([Laplace(2), Laplace(7)], COUNTS, stats.laplace.logpdf(COUNTS[:, None], RATES)),
        ([laws.MultivariateNormal([m, m], COV) for m in (0, 1)], POINTS, NORMAL),
        (laws.MultivariateNormal([[0, 0], [1, 1]], COV), POINTS, NORMAL),
        ([stats.multivariate_normal([m, m], COV) for m in (0, 1)], POINTS, NORMAL),
        (laws.Normal([[0, 1], [2, 3]]), GAPPY, APART),
        ([laws.Normal([0, 1]), [laws.Normal(2), stats.norm(3)]], GAPPY, APART),
        ({"b": laws.Normal([1, 3]), "a": [laws.Normal(0), laws.Normal(2)]}, FRAME, APART),
        ([{"a": laws.Normal(m), "b": laws.Normal(m + 1)} for m in (0, 2)], dict(FRAME), APART),
    ],
)
def test_a_distribution_for_each_state(observation, data, table):
    found, expected = HMM(START, MOVES, observation).smooth(data), HMM(START, MOVES).smooth(table)
    np.testing.assert_allclose(found.probabilities, expected.probabilities)
    np.testing.assert_allclose(
        found.log_likelihood_increments, expected.log_likelihood_increments, atol=1e-12
    )


def test_inputs_are_left_alone_and_threads_change_nothing(rng):
    table = np.asfortranarray(rng.normal(size=(50, 2)), np.float32)
    table.flags.writeable = False
    hmm = pickle.loads(pickle.dumps(HMM(np.float32([1 / 3, 2 / 3]), MOVES)))
    one, two = (hmm.sample_paths(table, 700, workers=workers, rng=3) for workers in (1, 2))
    np.testing.assert_array_equal(one, two)
    assert hmm.sample_paths(table, 0).shape == (0, 50)
    assert not hmm.transition.flags.writeable


@each_call
@pytest.mark.parametrize(
    ("data", "message"),
    [
        ([[0, 0], [np.nan, 0]], r"data\[1, 0\] is nan"),
        ([[0, np.inf]], r"data\[0, 1\] is inf"),
        ([1, 0, 1], r"shape \(steps, 2\).* give the HMM an observation"),
        (np.zeros((0, 2)), "a row for each time"),
        ([[0, 0], [0, 0], [-np.inf, -np.inf]], "impossible: row 2"),
    ],
)
def test_bad_log_likelihoods(call, data, message):
    with pytest.raises(ValueError, match=message):
        call(HMM(START, MOVES), data)


@pytest.mark.parametrize(
    ("arguments", "data", "message"),
    [
        ((START, np.transpose(MOVES)), None, r"transition\[0\] must sum to 1, but its sum is 0.9"),
        (([1.5, -0.5], MOVES), None, "initial must be from 0 to 1"),
        (([np.nan, 1], MOVES), None, "has nan"),
        ((START, pd.DataFrame(MOVES, ["a", "b"], ["b", "a"])), None, "in two orders"),
        (([], []), None, "non-empty"),
        ((START, np.eye(3)), None, r"must have shape \(2, 2\)"),
        ((START, [MOVES] * 3), TABLE, "3 rows need 2 transition matrices"),
        ((START, MOVES, MOVES), None, r"use Categorical\(table\)"),
        ((START, MOVES, [laws.Normal()]), None, "1 distributions for 2 states"),
        ((START, MOVES, laws.Normal([0, 1, 2])), [1.0], r"must have shape \(2,\)"),
        ((START, MOVES, laws.Normal([0, 1])), GAPPY, r"must have shape \(2, 2\)"),
        ((START, MOVES, [laws.Normal([0, 1])] * 2), [1.0, 2.0], "at each time"),
        ((START, MOVES, [stats.norm([0, 1])] * 2), [1.0, 2.0], "at each time"),
        ((START, MOVES, [laws.Normal()] * 2), {"a": [1.0]}, "observation must be a dict"),
        ((START, MOVES, {"c": laws.Normal([0, 1])}), FRAME, "exactly those keys"),
        ((START, MOVES, [stats.multivariate_normal([0, 0])] * 2), GAPPY, "partly missing"),
        ((START, MOVES, laws.Gamma([0.5, 2], 1)), [1, 0], "state 0 gives row 1 .* inf"),
        ((START, MOVES, laws.Poisson(RATES)), [1, 0.5], "impossible: row 1"),
    ],
)
def test_bad_models(arguments, data, message):
    with pytest.raises((TypeError, ValueError), match=message):
        HMM(*arguments).filter(data)


def test_bad_paths():
    hmm = HMM(START, MOVES)
    with pytest.raises(ValueError, match=r"paths\[2\] is -1"):
        hmm.log_joint(TABLE, [0, 1, -1])
    with pytest.raises(MemoryError, match="n_paths"):
        hmm.sample_paths(np.zeros((10**5, 2)), 10**9)
