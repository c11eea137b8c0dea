import math
import pickle
import re

import numpy as np
import pytest
from helpers import assert_frequencies, assert_mean, assert_uniform
from scipy import special, stats

import fermiac as fm
from fermiac.distributions import Cauchy, Exponential, Normal, Poisson, Uniform
from fermiac.sampling import rejection_sample

BOUND = 1.5 * np.log(1.5) - 1.5 + np.log(2 * np.pi)


def gamma(x):
    return np.where(x > 0, 1.5 * np.log(x) - x, -np.inf)


@pytest.mark.parametrize("proposal", [Cauchy(1.5, 2), stats.cauchy(1.5, 2)])
def test_a_gamma_from_a_cauchy(proposal, rng, instruction_set):
    result = rejection_sample(gamma, proposal, BOUND, 100_000, rng=rng)
    assert_uniform(stats.gamma(2.5).cdf(result.samples))
    assert abs(result.log_normalizer - special.gammaln(2.5)) < 5 * result.log_normalizer_std_error
    assert result.acceptance_rate == result.n_accepted / result.n_proposals


def test_the_count_of_proposals_is_negative_binomial(rng):
    def in_disc(x):
        return np.where(x @ x <= 1, 0.0, -np.inf)

    square = Uniform([-1, -1], [1, 1])
    runs = [rejection_sample(in_disc, square, np.log(4), 300, rng=rng) for _ in range(400)]
    assert_mean([run.n_proposals for run in runs], 300 / (np.pi / 4))
    scores = [(run.log_normalizer - np.log(np.pi)) / run.log_normalizer_std_error for run in runs]
    assert_mean(np.square(scores), 1, 0.02)
    points = np.concatenate([run.samples for run in runs])
    assert_uniform((points**2).sum(1))
    assert_uniform(np.arctan2(*points.T) / (2 * np.pi) + 0.5)


def test_a_dict_with_counts_and_a_shape(rng):
    def log_density(x):
        return np.where(x["k"] % 2 == 1, Poisson(3).logpdf(x["k"]), -np.inf) - 2 * x["t"]

    proposal = {"k": stats.poisson(3), "t": Exponential(1.0)}
    samples = rejection_sample(log_density, proposal, 0.0, (100, 200), rng=rng).samples
    assert (samples["k"].shape, samples["k"].dtype) == ((100, 200), np.int64)
    law = stats.poisson(3).pmf(np.arange(40)) * (np.arange(40) % 2)
    assert_frequencies(np.bincount(samples["k"].ravel(), minlength=40), law / law.sum())
    assert_uniform(np.exp(-2 * samples["t"].ravel()))


def test_threads_change_nothing():
    runs = [
        rejection_sample(gamma, Cauchy(1.5, 2), BOUND, 150_001, workers=k, rng=1) for k in (1, 3)
    ]
    np.testing.assert_array_equal(runs[0].samples, runs[1].samples)
    assert runs[0].n_proposals == runs[1].n_proposals
    messages = set()
    for workers in (1, 2, 5):
        with pytest.raises(ValueError, match="exceeds") as caught:
            rejection_sample(Normal(0, 1.1).logpdf, Normal(), 1.0, 10**6, workers=workers, rng=1)
        messages.add(str(caught.value))
    assert len(messages) == 1


def test_a_bound_that_is_exceeded(rng):
    with pytest.raises(ValueError, match="exceeds the bound") as caught:
        rejection_sample(gamma, Cauchy(1.5, 2), BOUND - 1e-4, 100_000, rng=rng)
    point, excess = map(float, re.search(r"at (\S+), by (\S+)", str(caught.value)).groups())
    exact = gamma(point) - stats.cauchy(1.5, 2).logpdf(point) - (BOUND - 1e-4)
    assert excess == pytest.approx(exact, rel=1e-4)


def test_a_thousand_dimensions_spend_the_budget(rng):
    def run(**options):
        target, proposal = Normal(np.zeros(1000), 1.0), Normal(np.zeros(1000), 1.01)
        return rejection_sample(
            lambda x: target.logpdf(x).sum(), proposal, 1000 * np.log(1.01), 1000, **options
        )

    with pytest.raises(fm.BudgetError, match="max_proposals=1,000,000 cannot be") as caught:
        run(rng=rng)
    odds = re.search(r"about 1/([\d,.]+)", str(caught.value))[1]
    assert float(odds.replace(",", "")) == pytest.approx(20_959, rel=0.02)
    partial = pickle.loads(pickle.dumps(caught.value)).partial
    assert partial.samples.shape == (partial.n_accepted, 1000)


def test_the_budget_is_exact(rng):
    assert rejection_sample(lambda x: 0.0, Uniform(), 0, 700, max_proposals=700).n_proposals == 700
    with pytest.raises(fm.BudgetError, match=r"699 of 700 draws.* is spent") as caught:
        rejection_sample(lambda x: 0.0, Uniform(), 0, 700, max_proposals=699, rng=rng)
    assert len(set(caught.value.partial.samples)) == 699
    with pytest.raises(fm.BudgetError, match="zero at every proposal"):
        rejection_sample(lambda x: -np.inf, Uniform(), 0, 10**6)
    with pytest.raises(fm.BudgetError, match=r"too small to measure.* than 1e.03"):
        rejection_sample(lambda x: -1000.0, Uniform(), 0, 10**6)


def test_faults_name_the_point():
    with pytest.raises(ValueError, match=r"log_density gave NaN for -\d.*return -inf"):
        rejection_sample(lambda x: 1.5 * np.log(x) - x, Cauchy(1.5, 2), BOUND, 1000)
    with pytest.raises(ValueError, match=r"log_density gave \+inf"):
        rejection_sample(lambda x: np.where(x > 0.9, np.inf, 0), Uniform(), 0, 1000)
    with pytest.raises(ValueError, match="scale must be"):
        rejection_sample(lambda x: Normal(0, x).logpdf(9.0), Normal(2, 1), 50, 1000)
    with pytest.raises(ValueError, match="log_bound must be finite"):
        rejection_sample(gamma, Cauchy(), np.nan, 10)
    with pytest.raises(TypeError, match="proposal must be a distribution"):
        rejection_sample(gamma, Normal, 0, 10)
    with pytest.raises(MemoryError):
        rejection_sample(gamma, Cauchy(), 9, 10**13)
    assert rejection_sample(gamma, Cauchy(), 9, 0).samples.shape == (0,)


def test_any_python(rng):
    def black_box(x):
        return 1.5 * math.log(x) - x if x > 0 else -math.inf

    with pytest.warns(fm.SlowPathWarning, match="log_density runs point by point"):
        result = rejection_sample(black_box, Cauchy(1.5, 2), BOUND, 3000, rng=rng)
    assert_uniform(stats.gamma(2.5).cdf(result.samples))
