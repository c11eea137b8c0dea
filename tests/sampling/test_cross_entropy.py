import numpy as np
import pytest
from helpers import assert_frequencies, assert_mean, assert_uniform
from scipy import special, stats

import fermiac as fm
from fermiac import distributions as d
from fermiac.sampling import AliasTable, cross_entropy, importance_sample, rare_event
from fermiac.sampling._bounded_t import BoundedT

COV = np.array([[1, 0.8, 0], [0.8, 2, -0.5], [0, -0.5, 1]])


def same(x):
    return x


EVENTS = {
    "beyond doubles": (same, d.Normal(), 45, stats.norm.logsf(45)),
    "common": (same, d.Normal(), -1, stats.norm.logsf(-1)),
    "two-sided": (abs, d.Normal(), 7, np.log(2) + stats.norm.logsf(7)),
    "twenty normals": (np.sum, d.Normal(np.ones(20), 2), 90, stats.norm.logsf(70 / 80**0.5)),
    "correlated": (
        np.sum,
        d.MultivariateNormal(np.zeros(3), COV),
        15,
        stats.norm.logsf(15 / COV.sum() ** 0.5),
    ),
    "lognormal": (same, d.LogNormal(0, 0.5), 50, stats.norm.logsf(2 * np.log(50))),
    "exponentials": (np.sum, d.Exponential(np.ones(5)), 60, stats.gamma.logsf(60, 5)),
    "lower tail": (np.negative, d.Gamma(3, 2), -1e-4, stats.gamma.logcdf(5e-5, 3)),
    "student": (same, d.StudentT(5), 300, stats.t.logsf(300, 5)),
    "cauchy": (same, d.Cauchy(), 1e9, stats.cauchy.logsf(1e9)),
    "uniform": (same, d.Uniform(), 1 - 2.0**-30, -30 * np.log(2)),
    "coins": (np.sum, d.Bernoulli(np.full(12, 0.05)), 9, stats.binom.logsf(9, 12, 0.05)),
    "binomial": (same, d.Binomial(100, 0.5), 99, -100 * np.log(2)),
    "dice": (np.sum, [AliasTable([9, 9, 1])] * 8, 15, -8 * np.log(19)),
    "rare fault": (
        lambda x: x["z"] * (1 + 4 * x["fault"]),
        {"fault": d.Bernoulli(1e-4), "z": d.Normal()},
        6,
        np.log(1e-4 * stats.norm.sf(1.2) + 0.9999 * stats.norm.sf(6)),
    ),
    "two of three": (np.sum, d.Bernoulli(np.full(3, 1e-4)), 1, stats.binom.logsf(1, 3, 1e-4)),
    "three of ten": (np.sum, [stats.bernoulli(1e-3)] * 10, 2, stats.binom.logsf(2, 10, 1e-3)),
    "rare category": (same, d.Categorical([1, 1, 0, 1e-9]), 1, np.log(1e-9 / (2 + 1e-9))),
    "no fit of its own": (same, d.NegativeBinomial(3, 0.5), 40, stats.nbinom.logsf(40, 3, 0.5)),
    "scipy counts": (same, stats.poisson(3), 25, stats.poisson.logsf(25, 3)),
    "window": (lambda x: -abs(x - 1), d.Normal(), -1e-6, np.log(2e-6 * stats.norm.pdf(1))),
    "noisy score": (lambda x: x + d.Normal().sample(), d.Normal(), 2, stats.norm.logsf(2**0.5)),
    "five uniforms": (np.sum, d.Uniform(np.zeros(5)), 4.8, np.log(0.2**5 / 120)),
    "scipy": (same, stats.weibull_min(1.5), 10, -(10**1.5)),
    "dict": (
        lambda x: x["a"] + x["b"],
        {"a": d.Poisson(2), "b": d.Poisson(1), "idle": stats.poisson(3)},
        30,
        stats.poisson.logsf(30, 3),
    ),
}


@pytest.mark.parametrize("name", EVENTS)
def test_probabilities_with_closed_forms(name, rng):
    score, distribution, threshold, exact = EVENTS[name]
    result = rare_event(score, distribution, threshold, 30_000, rng=rng)
    assert abs(result.log_probability - exact) < 5 * result.relative_error < 0.4
    assert result.levels[-1] == threshold


def test_eight_sigma_within_four_percent_from_a_hundred_thousand_draws(rng):
    result = rare_event(same, d.Normal(), 8, 88_000, rng=rng)
    assert result.n_proposals <= 100_000
    assert result.probability == pytest.approx(6.22096e-16, rel=0.04)
    assert result.proposal.loc == pytest.approx(8.12, abs=0.05)
    overshoot = result.sample.expect(same)
    assert abs(overshoot.value - stats.truncnorm.mean(8, np.inf)) < 5 * overshoot.std_error


def test_the_estimate_is_unbiased_and_its_error_honest(rng):
    runs = [rare_event(same, d.Normal(), 3, 2000, pilot_size=200, rng=rng) for _ in range(150)]
    assert_mean([run.probability for run in runs], stats.norm.sf(3))
    assert_mean([((run.probability - stats.norm.sf(3)) / run.std_error) ** 2 for run in runs], 1)
    low, high = runs[0].confidence_interval()
    assert np.log(high / low) == pytest.approx(2 * 1.96 * runs[0].relative_error, rel=0.01)


def test_another_family_and_threads():
    one, many = (
        rare_event(same, d.Normal(), 6, proposal=d.StudentT(3), workers=k, rng=2) for k in (1, 3)
    )
    assert isinstance(one.proposal, d.StudentT)
    assert one.probability == many.probability
    assert abs(one.probability - stats.norm.sf(6)) < 5 * one.std_error


def test_events_out_of_reach(rng):
    for score, distribution in [(same, d.Uniform()), (np.sin, d.Normal()), (np.sign, d.Normal())]:
        with pytest.raises(fm.BudgetError, match=r"did not reach threshold=2.*may be impossible"):
            rare_event(score, distribution, 2, rng=rng)
    with pytest.raises(fm.BudgetError, match="max_rounds=2 is spent") as caught:
        rare_event(same, d.Normal(), 8, max_rounds=2, rng=rng)
    assert caught.value.partial.loc > 2
    with pytest.raises(ValueError, match="score gave NaN"):
        rare_event(np.sqrt, d.Normal(), 8, rng=rng)
    with pytest.raises(ValueError, match="same keys, shapes and types"):
        rare_event(same, d.Poisson(1), 8, proposal=d.Normal())


def test_a_proposal_is_adapted_towards_f_times_p(rng):
    """E exp(30 X) for X ~ N(0, 1), whose best proposal is N(30, 1)."""

    def log_density(x):
        return 30 * x + d.Normal().logpdf(x)

    fitted = cross_entropy(log_density, d.StudentT(8), rng=rng)
    sample = importance_sample(log_density, fitted, 10_000, rng=rng)
    assert sample.ess > 9000
    assert abs(sample.log_normalizer - 450) < 5 * sample.log_normalizer_std_error


def test_fits_match_the_targets_moments(rng):
    target = d.MultivariateNormal([5, -3, 0], 1e-4 * COV)
    fitted = cross_entropy(target.logpdf, d.MultivariateNormal(np.zeros(3), 25), rng=rng)
    np.testing.assert_allclose(fitted.mean, target.mean, atol=5 * np.sqrt(2e-4 / 1500))
    np.testing.assert_allclose(fitted.cov * 1e4, COV, atol=5 * np.sqrt(8 / 1500))
    fitted = cross_entropy(d.Gamma(3, 50).logpdf, d.LogNormal(), pilot_size=20_000, rng=rng)
    assert fitted.mu == pytest.approx(special.digamma(3) + np.log(50), abs=0.05)
    with pytest.raises(fm.BudgetError, match="max_rounds=1 is spent"):
        cross_entropy(d.Normal(50, 0.01).logpdf, d.Normal(), max_rounds=1, rng=rng)


def test_an_adapted_proposal_keeps_to_the_bounds(rng):
    def log_density(p):
        return d.Binomial(20, p).logpdf(1)

    fitted = cross_entropy(log_density, d.Beta(1, 1), rng=rng)
    sample = importance_sample(log_density, fitted, 50_000, rng=rng)
    assert sample.ess > 35_000
    assert abs(sample.log_normalizer + np.log(21)) < 5 * sample.log_normalizer_std_error


def test_the_bounded_t(rng):
    t, real = stats.t(2, 1.3, 0.7), BoundedT(1.3, 0.7, -1, 9, False)
    share = t.cdf(9) - t.cdf(-1)
    assert_uniform((t.cdf(real.sample(50_000, rng=rng)) - t.cdf(-1)) / share)
    np.testing.assert_allclose(
        real.logpdf([0, 8, 10]), [*t.logpdf([0, 8]) - np.log(share), -np.inf]
    )
    whole, k = BoundedT(1.3, 0.7, 0, np.inf, True), np.arange(20_000)
    law = (t.sf(k - 0.5) - t.sf(k + 0.5)) / t.sf(-0.5)
    np.testing.assert_allclose(np.exp(whole.logpdf(k)), law, 1e-9)
    assert_frequencies(np.bincount(whole.sample(50_000, rng=rng), minlength=len(k))[: len(k)], law)
