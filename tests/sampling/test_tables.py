import pickle
from fractions import Fraction

import numpy as np
import pytest
from helpers import Chain, Model, assert_frequencies, assert_mean
from hypothesis import given
from hypothesis import strategies as st

import fermiac as fm
from fermiac.sampling import AliasTable, CumulativeTable, importance_sample

pytestmark = pytest.mark.parametrize("kind", [AliasTable, CumulativeTable])
WEIGHTS = st.lists(
    st.floats(0, 1e308) | st.sampled_from([0.0, 1.0, 1 + 2**-52, 1 - 2**-53, 0.1, 1e-300]),
    min_size=1,
    max_size=40,
).filter(any)


@given(weights=WEIGHTS)
def test_probabilities_against_exact_fractions(kind, weights):
    table, total = kind(weights), sum(map(Fraction, weights))
    shares = table._table.shares().tolist()
    assert sum(shares) == 2**63
    for share, weight in zip(shares, weights, strict=True):
        exact = Fraction(weight) / total * 2**63
        assert abs(share - exact) <= (2 + exact * 1e-15 if weight else 0)
    np.testing.assert_array_equal(table.probabilities, np.array(shares, float) / 2**63)


@given(weights=WEIGHTS)
def test_probabilities_are_what_the_draws_imply(kind, weights):
    """Bisect the generator's outputs for the points at which the draw changes."""
    core = kind(weights)._table
    counts = [0] * len(weights)
    n_columns = 1 << (len(weights) - 1).bit_length() if kind is AliasTable else 1
    pending = [(column, 0, 2**63 // n_columns - 1) for column in range(n_columns)]
    while pending:
        words = [[2 * (k * n_columns + column) for k in ends] for column, *ends in pending]
        spans, pending = zip(pending, core.at(words).tolist(), strict=True), []
        for (column, low, high), (first, last) in spans:
            if first == last:
                counts[first] += high - low + 1
            else:
                pending += [(column, low, (low + high) // 2), (column, (low + high) // 2 + 1, high)]
    assert counts == core.shares().tolist()


@pytest.mark.parametrize("count", [1, 2, 37, 300_000])
def test_goodness_of_fit(kind, count, rng, instruction_set):
    weights = rng.gamma(0.3, size=count) * (np.arange(count) % 5 != 3)
    draws = kind(weights).sample(400_000, rng=rng)
    assert weights[draws].all()
    groups = np.arange(count) % 1009
    shares = np.bincount(groups, weights) / weights.sum()
    assert_frequencies(np.bincount(groups[draws], minlength=len(shares)), shares)


def test_a_million_near_ties(kind):
    weights = 0.1 * (1 + 1e-15 * (np.arange(10**6) % 3))
    np.testing.assert_allclose(kind(weights).probabilities, 1e-6, 1e-12)


def test_every_form_of_weights(kind):
    frozen = np.array([2.0, 0, 6, 0, 12])[::2]
    frozen.flags.writeable = False
    given = np.array([2, 6, 12])
    for weights in ([2, 6, 12], given * 1e-300, given * 1e307, given * 2**40, frozen):
        np.testing.assert_allclose(kind(weights).probabilities, [0.1, 0.3, 0.6], 1e-15)
    np.testing.assert_allclose(kind(np.float32([1 / 3] * 3)).probabilities, 1 / 3, 1e-15)
    table = kind(log_weights=[-5000, -np.inf, -5000 + np.log(3), -6000])
    np.testing.assert_allclose(table.probabilities, [0.25, 0, 0.75, 0], 1e-12)
    np.testing.assert_allclose(table.logpdf([1, 3, 4]), [-np.inf, -1000 - np.log(4), -np.inf])
    assert frozen.tolist() == [2, 6, 12]


def test_it_is_safe_from_changes_to_the_weights(kind):
    weights = np.array([1.0, 0, 3])
    table = kind(weights)
    weights[:] = 1
    assert table.cdf([0, 1, 2]).tolist() == [0.25, 0.25, 1]
    assert table.ppf([0, 0.25, 0.26, 1]).tolist() == [0, 0, 2, 2]
    with pytest.raises(ValueError, match="read-only"):
        table.probabilities[0] = 1


def test_bad_weights(kind):
    for wrong in (np.nan, np.inf, -0.1):
        with pytest.raises(ValueError, match=rf"weights\[1\] is {wrong}"):
            kind([0.4, wrong, 0.6])
    for weights, message in [([0, 0], "all 0"), ([], "non-empty"), ([[1, 2]], "vector")]:
        with pytest.raises(ValueError, match=message):
            kind(weights)
    with pytest.raises(TypeError, match="either"):
        kind([1], log_weights=[0])


def test_the_lowest_and_highest_outputs(kind, instruction_set):
    words = [*range(16), *range(2**64 - 16, 2**64)]
    assert set(kind([0, 1, 1, 0])._table.at(words)) == {1, 2}


def test_shapes_out_and_threads(kind):
    table = kind([1, 2, 3, 4, 5])
    draws = table.sample(20_011, workers=1, rng=3)
    np.testing.assert_array_equal(draws, table.sample(20_011, workers=3, rng=3))
    np.testing.assert_array_equal(draws, pickle.loads(pickle.dumps(table)).sample(20_011, rng=3))
    np.testing.assert_array_equal(draws[:6].reshape(2, 3), table.sample((2, 3), rng=3))
    one = table.sample(rng=np.random.default_rng(3))
    assert (type(one), one, len(table), table.sample(0).shape) == (np.int64, draws[0], 5, (0,))
    buffer = np.full(40, -1)
    out = buffer[3:24]
    assert table.sample(out=out, rng=3) is out
    assert buffer.tolist() == [-1] * 3 + draws[:21].tolist() + [-1] * 16
    for wrong, error in [(np.zeros(3), TypeError), ([0], TypeError), (buffer[::2], ValueError)]:
        with pytest.raises(error, match="out must be"):
            table.sample(out=wrong)
    with pytest.raises(ValueError, match=r"out must have shape \(5,\)"):
        table.sample(5, out=buffer)
    with pytest.raises(MemoryError):
        table.sample(10**13)


@pytest.mark.parametrize("bits", [np.random.PCG64, np.random.MT19937, None])
def test_single_draws(kind, bits, rng):
    table, source = kind([1, 0, 3, 6]), bits and np.random.Generator(bits(rng.integers(2**32)))
    draws = [table.sample(rng=source) for _ in range(5000)]
    assert_frequencies(np.bincount(draws), [0.1, 0, 0.3, 0.6])


def test_in_a_model_and_as_a_proposal(kind, rng):
    start, rows = kind(Chain.start), [kind(row) for row in Chain.moves]
    model = Model(lambda: start, lambda x, step: rows[x], Chain().observation)
    runs = [fm.particle_filter(model, [1, 0, 1], 3000, history=True, rng=rng) for _ in range(10)]
    assert_mean([np.exp(run.log_likelihood) for run in runs], 0.065742)
    paths = [fm.smooth(run, 1000, method="exact", rng=rng).paths for run in runs]
    assert_mean([each.all(1).mean() for each in paths], 0.49843, 0.001)

    sample = importance_sample(lambda k: np.log(k + 1.0), kind([5, 3, 2]), 20_000, rng=rng)
    assert sample.samples.dtype == np.int64
    assert abs(sample.log_normalizer - np.log(6)) < 5 * sample.log_normalizer_std_error
