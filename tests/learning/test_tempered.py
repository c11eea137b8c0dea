import numpy as np
import pytest
from helpers import assert_mean
from scipy import special, stats

from fermiac.distributions import Bernoulli, Gamma, Normal, Poisson, Uniform
from fermiac.learning import tempered_smc
from fermiac.learning._population import next_step

pytestmark = pytest.mark.filterwarnings("ignore::fermiac.ConvergenceWarning")
COUNTS = np.array([0, 3, 1, 0, 2])
DESIGN, RESPONSE = np.array([[1, 0.9], [1, 1.1], [1, 1.0]]) * 20, np.array([3.0, -1.0, 2.0])


def assert_evidence(result, expected):
    assert result.log_normalizer_std_error < 0.1
    assert result.log_normalizer == pytest.approx(expected, abs=7 * result.log_normalizer_std_error)


def test_the_step_has_the_right_sign():
    step = next_step(np.zeros(4), np.array([0, 0, 0, -10.0]), 3.5, 1)
    assert step == pytest.approx(0.126060, abs=5e-7)


@pytest.mark.parametrize("kernel", ["metropolis", "slice", "nuts"])
def test_a_skewed_rate_beside_a_narrow_ridge(rng, kernel):
    def log_likelihood(x):
        fit = Normal(DESIGN @ x["slopes"], 1.0).logpdf(RESPONSE)
        return np.sum(Poisson(x["rate"]).logpdf(COUNTS)) + np.sum(fit)

    prior = {"rate": Gamma(0.5, 20.0), "slopes": Normal([0.0, 0.0], 3.0)}
    found = tempered_smc(log_likelihood, prior, 400, n_chains=16, kernel=kernel, rng=rng)
    shape, rate, marginal = 6.5, 5.05, 9 * DESIGN @ DESIGN.T + np.eye(3)
    assert_mean(found.draws["rate"].mean(1), shape / rate)
    assert_mean((found.draws["rate"] ** 2).mean(1), shape * (shape + 1) / rate**2)
    assert_mean(found.draws["slopes"].mean(1), 9 * DESIGN.T @ np.linalg.solve(marginal, RESPONSE))
    counts = special.gammaln(shape) - shape * np.log(rate) - special.gammaln(0.5) - np.log(20) / 2
    counts -= special.gammaln(COUNTS + 1).sum()
    assert_evidence(found, counts + stats.multivariate_normal(cov=marginal).logpdf(RESPONSE))
    assert all(len(powers) > 3 and powers[-1] == 1 for powers in found.powers)


def test_one_head_counts_once(rng):
    found = tempered_smc(lambda c: np.log(0.2 + 0.6 * c), Bernoulli(0.5), n_chains=16, rng=rng)
    assert_mean(found.draws.mean(1), 0.8)
    assert_evidence(found, np.log(0.5))


def test_separated_modes_keep_their_weights(rng):
    def log_likelihood(x):
        return np.logaddexp(Normal(-5, 0.1).logpdf(x), np.log(3) + Normal(4, 0.2).logpdf(x))

    found = tempered_smc(log_likelihood, Uniform(-10, 10), n_chains=16, rng=rng)
    assert_mean((found.draws > 0).mean(1), 0.75)
    assert_evidence(found, np.log(4 / 20))


def test_a_likelihood_that_rules_out_most_of_the_prior(rng):
    found = tempered_smc(lambda x: np.where(x > 1.5, 0.0, -np.inf), Normal(), n_chains=16, rng=rng)
    assert_mean(found.draws.mean(1), stats.truncnorm(1.5, np.inf).mean())
    assert_evidence(found, stats.norm.logsf(1.5))


def test_the_bar_counts_populations(capsys):
    tempered_smc(lambda x: -x * x, Normal(), n_chains=3, progress=True, rng=0)
    assert "3/3" in capsys.readouterr().err


def test_threads_change_nothing():
    one, two = (tempered_smc(lambda x: -x * x, Normal(), 333, workers=k, rng=0) for k in (1, 2))
    np.testing.assert_array_equal(one.draws, two.draws)
    np.testing.assert_allclose(one.log_density, -(one.draws**2))


@pytest.mark.parametrize(
    ("log_likelihood", "options", "message"),
    [
        (lambda x: -np.inf + x, {}, "-inf at all 1,000 draws"),
        (np.log, {}, "log_likelihood gave NaN"),
        (lambda x: Normal(x).sample(), {}, "is random"),
        (lambda x: x, {"kernel": "gibbs"}, "kernel must be one of"),
        (lambda x: x, {"n_draws": 1}, "n_draws must be from 4"),
    ],
)
def test_bad_requests(log_likelihood, options, message):
    with pytest.raises(ValueError, match=message):
        tempered_smc(log_likelihood, Normal(), rng=0, **options)


@pytest.mark.parametrize(
    ("log_likelihood", "prior"),
    [(lambda p: 0 * p, stats.beta(0.05, 0.05)), (lambda n: Normal(n).logpdf(40), Poisson(3))],
)
def test_mass_that_rounding_loses_is_a_doubt(log_likelihood, prior):
    found = tempered_smc(log_likelihood, prior, rng=0)
    assert "within rounding of the end of its prior" in found.doubts[-1]
