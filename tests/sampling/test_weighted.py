import math
import pickle
import warnings

import numpy as np
import pandas as pd
import pytest
from helpers import Model, assert_frequencies, assert_mean
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import fermiac as fm
from fermiac.sampling import WeightedSample


@pytest.fixture(scope="module")
def smooth_by_arviz():
    with warnings.catch_warnings(action="ignore"):
        import arviz

        if not hasattr(arviz, "psislw"):
            from arviz_stats.base import array_stats

            return lambda logs: array_stats.psislw(-logs)
    return lambda logs: arviz.psislw(logs.copy())


@pytest.mark.parametrize("size", [30, 1000, 100_000])
@pytest.mark.parametrize("shape", [-1.0, 0.0, 0.5, 1.2])
def test_pareto_smoothing_agrees_with_arviz(size, shape, rng, smooth_by_arviz):
    logs = np.log(stats.genpareto(shape).rvs(size, random_state=rng)) - 300
    logs[::7] = -np.inf
    with np.errstate(all="ignore"):
        expected, k = smooth_by_arviz(logs)
    sample = WeightedSample(np.arange(size), log_weights=logs)
    smoothed = sample.pareto_smoothed()
    assert sample.pareto_k == smoothed.pareto_k == pytest.approx(float(k), abs=1e-9)
    np.testing.assert_allclose(smoothed.weights, np.exp(expected), 1e-8)
    np.testing.assert_array_equal(sample.log_weights, logs)


def test_the_shape_is_found_whatever_the_order(rng):
    logs = np.sort(0.7 * rng.exponential(size=160_000))
    strided = logs.reshape(16, -1)[::-1].T.ravel()
    shapes = {WeightedSample(each, log_weights=each).pareto_k for each in (logs, strided)}
    assert len(shapes) == 1
    assert shapes.pop() == pytest.approx(0.7, abs=5 * 1.7 / np.sqrt(1200))
    assert WeightedSample(logs, log_weights=logs * 1e6).pareto_k == np.inf


@pytest.mark.filterwarnings("ignore::fermiac.ErrorBarWarning")
@given(
    st.lists(st.tuples(st.integers(-9, 9), st.integers(0, 5)), min_size=1, max_size=40).filter(
        lambda pairs: any(count for _, count in pairs)
    ),
    st.sampled_from([0, 1e9]),
)
def test_whole_weights_act_as_repetitions(pairs, shift):
    values, counts = np.transpose(pairs)
    sample, repeated = WeightedSample(values + float(shift), counts), np.repeat(values, counts)
    assert sample.mean - shift == pytest.approx(repeated.mean(), abs=1e-13 + 1e-15 * shift)
    assert sample.var == pytest.approx(repeated.var(), abs=1e-11)
    assert sample.expect(lambda x: (x - shift) ** 3).value == pytest.approx(np.mean(repeated**3))
    levels = [0, 0.25, 0.5, 0.875, 1]
    expected = np.quantile(repeated, levels, method="inverted_cdf")
    np.testing.assert_array_equal(sample.quantile(levels) - shift, expected)


def test_the_standard_errors_are_the_textbook_ones(rng):
    x, w = rng.gamma(2, size=777), rng.random(777)
    share = w / w.sum()
    ess, mean = 1 / (share @ share), share @ x
    estimate = WeightedSample(x, w).expect(lambda x: x)
    assert estimate.std_error**2 == pytest.approx(share**2 @ (x - mean) ** 2 * ess / (ess - 1))
    unbiased = WeightedSample(x, w, normalized=True).expect(lambda x: 1 - x)
    assert unbiased.value == pytest.approx(np.mean(w * (1 - x)))
    assert unbiased.std_error == pytest.approx(stats.sem(w * (1 - x)))
    assert WeightedSample(x, np.ones(777)).expect(abs).std_error == pytest.approx(stats.sem(x))


@pytest.mark.parametrize("normalized", [False, True])
def test_draws_of_zero_weight_are_never_touched(normalized):
    sample = WeightedSample([-1, np.nan, 1, 4, np.inf], [0, 0, 2.5, 2.5, 0], normalized=normalized)
    assert (sample.mean, sample.var) == (2.5, 2.25)
    assert sample.quantile([0, 1]).tolist() == [1, 4]
    assert sample.expect(np.sqrt).value == pytest.approx(1.5)
    with pytest.warns(fm.SlowPathWarning):
        assert sample.expect(math.sqrt).value == pytest.approx(1.5)
    with pytest.raises(ValueError, match=r"function gave NaN for 4.0"):
        sample.expect(lambda x: np.sqrt(2 - x))


def test_a_function_that_draws(rng):
    sample = WeightedSample(np.zeros(100), np.ones(100))

    def noise(x):
        return x + fm.distributions.Exponential().sample()

    assert_mean([sample.expect(noise, rng=rng).value for _ in range(100)], 1)
    assert sample.expect(noise, rng=1).value == sample.expect(noise, rng=1).value
    assert sample.expect(noise).value != sample.expect(noise).value


def test_heavy_weights_from_elsewhere_are_flagged(rng):
    sample = WeightedSample(rng.random(5000), log_weights=rng.exponential(size=5000))
    with pytest.warns(fm.ErrorBarWarning, match="Pareto k"):
        sample.expect(np.square)


def test_resampling(rng):
    sample = WeightedSample({"k": [7, 8, 9], "v": np.eye(3)}, log_weights=np.log([1, 2, 7]))
    draws = sample.resample(20_000, rng=rng)
    assert_frequencies(np.bincount(draws["k"] - 7), [0.1, 0.2, 0.7])
    np.testing.assert_array_equal(draws["v"].argmax(1) + 7, draws["k"])
    assert np.bincount(sample.resample(10, method="systematic")["k"] - 7).tolist() == [1, 2, 7]
    assert sample.quantile([[0.2, 0.9]])["v"].shape == (1, 2, 3)


def test_the_parzen_estimate_uses_the_weights(rng):
    x, w = rng.normal(size=50), rng.random(50) ** 4
    kde = WeightedSample(x, w).kde(0.3)
    width = 0.3 * np.sqrt(np.cov(x, aweights=w))
    assert kde(0.4)[0] == pytest.approx(stats.norm.pdf(0.4, x, width) @ w / w.sum())
    assert WeightedSample(pd.DataFrame({"a": x, "b": w}), w).kde().d == 2
    with pytest.raises(ValueError, match="one draw has all the weight"):
        WeightedSample([1, 2], [0, 1]).kde()


def test_it_owns_its_arrays():
    x, logs = np.array([1.0, 3.0]), np.zeros(2)
    sample = WeightedSample(x, log_weights=logs)
    x[0] = logs[0] = 9
    assert pickle.loads(pickle.dumps(sample)).mean == sample.mean == 2
    for array in (sample.samples, sample.weights, sample.log_weights):
        with pytest.raises(ValueError, match="read-only"):
            array[0] = 0


def test_refusals():
    with pytest.raises(ValueError, match=r"3 weights need as many draws.*shape \(2,\)"):
        WeightedSample([1, 2], [1, 1, 1])
    with pytest.raises(ValueError, match=r"samples\['a'\]\[1\] is nan"):
        WeightedSample({"a": [1, np.nan]}, [1, 1])
    with pytest.raises(ValueError, match=r"weights\[1\] is -1"):
        WeightedSample([1, 2], [1, -1])


def test_a_filter_gives_one():
    filtered = fm.particle_filter(Model(), [1, np.nan, 2], 500, history=True, rng=0)
    for index in (0, 1, -1):
        sample = filtered.weighted_sample(index)
        assert sample.mean == pytest.approx(filtered.mean[index])
        assert sample.ess == pytest.approx(filtered.ess[index])
        assert sample.quantile(0.3) == filtered.quantile(0.3)[index]
    assert sample.log_normalizer == pytest.approx(filtered.log_likelihood)
    assert np.isnan([sample.expect(abs).std_error, sample.log_normalizer_std_error]).all()
    with pytest.raises(ValueError, match="history=True"):
        fm.particle_filter(Model(), [1, 2], 500).weighted_sample(0)
