import itertools
from collections import Counter

import numpy as np
import pytest
from helpers import assert_frequencies, assert_mean
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

from fermiac.sampling import multinomial_counts, sample_rows, sample_without_replacement

WEIGHTS = np.array([5.0, 0, 1, 3, 11])


def assert_outcomes(rows, law):
    counts = Counter(map(tuple, rows.tolist()))
    assert set(counts) <= set(law)
    assert_frequencies([counts[outcome] for outcome in law], list(law.values()))


def test_multinomial_counts_against_the_joint_law(rng):
    outcomes = [each for each in itertools.product(range(5), repeat=5) if sum(each) == 4]
    law = dict(zip(outcomes, stats.multinomial.pmf(outcomes, 4, WEIGHTS / 20), strict=True))
    assert_outcomes(multinomial_counts(WEIGHTS, 4, 50_000, rng=rng), law)


def test_multinomial_counts_of_many_draws_and_categories(rng):
    weights = rng.random(100_001) ** 4
    counts = multinomial_counts(log_weights=np.log(weights) - 900, n=10**15, rng=rng)
    assert counts.sum() == 10**15
    assert_frequencies(counts, weights / weights.sum())
    assert multinomial_counts([1e-200, 1e100], 0, (2, 1)).tolist() == [[[0, 0]]] * 2
    out = np.empty((7, 1), np.int64)
    assert multinomial_counts([3], 9, out=out) is out
    assert (out == 9).all()


@pytest.mark.parametrize("width", [1, 5, 33, 700])
@pytest.mark.parametrize("logs", [False, True])
def test_rows(width, logs, rng, instruction_set):
    laws = rng.gamma(0.5, size=(3, width)) * (np.arange(width) % 4 != 1)
    scaled = np.tile(laws * [[1e-300], [1.0], [1e306]], (min(20_000, 400_000 // width), 1, 1))
    with np.errstate(divide="ignore"):
        given = {"log_weights": np.log(scaled) * 1.0} if logs else {"weights": scaled}
    draws = sample_rows(**given, rng=rng)
    assert draws.shape == scaled.shape[:2]
    for column, law in zip(draws.T, laws, strict=True):
        assert_frequencies(np.bincount(column, minlength=width), law / law.sum())


def test_rows_options(rng):
    weights = rng.random((5000, 7)).astype(np.float32)
    out = np.empty(5000, np.int64)
    assert sample_rows(weights, out=out, workers=1, rng=1) is out
    np.testing.assert_array_equal(out, sample_rows(np.asfortranarray(weights), workers=3, rng=1))
    assert sample_rows([0, 4]) == 1
    assert sample_rows(np.empty((0, 3))).shape == (0,)


@pytest.mark.parametrize(
    ("given", "message"),
    [
        ({"weights": [[1, 1], [1, np.nan]]}, r"weights\[1, 1\] is nan"),
        ({"weights": [[1, 1], [-1, 3]]}, r"weights\[1, 0\] is -1"),
        ({"weights": [[1, 1], [0, 0]]}, r"weights\[1\] are all 0"),
        ({"log_weights": [[1, np.inf]]}, r"log_weights\[0, 1\] is inf"),
        ({"log_weights": [[[0], [-np.inf]]]}, r"log_weights\[0, 1\] are all -inf"),
        ({"weights": [[], []]}, "non-empty rows"),
        ({"weights": 3}, "non-empty rows"),
    ],
)
def test_bad_rows(given, message):
    with pytest.raises(ValueError, match=message):
        sample_rows(**given)


def test_without_replacement_against_enumeration(rng, instruction_set):
    law = {}
    for order in itertools.permutations([0, 2, 3, 4], 3):
        taken = WEIGHTS[list(order)]
        law[order] = np.prod(taken / (20 - np.cumsum(taken) + taken))
    assert_outcomes(sample_without_replacement(WEIGHTS, 3, 50_000, rng=rng), law)


def test_without_replacement_among_huge_log_weights(rng):
    draws = sample_without_replacement(None, 2, 9000, log_weights=[-1e30, 0, -1e30, -1e30], rng=rng)
    assert_outcomes(draws, {(1, 0): 1 / 3, (1, 2): 1 / 3, (1, 3): 1 / 3})


def test_without_replacement_from_many(rng):
    weights = np.where(np.arange(150_000) % 3, 1.0, 4.0)
    draws = sample_without_replacement(weights, 50, 20, workers=2, rng=rng)
    assert_mean((draws % 3 == 0).ravel(), 2 / 3, 1e-3)
    again = (sample_without_replacement(weights[:900], 9, 50, workers=k, rng=1) for k in (1, 3))
    np.testing.assert_array_equal(*again)


@given(st.lists(st.floats(0, 1e308), min_size=1, max_size=30).filter(any), st.integers(0, 99))
def test_a_full_draw_is_a_permutation_of_the_positive_weights(weights, seed):
    order = sample_without_replacement(weights, rng=seed)
    assert sorted(order) == np.flatnonzero(weights).tolist()
    assert sample_without_replacement(weights, 1, rng=seed) == order[0]


def test_too_many_without_replacement():
    with pytest.raises(ValueError, match=r"n=3 .* above zero is 2"):
        sample_without_replacement([1, 0, 1], 3)
    assert sample_without_replacement([1, 0, 1], 0, 4).shape == (4, 0)
