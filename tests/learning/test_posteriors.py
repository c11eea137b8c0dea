"""PMMH, particle Gibbs and SMC², against quadrature and enumeration."""

import math
import pickle
import warnings
from functools import partial

import numpy as np
import pandas as pd
import pytest
from helpers import Model, assert_chain_mean, assert_frequencies, assert_mean
from levels import NILE, PRIORS, START, Exact, Level, exact, moments_of
from matplotlib import pyplot
from scipy import stats

import fermiac as fm
from fermiac import distributions as laws
from fermiac.distributions import Bernoulli, Normal, Uniform
from fermiac.learning import particle_gibbs, pmmh, smc2
from fermiac.learning._scipy_priors import traceable

# The statistical assertions are the judge here, and short runs draw warnings.
pytestmark = pytest.mark.filterwarnings("ignore::fermiac.ConvergenceWarning")
SHORT = np.where(np.arange(12) == 4, np.nan, NILE[22:34])
QUICK = {"n_chains": 2, "burn_in": 20}
SAMPLERS = {
    "pmmh": partial(pmmh, n_draws=30, n_particles=20, **QUICK),
    "particle_gibbs": partial(particle_gibbs, n_draws=10, n_particles=5, **QUICK),
    "smc2": partial(smc2, n_draws=40, n_particles=20, n_chains=2),
}
each_sampler = pytest.mark.parametrize("sampler", SAMPLERS.values(), ids=SAMPLERS)


def test_pmmh_on_the_nile(rng):
    found = pmmh(Level, NILE, PRIORS, 3000, n_chains=2, rng=rng)
    assert_chain_mean(moments_of(found.draws), exact().moments)
    # About 100 particles give a variance of 1 at the mode.
    assert 50 <= found.n_particles < 400
    assert 0.05 < found.acceptance_rate.min() <= found.acceptance_rate.max() < 0.4


def test_particle_gibbs_on_the_nile(rng):
    found = particle_gibbs(Level, NILE, PRIORS, 1200, 16, n_chains=2, burn_in=100, rng=rng)
    gaps = moments_of(found.draws) - exact().moments
    assert (abs(gaps.mean((0, 1))) < 5 * fm.mcmc.std_error(gaps)).all()


def test_smc2_on_the_nile(rng):
    found = smc2(Level, NILE, PRIORS, 60, 100, n_chains=12, rng=rng)
    assert_mean(moments_of(found.draws).mean(1), exact().moments)
    error = found.log_normalizer_std_error
    assert error < 0.3
    assert found.log_normalizer == pytest.approx(exact().log_normalizer, abs=7 * error)


@pytest.mark.parametrize("sampler", [pmmh, particle_gibbs])
def test_paths_and_forecasts_are_exact_with_very_few_particles(rng, sampler):
    truth, count = Exact(SHORT), 10_000 if sampler is pmmh else 1500
    found = sampler(Level, SHORT, PRIORS, count, 4, n_chains=1, keep_paths=True, rng=rng)
    assert found.paths.shape == (1, count, 12)
    assert_chain_mean(moments_of(found.draws), truth.moments)
    last = found.paths[..., -1]
    assert_chain_mean(last, truth.mean(truth.last_mean))
    assert_chain_mean(last**2, truth.mean(truth.last_var + truth.last_mean**2))
    # A path's steps have the variance that goes with it.
    steps = np.diff(found.paths).var(-1).ravel()
    assert np.corrcoef(np.log(steps), np.log(found.draws["q"]).ravel())[0, 1] > 0.7


def test_smc2_row_by_row_and_its_forecast(rng):
    first = smc2(Level, SHORT[:7], PRIORS, 100, 10, n_chains=12, rng=rng)
    found, truth = first.update(SHORT), Exact(SHORT)
    assert len(first.running_log_normalizer) == 7
    assert_mean(moments_of(found.draws).mean(1), truth.moments)
    for row in (0, 6, 11):
        early = Exact(SHORT[: row + 1])
        assert found.running_log_normalizer[row] == pytest.approx(early.log_normalizer, abs=0.2)
        assert found.running_mean["r"][row] == pytest.approx(early.mean(early.r), rel=0.15)
    ahead = found.forecast(3, 800, rng=rng)
    assert ahead.times.tolist() == [12, 13, 14]
    centre = truth.mean(truth.last_mean)
    spread = truth.mean(truth.last_var + (truth.last_mean - centre) ** 2 + 3 * truth.q + truth.r)
    assert_mean(ahead.observations[:, 2], centre, slack=10)
    assert_mean((ahead.observations[:, 2] - centre) ** 2, spread, slack=0.05 * spread)
    with pytest.raises(ValueError, match="needs the whole series"):
        first.update(SHORT[7:])
    with pytest.raises(ValueError, match="cannot be extended"):
        first.extend(5)


def coin(biased):
    return Model(observation=lambda x, step: Bernoulli(0.2 + 0.6 * biased))


def test_one_head_counts_once(rng):
    found = smc2(coin, [1], {"biased": Bernoulli(0.5)}, 200, 2, n_chains=16, rng=rng)
    assert found.draws["biased"].dtype.kind == "i"
    assert_mean(found.draws["biased"].mean(1), 0.8)
    assert np.exp(found.log_normalizer) == pytest.approx(0.5, abs=5 * 0.3 / 3200**0.5)


def test_a_discrete_prior_in_a_chain(rng):
    def counted(n):
        return Model(observation=lambda x, step: laws.Binomial(n, 0.5))

    found = pmmh(counted, [3], {"n": stats.poisson(4)}, 600, 1, thin=12, n_chains=1, rng=rng)
    extra = np.bincount(found.draws["n"][0] - 3, minlength=30)
    assert_frequencies(extra, stats.poisson.pmf(np.arange(30), 2))


@each_sampler
def test_the_model_is_never_built_outside_the_support(sampler):
    built = []

    def model(scale):
        # This sum rules out tracing, so that each value really builds a model.
        built.append(math.fsum([scale]))
        return Model(observation=lambda x, step: Normal(x, scale))

    options = {"x0": {"scale": 0.05}} if sampler.func is not smc2 else {"n_draws": 8}
    options |= {"cov": 400.0, "adapt": False} if sampler.func is pmmh else {}
    options |= {"n_draws": 3, "burn_in": 0} if sampler.func is particle_gibbs else {}
    with warnings.catch_warnings(action="ignore", category=fm.SlowPathWarning):
        sampler(model, [0.1], {"scale": Uniform(0, 1)}, n_chains=1, rng=0, **options)
    assert len(set(built)) > 5
    assert 0 < min(built) <= max(built) < 1


class Gappy(laws.Distribution):
    """Uniform on (0, 1) and (1.2, 2.2): a gap that no quantiles tell of, and a walk can cross."""

    def sample(self, size=None, *, rng=None):
        return Uniform(0, 1).sample(rng=rng) + 1.2 * Bernoulli(0.5).sample(rng=rng)

    def logpdf(self, value):
        return np.where((abs(value - 0.5) < 0.5) | (abs(value - 1.7) < 0.5), -np.log(2), -np.inf)


def test_priors_of_any_kind_and_shape(rng):
    def model(gappy, pair, skewed):
        if not (0 < gappy < 1 or 1.2 < gappy < 2.2):
            raise AssertionError(gappy)
        return Model(observation=lambda x, step: Normal(pair[0] - pair[1] + 0 * skewed, 1.0))

    priors = {"gappy": Gappy(), "pair": Normal([0.0, 1.0]), "skewed": stats.gamma(2, loc=5)}
    found = pmmh(model, [2.0], priors, 4000, 1, n_chains=1, rng=rng)
    assert_chain_mean(found.draws["pair"], [1, 0])
    assert_chain_mean(found.draws["skewed"], 7)
    assert_chain_mean(found.draws["gappy"] > 1.1, 0.5)


@each_sampler
def test_results_have_what_chains_have(sampler, monkeypatch):
    dates = pd.date_range("2020-01-01", periods=15, freq="2D")

    def model(q):
        return Model(transition=lambda x, step: Normal(x + step.input * step.dt, q))

    data = {"times": dates[:12], "inputs": np.zeros(12)}
    monkeypatch.setattr("fermiac.learning._engine._THREAD_NANOSECONDS", 0)
    one, two = (
        sampler(model, np.zeros(12), {"q": Uniform()}, workers=k, rng=2, **data) for k in (1, 2)
    )
    np.testing.assert_array_equal(one.draws["q"], two.draws["q"])
    assert one.summary()["q"]["mean"] == pytest.approx(one.draws["q"].mean())
    assert pickle.loads(pickle.dumps(one)).paths is None
    fm.plot.trace(one)
    pyplot.close("all")
    ahead = one.forecast(times=dates[12:], inputs=[50, 0, 0], n_paths=20, rng=0)
    np.testing.assert_allclose(ahead.states, 100, atol=10)
    with pytest.raises(ValueError, match="times must be given always or never"):
        one.forecast(3)
    with pytest.raises(ValueError, match="inputs must be given always or never"):
        one.forecast(times=dates[12:])


def test_arviz_and_extending():
    whole, half = (
        pmmh(Level, SHORT, PRIORS, n, 20, keep_paths=True, rng=3, **QUICK) for n in (40, 20)
    )
    np.testing.assert_array_equal(half.extend(20).paths, whole.paths)
    with warnings.catch_warnings(action="ignore"):
        np.testing.assert_array_equal(whole.to_arviz().posterior["q"], whole.draws["q"])
    priors = sum(law.logpdf(whole.draws[name]) for name, law in PRIORS.items())
    np.testing.assert_allclose(whole.log_density, whole.log_likelihood + priors)


def test_a_conditionally_linear_model_with_paths_and_a_forecast():
    def switching(q):
        regimes = [fm.LinearGaussian(0.5, q, 1, 0.01), fm.LinearGaussian(0.9, 1, 1, 0.01)]
        return fm.SwitchingLinear([[0.9, 0.1], [0.3, 0.7]], regimes)

    found = pmmh(
        switching, [1, 2, 3], {"q": Uniform()}, 5, 10, keep_paths=True, n_chains=1, burn_in=0, rng=0
    )
    np.testing.assert_allclose(found.paths["linear"][0], [[1, 2, 3]] * 5, atol=0.7)
    assert found.forecast(2, 4, rng=0).observations.shape == (4, 2)


def test_a_filter_that_loses_its_weight_is_a_rejected_move(rng):
    def window(width):
        return Model(observation=lambda x, step: Uniform(x - width, x + width))

    found = pmmh(window, [0.0, 0.5], {"width": Uniform()}, 200, 3, n_chains=1, burn_in=50, rng=rng)
    assert np.isfinite(found.log_likelihood).all()


def simulator(q):
    return Model(transition=lambda x, step: x + Normal(0, q).sample())


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (partial(pmmh, Level, SHORT, {"qq": Uniform()}), "'qq' is not a parameter"),
        (partial(pmmh, Level, SHORT, {}), "priors is empty"),
        (partial(pmmh, Level, SHORT, {"q": 3.0}), "belongs in fixed"),
        (partial(pmmh, Level, SHORT, {"q": laws.Dirichlet([1, 1])}), "Gamma prior"),
        (partial(pmmh, Level, SHORT, PRIORS, x0={"q": 1.0}), "x0 lacks 'r'"),
        (partial(pmmh, Level, SHORT, PRIORS, x0=START | {"q": -1.0}), "within its bounds"),
        (partial(pmmh, Level, SHORT, {"q": Normal(-5, 1)}), "variances must be positive"),
        (partial(pmmh, coin, [2], {"biased": Bernoulli(0.5)}), "lost all its weight"),
        (partial(pmmh, coin, [1], {"biased": Bernoulli(0.5)}, x0={"biased": 2}), "rules out"),
        (partial(pmmh, simulator, [1, 1], {"q": Normal(0.2, 1)}, x0={"q": 0.1}), "is invalid"),
        (partial(smc2, coin, [1, 2], {"biased": Bernoulli(0.5)}), "weight at time index 1"),
        (partial(pmmh, coin, [1], {"biased": stats.binom(1, 0.5, loc=0.5)}), "must be integers"),
        (
            partial(particle_gibbs, lambda m: Model(lambda: m), [1], {"m": Normal()}),
            "cannot move m",
        ),
        (partial(smc2, Level, SHORT, PRIORS, ess_threshold=1), "ess_threshold"),
        (partial(particle_gibbs, simulator, [1, 1], {"q": Uniform()}), "pmmh needs none"),
        (
            partial(particle_gibbs, Level, SHORT, PRIORS, n_particles=1),
            "n_particles must be from 2",
        ),
    ],
)
def test_bad_requests(call, message):
    with pytest.raises((TypeError, ValueError), match=message):
        call(rng=0)


def test_volatility_of_the_pound(rng, read_series):
    """Kim, Shephard and Chib's priors, and their means to half a standard deviation."""

    def model(mu, share, variance):
        return fm.models.StochasticVolatility(mu, 2 * share - 1, np.sqrt(variance))

    table = read_series("gbpusd_1981_85.csv")
    returns = table[table.dtype.names[-1]]
    priors = {
        "mu": Normal(0, 10),
        "share": laws.Beta(20, 1.5),
        "variance": laws.InverseGamma(2.5, 0.025),
    }
    start = {"mu": -1.0, "share": 0.98, "variance": 0.04}
    options = {"x0": start, "cov": [0.1, 0.4, 0.2], "adapt": False, "n_chains": 2, "burn_in": 100}
    draws = pmmh(model, returns - returns.mean(), priors, 2000, 150, rng=rng, **options).draws
    found = np.array([2 * draws["share"] - 1, np.sqrt(draws["variance"]), np.exp(draws["mu"] / 2)])
    assert (abs(found.mean((1, 2)) - [0.978, 0.159, 0.647]) < found.std((1, 2)) / 2).all()


def test_the_conditional_filter_leaves_the_posterior_of_paths_alone(rng):
    """Exact paths of a walk, by its precision matrix, keep their law after one redraw."""
    count, y = 150, np.random.default_rng(0).normal(size=150).cumsum() / 2
    steps = np.diff(np.eye(count), axis=0)
    cov = np.linalg.inv(steps.T @ steps / 0.3 + np.diag(1.0 + (np.arange(count) == 0)))
    model = Model(transition=lambda x, step: Normal(x, 0.3**0.5))
    sampler = particle_gibbs(lambda idle: model, y, {"idle": Normal()}, 1, 4, **QUICK)._sampler
    paths = rng.multivariate_normal(cov @ y, cov, 2500)
    new = np.array([sampler._redraw(np.append(0, path), rng.random()) for path in paths])
    assert np.mean(new != paths) > 0.3
    assert_mean(((new - y) ** 2 - (paths - y) ** 2).mean(1), 0)


@pytest.mark.parametrize("sampler", [pmmh, particle_gibbs])
def test_a_forecast_after_a_surprise_and_of_a_changed_model(rng, sampler):
    slope = [1.0]

    def model(idle):
        return Model(transition=lambda x, step: Normal(slope[0] * x, 1.0))

    found = sampler(model, [0, 4], {"idle": Normal()}, 1500, 20, n_chains=1, burn_in=50, rng=rng)
    assert found.forecast(1, 1000, rng=rng).states.mean() == pytest.approx(2.4, abs=0.5)
    slope[0] = -1.0
    with pytest.raises(ValueError, match="has changed since"):
        found.forecast()


def test_priors_so_vague_that_their_draws_overflow(rng):
    vague = dict.fromkeys("qr", laws.InverseGamma(0.001, 0.001))
    found = pmmh(Level, NILE, vague, 200, 100, n_chains=2, burn_in=500, rng=rng)
    assert 5000 < np.median(found.draws["r"]) < 40_000

    def precise(precision):
        return Model(observation=lambda x, step: Normal(0 * x, precision**-0.5))

    prior = {"precision": stats.gamma(0.001, scale=1000)}
    found = smc2(precise, [1.0, -2.0, 0.5], prior, 200, 1, n_chains=1, n_moves=3, rng=rng)
    assert found.mean["precision"] == pytest.approx(1.501 / 2.626, rel=0.4)


@pytest.mark.parametrize(
    "law",
    [
        *(getattr(stats, name)(-1, 2) for name in ("norm", "cauchy", "laplace", "uniform")),
        *(getattr(stats, name)(1, scale=2) for name in ("expon", "halfnorm", "halfcauchy")),
        *(getattr(stats, name)(1.5, -1, 2) for name in ("t", "gamma", "invgamma", "lognorm")),
        stats.beta(2, b=3, loc=-1, scale=4),
    ],
)
def test_scipy_priors_keep_their_densities(law):
    points = np.linspace(-2.05, 5, 30)
    assert traceable(law) is not law
    np.testing.assert_allclose(traceable(law).logpdf(points), law.logpdf(points), 1e-12)
