import numpy as np
import pytest
from helpers import assert_frequencies, assert_mean
from hypothesis import given
from hypothesis import strategies as st

from fermiac._core import resampling as core
from fermiac._core.pool import Team
from fermiac.sampling import ess, resample

METHODS = ["multinomial", "stratified", "systematic", "residual"]
every_method = pytest.mark.parametrize("method", METHODS)


def counts(weights, n, **options):
    return np.bincount(resample(weights, n, **options), minlength=len(weights))


@every_method
def test_expected_counts_follow_the_weights(instruction_set, rng, method):
    weights = np.array([0.02, 0.0, 0.55, 0.13, 0.3])
    assert_mean([counts(weights, 7, method=method, rng=rng) for _ in range(1500)], 7 * weights)


@every_method
def test_counts_are_right_across_blocks(instruction_set, rng, method):
    weights = rng.exponential(size=3000) ** 2
    weights[400:1100] = weights[-600:] = 0
    found = counts(weights, 1_000_003, method=method, rng=rng)
    assert_frequencies(found, weights / weights.sum())


@given(
    st.lists(st.sampled_from([0, 0, 1e-300, 1e-9, 0.3, 1, 50]), min_size=1, max_size=30).filter(
        any
    ),
    st.integers(1, 90),
    st.integers(0, 3000),
    st.sampled_from(METHODS),
    st.integers(0, 99),
)
def test_guarantees_of_each_scheme(pattern, length, n, method, seed):
    weights = np.repeat(pattern, length).astype(float)
    indices = resample(weights, n, method=method, rng=seed)
    found, expected = np.bincount(indices, minlength=len(weights)), n * weights / weights.sum()
    assert indices.shape == (n,)
    assert len(found) == len(weights)
    assert not found[weights == 0].any()
    np.testing.assert_array_equal(indices, resample(weights, n, method=method, workers=3, rng=seed))
    if method == "residual":
        assert (found >= np.floor(expected - 1e-9)).all()
    elif method != "multinomial":
        assert (np.diff(indices) >= 0).all()
        assert abs(np.cumsum(found - expected)).max() < 1 + 1e-6


@pytest.mark.parametrize("start", [0.0, 0.37, 1 - 2.0**-53])
def test_systematic_is_the_inverse_cdf_on_a_grid(instruction_set, rng, start):
    weights = np.r_[0, rng.random(1500) * (rng.random(1500) < 0.6), 0]
    found = core.resample(weights, 777, "systematic", (0, 0), Team(1, 1), start)
    assert (weights[found] > 0).all()
    points = np.minimum((np.arange(777) + 1 - start) / 777, 1 - 1e-12)
    np.testing.assert_array_equal(
        found, np.searchsorted(np.cumsum(weights) / weights.sum(), points)
    )


@pytest.mark.parametrize("start", [0.0, 1 - 2.0**-53])
def test_zero_weights_at_the_generators_extremes(instruction_set, start):
    for n in (1, 2, 3, 4, 1000):
        found = core.resample(np.array([0.0, 1, 1, 0]), n, "systematic", (0, 0), Team(1, 1), start)
        assert set(found) <= {1, 2}


def test_residual_copies_the_whole_parts_first(rng):
    draws = np.array(
        [resample([0.5, 0.3, 0.15, 0.05], 4, method="residual", rng=rng) for _ in range(2000)]
    )
    assert (draws[:, :3] == [0, 0, 1]).all()
    assert_frequencies(np.bincount(draws[:, 3], minlength=4), [0, 0.2, 0.6, 0.2])


@pytest.mark.parametrize("method", ["systematic", "stratified", "residual"])
@pytest.mark.parametrize("n", [3, 49, 1000, 4999])
def test_equal_weights_keep_every_particle(method, n):
    np.testing.assert_array_equal(resample(np.full(n, 1 / n), method=method, rng=1), np.arange(n))


def test_multinomial_draws_are_independent(rng):
    draws = np.array(
        [resample([0.5, 0.5], 100, method="multinomial", rng=rng) for _ in range(2000)]
    )
    assert_frequencies(np.bincount(2 * draws[:, 0] + draws[:, -1]), [0.25] * 4)
    assert_mean((draws.sum(1) - 50.0) ** 2, 25)


@pytest.mark.parametrize("factor", [1, 1e-300, 1e307, 5e-324])
def test_the_scale_of_the_weights_does_not_matter(factor):
    weights = np.array([2, 6, 12]) * factor
    assert counts(weights, 10, rng=0).tolist() == [1, 3, 6]
    assert ess(weights) == pytest.approx(1 / 0.46)


def test_log_weights():
    logs = np.array([np.log(2), -np.inf, np.log(6), np.log(12)]) - 5000
    assert np.bincount(resample(log_weights=logs, n=10, rng=0)).tolist() == [1, 0, 3, 6]
    assert ess(log_weights=logs) == pytest.approx(1 / 0.46)


@pytest.mark.parametrize(
    "weights",
    [
        np.full(3, 1 / 3, np.float32),
        np.full(3, 2**40),
        np.full(3, 2**63 + 5, np.uint64),
        [2**70] * 3,
        np.broadcast_to(1.0, 3),
        np.arange(6.0)[::2] * 0 + 1,
        np.array([1.0, 9, 1, 9, 1])[::2],
        np.frombuffer(np.ones(3).tobytes()),
        np.ones(3, ">f8"),
        [True, True, True],
    ],
)
def test_any_real_array_is_accepted_and_left_unchanged(weights):
    before = np.array(weights)
    assert resample(weights, rng=0).tolist() == [0, 1, 2]
    np.testing.assert_array_equal(weights, before)


@pytest.mark.parametrize("function", [resample, ess])
@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"weights": [0.4, np.nan, 0.6]}, r"weights\[1\] is nan"),
        ({"weights": [0.4, 0.6, np.inf]}, r"weights\[2\] is inf"),
        ({"weights": [-0.4, 0.6]}, r"weights\[0\] is -0.4"),
        ({"weights": np.ma.array([1, 2], mask=[0, 1])}, r"weights\[1\] is nan"),
        ({"weights": [0, 0]}, "weights are all 0"),
        ({"weights": []}, "non-empty vector"),
        ({"weights": [[1, 2]]}, r"shape \(1, 2\)"),
        ({"weights": ["a"]}, "real numbers"),
        ({"log_weights": [0, np.inf]}, r"log_weights\[1\] is inf"),
        ({"log_weights": [-np.inf]}, "all -inf"),
        ({"weights": [1], "log_weights": [0]}, "either weights or log_weights"),
        ({}, "either weights or log_weights"),
    ],
)
def test_bad_weights_are_named(function, arguments, message):
    with pytest.raises((ValueError, TypeError), match=message):
        function(**arguments)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"n": -1}, "n must be from 0"),
        ({"n": 10**12}, "n must be from 0"),
        ({"n": 2.5}, "n must be an integer"),
        ({"method": "best"}, "method must be one of"),
        ({"rng": "seed"}, "rng='seed'"),
    ],
)
def test_bad_options_are_named(options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        resample([1, 2], **options)
