"""Plain Monte Carlo and importance sampling."""

import math
import tracemalloc
import warnings

import numpy as np
import pytest
from helpers import assert_mean, assert_uniform
from hypothesis import given
from hypothesis import strategies as st
from scipy import special, stats

import fermiac as fm
from fermiac._core.expectation import tally
from fermiac.distributions import Cauchy, Exponential, Gamma, Normal, StudentT, Uniform
from fermiac.sampling import (
    AdaptiveRejection,
    InverseCDF,
    expectation,
    importance_sample,
    rejection_sample,
)
from fermiac.sampling._estimate import Tally


def gamma(x):
    return np.where(x > 0, 1.5 * np.log(x) - x, -np.inf)


def square(x):
    return x * x


def assert_close(estimate, exact):
    assert np.all(abs(estimate.value - exact) < 5 * estimate.std_error)


def self_normalized_intervals(rng):
    """Those of a mean and of the normaliser, indexed (end, quantity)."""
    sample = importance_sample(gamma, Cauchy(1.5, 2), 1000, rng=rng)
    normalizer = sample.log_normalizer + 1.96 * sample.log_normalizer_std_error * np.array([-1, 1])
    return np.transpose([sample.expect(square).confidence_interval(), normalizer])


def unbiased_interval(rng):
    sample = importance_sample(Normal().logpdf, Normal(3, 1), 1000, normalized=True, rng=rng)
    return sample.expect(lambda x: x > 3).confidence_interval()


INTERVALS = {
    "plain": (
        lambda rng: expectation(square, Gamma(2.5), 1000, rng=rng).confidence_interval(),
        8.75,
    ),
    "tolerance": (
        lambda rng: expectation(square, Gamma(2.5), rtol=0.025, rng=rng).confidence_interval(),
        8.75,
    ),
    "self-normalised": (self_normalized_intervals, [8.75, special.gammaln(2.5)]),
    "unbiased": (unbiased_interval, stats.norm.sf(3)),
}


@pytest.mark.filterwarnings("ignore::fermiac.ErrorBarWarning")
@pytest.mark.parametrize("name", INTERVALS)
def test_intervals_cover_93_to_97_percent(name, rng):
    """With 2,000 runs those limits are four standard errors from 95%."""
    interval, exact = INTERVALS[name]
    low, high = np.swapaxes([interval(rng) for _ in range(2000)], 0, 1)
    covered = np.mean((low < exact) & (exact < high), 0)
    assert np.all((covered > 0.93) & (covered < 0.97))


@given(st.integers(2, 1500), st.sampled_from([1e-200, 1, 1e200]), st.sampled_from([0, 1e9]))
def test_pooled_tallies_are_the_moments(count, scale, shift):
    values = np.random.default_rng(count).gamma(0.5, size=count) + shift
    pooled = Tally.pool(tally(values * scale))
    gaps, slack = values - math.fsum(values) / count, 1e-12 + 1e-14 * shift
    assert pooled.mean / scale == pytest.approx(values.mean(), rel=1e-14)
    assert pooled.std_error / scale == pytest.approx(stats.sem(gaps), rel=slack)
    assert pooled.carriers == pytest.approx((gaps @ gaps) ** 2 / np.sum(gaps**4), rel=slack)


class TestExpectation:
    def test_structures_and_draws_inside(self, rng, instruction_set):
        def function(x):
            return {"product": x["a"] * x["b"], "noisy": Exponential(x["b"][1]).sample() > 1}

        given = {"a": stats.gamma(2), "b": Uniform([0, 1], [1, 1 + 1e-9])}
        estimate = expectation(function, given, 100_001, rng=rng)
        for name, exact in {"product": [1, 2], "noisy": np.exp(-1)}.items():
            assert np.all(abs(estimate.value[name] - exact) < 5 * estimate.std_error[name])
        assert estimate.std_error["product"][1] == pytest.approx(np.sqrt(2 / 100_001), rel=0.03)
        assert estimate.size == 100_001
        assert repr(estimate).startswith("Estimate(value={'product': [")

    def test_scipys_tables_and_kernel_estimates(self, rng):
        halves = stats.rv_discrete(values=([0.5, 1.5], [0.2, 0.8]))
        assert_close(expectation(square, halves, 10_000, rng=rng), 1.85)
        kde = stats.gaussian_kde([[0, 1, 5, 2], [1, 0, 0, 3]])
        assert_close(expectation(lambda x: x, kde, 10_000, rng=rng), [2, 1])
        sample = importance_sample(
            Normal(2, 1).logpdf, stats.gaussian_kde([0, 1, 5]), 5000, rng=rng
        )
        assert_close(sample.expect(square), 5)

    def test_an_integer_overflow_is_named(self):
        with pytest.warns(fm.SlowPathWarning, match="overflows"):
            expectation(lambda k: k**8, fm.distributions.Poisson(300), 100)

    def test_it_is_the_mean_of_the_draws(self):
        seen = []

        @fm.vectorized
        def spy(x):
            seen.append(x)
            return x

        estimate = expectation(spy, Gamma(2), 1001, rng=0)
        assert float(estimate) == pytest.approx(seen[-1].mean(), rel=1e-14)
        assert estimate.std_error == pytest.approx(stats.sem(seen[-1]), rel=1e-12)

    def test_constant_memory_and_threads(self):
        tracemalloc.start()
        one = expectation(square, Uniform(), 3 * 10**7, workers=1, rng=1)
        peak = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        assert peak < 5e6
        assert_close(one, 1 / 3)
        assert repr(one) == repr(
            many := expectation(square, Uniform(), 3 * 10**7, workers=3, rng=1)
        )
        assert (one.value, one.std_error) == (many.value, many.std_error)

    @pytest.mark.parametrize("options", [{"atol": 0.02}, {"rtol": 0.02 / 8.75}])
    def test_a_tolerance_is_met_without_waste(self, options, rng):
        estimate = expectation(square, Gamma(2.5), **options, rng=rng)
        low, high = estimate.confidence_interval()
        assert 0.016 < (high - low) / 2 < 0.0202
        assert_close(estimate, 8.75)

    def test_a_tolerance_waits_for_a_rare_event(self, rng):
        assert_close(expectation(lambda z: z > 4, Normal(), atol=0.01, rng=rng), stats.norm.sf(4))

    def test_a_spent_budget_keeps_the_estimate(self, rng):
        with pytest.raises(fm.BudgetError, match="max_size=100,000 draws is spent") as caught:
            expectation(square, Normal(), atol=1e-6, max_size=100_000, rng=rng)
        assert caught.value.partial.size == 100_000
        assert_close(caught.value.partial, 1)

    def test_error_bars_that_mean_nothing(self, rng):
        with pytest.warns(fm.ErrorBarWarning, match="heavy tail"):
            expectation(square, Cauchy(), 100_000, rng=rng)
        with pytest.warns(fm.ErrorBarWarning, match=r"same value.*rare_event"):
            assert expectation(lambda z: z > 8, Normal(), 1000, rng=rng).value == 0
        with pytest.warns(fm.ErrorBarWarning, match="same value in some entry"):
            expectation(lambda z: {"mean": z, "tail": z > 8}, Normal(), 1000, rng=rng)
        assert np.isnan(expectation(square, Normal(), 1).confidence_interval()).all()

    def test_refusals(self):
        for options in ({}, {"size": 9, "atol": 1}, {"size": 9, "max_size": 9}):
            with pytest.raises(TypeError, match="tolerance"):
                expectation(square, Normal(), **options)
        for options in ({"atol": 0}, {"rtol": -1}, {"size": 0}):
            with pytest.raises(ValueError, match=f"{next(iter(options))} "):
                expectation(square, Normal(), **options)
        with pytest.raises(ValueError, match="function gave NaN for -"):
            expectation(np.sqrt, Normal(3, 1), 10**5)
        with pytest.raises(ValueError, match=r"function gave \+inf"):
            expectation(np.exp, Cauchy(), 10**6)
        with pytest.raises(ValueError, match="level must be"):
            expectation(square, Normal(), 9).confidence_interval(95)


class TestImportance:
    def test_the_weights_are_the_ratios(self, rng, instruction_set):
        sample = importance_sample(gamma, Cauchy(1.5, 2), 10_007, rng=rng)
        x = sample.samples
        assert_uniform(stats.cauchy(1.5, 2).cdf(x))
        ratios = special.gamma(2.5) * stats.gamma(2.5).pdf(x) / stats.cauchy(1.5, 2).pdf(x)
        np.testing.assert_allclose(np.exp(sample.log_weights), ratios, 1e-11, 1e-300)
        np.testing.assert_allclose(sample.weights, ratios / ratios.sum(), 1e-11, 1e-120)
        assert sample.log_normalizer == pytest.approx(np.log(ratios.mean()), rel=1e-12)
        assert sample.log_normalizer_std_error == pytest.approx(stats.sem(ratios) / ratios.mean())
        assert sample.ess == pytest.approx(ratios.sum() ** 2 / (ratios @ ratios))

    def test_the_normalised_estimate_has_no_bias(self, rng):
        """Two draws, where the self-normalised estimate would be far off."""
        options = {"normalized": True, "rng": rng}
        samples = [
            importance_sample(Gamma(3).logpdf, Exponential(2), 2, **options) for _ in range(1500)
        ]
        with warnings.catch_warnings(action="ignore"):
            assert_mean([sample.expect(square).value for sample in samples], 12)

    def test_a_far_tail_and_huge_constants(self, rng):
        tail = importance_sample(Normal().logpdf, Normal(8, 1), 100_000, normalized=True, rng=rng)
        assert tail.expect(lambda z: z > 8).value == pytest.approx(6.22096e-16, rel=0.04)
        sample = importance_sample(lambda x: gamma(x) - 1e6, Cauchy(1.5, 2), 100_000, rng=rng)
        assert abs(sample.log_normalizer + 1e6 - special.gammaln(2.5)) < 0.02
        assert_close(sample.expect(np.log), special.digamma(2.5))

    def test_a_light_tailed_proposal_is_flagged(self, rng):
        with pytest.warns(fm.ErrorBarWarning, match="Pareto k"):
            assert importance_sample(Cauchy().logpdf, Normal(), 10**5, rng=rng).pareto_k > 0.6
        assert importance_sample(StudentT(3).logpdf, Cauchy(), 10**5, rng=rng).pareto_k < 0
        sample = importance_sample(Cauchy().logpdf, Normal(), 10**5, normalized=True, rng=rng)
        with pytest.warns(fm.ErrorBarWarning, match="times the function's values"):
            sample.expect(abs)
        assert_close(sample.expect(lambda x: abs(x) < 1), 0.5)

    def test_a_target_that_is_not_normalised_after_all(self, rng):
        with pytest.warns(fm.ErrorBarWarning, match=r"integral is about exp\(0.9"):
            importance_sample(lambda x: -x * x / 2, Cauchy(), 10**5, normalized=True, rng=rng)

    def test_a_perfect_proposal(self, rng):
        sample = importance_sample(gamma, Gamma(2.5), 10_000, rng=rng)
        assert (sample.pareto_k, sample.ess) == (-np.inf, pytest.approx(10_000))
        assert sample.log_normalizer == pytest.approx(special.gammaln(2.5), abs=1e-13)

    @pytest.mark.parametrize(
        "proposal",
        [
            stats.t(4, 1, 2),
            stats.norm([0, 1], [[1], [2]]),
            stats.binom(9, 0.3),
            stats.multivariate_t([0, 1], [[2, 1], [1, 1]], df=5),
            stats.multivariate_normal([0.5]),
            stats.dirichlet([2, 3, 4]),
            stats.multinomial(5, [0.2, 0.8]),
            stats.invwishart(5, np.eye(2)),
            stats.Normal(mu=1, sigma=2),
            stats.Binomial(n=9, p=0.3),
        ],
        ids=lambda each: type(each).__name__,
    )
    def test_scipys_distributions(self, proposal):
        size = 300 if "wishart" in type(proposal).__name__ else 8193
        with warnings.catch_warnings(action="ignore", category=fm.ErrorBarWarning):
            sample = importance_sample(lambda x: 0.0, proposal, size, rng=0)
            again = importance_sample(lambda x: 0.0, proposal, size, rng=0)
        np.testing.assert_array_equal(sample.samples, again.samples)
        assert len(np.unique(sample.samples[:200])) > 4
        is_discrete = type(proposal).__name__.lower().startswith(("rv_d", "multin", "binom"))
        density = proposal.logpmf if is_discrete else proposal.logpdf
        for k in (0, 1, -1):
            assert sample.log_weights[k] == pytest.approx(-np.sum(density(sample.samples[k])))

    def test_threads_change_nothing(self):
        proposal = [Cauchy(1.5, 2), Normal(0, 2)]
        one, many = (
            importance_sample(lambda x: gamma(x[0]) - x[1] ** 2, proposal, 30_001, workers=k, rng=1)
            for k in (1, 3)
        )
        np.testing.assert_array_equal(one.samples, many.samples)
        np.testing.assert_array_equal(one.weights, many.weights)
        assert (one.expect(square, workers=1).value == many.expect(square, workers=3).value).all()

    def test_a_changed_closure_takes_effect(self, rng):
        centre = np.zeros(1)

        def log_density(x):
            return -((x - centre[0]) ** 2)

        for centre[0] in (1.0, -2.0):
            sample = importance_sample(log_density, Cauchy(0, 2), 10_000, rng=rng)
            assert_close(sample.expect(lambda x: x), centre[0])

    def test_refusals(self):
        with pytest.raises(ValueError, match="-inf at all 100 draws"):
            importance_sample(gamma, Normal(-50, 1), 100)
        with pytest.raises(ValueError, match="log_density gave NaN for -"):
            importance_sample(np.log, Normal(3, 1), 10**5)
        with pytest.raises(ValueError, match=r"one number.*shape \(2,\)"):
            importance_sample(Normal().logpdf, Normal([0, 0]), 10)
        with pytest.raises(ValueError, match=r"its own draw 0.0 a log-density of inf"):
            importance_sample(Gamma(1e-3).logpdf, Gamma(1e-3), 1000)
        with pytest.raises(ValueError, match="must have a density"):
            importance_sample(square, Normal(0, 0), 10)
        with pytest.raises(MemoryError):
            importance_sample(np.sum, Normal(np.zeros(1000)), 2 * 10**9)


@pytest.mark.filterwarnings("ignore::fermiac.SlowPathWarning")
@pytest.mark.parametrize("limit", [-np.inf, 0.0, 2.5])
@pytest.mark.parametrize(
    "run",
    [
        lambda f: importance_sample(f, Normal(), 10_000, rng=0),
        lambda f: rejection_sample(f, Normal(), 1.0, 10_000, rng=0),
        lambda f: expectation(f, Normal(), 10_000, rng=0),
        InverseCDF,
        AdaptiveRejection,
    ],
)
def test_the_users_exception_arrives_and_ends_the_calls(run, limit):
    error, outcomes = KeyError("mine"), []

    def log_density(x):
        outcomes.append(bool(x > limit) if limit > -np.inf else True)
        if outcomes[-1]:
            raise error
        return -x * x

    with pytest.raises(KeyError) as caught:
        run(log_density)
    assert caught.value is error
    assert outcomes.index(True) == len(outcomes) - 1
