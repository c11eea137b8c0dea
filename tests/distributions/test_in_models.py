"""Every distribution on a tape, with parameters that differ for every particle."""

import numpy as np
import pytest
from helpers import Model, assert_mean, assert_uniform
from scipy import stats

import fermiac as fm
from fermiac import distributions as d

# Each maps u in (0.2, 0.9) to our distribution and to SciPy's, with a value to observe.
UNIVARIATE = {
    "Normal": (lambda u: d.Normal(u, u * u), lambda u: stats.norm(u, u * u), 0.7),
    "StudentT": (lambda u: d.StudentT(9 * u, u, u), lambda u: stats.t(9 * u, u, u), -3.0),
    "Cauchy": (lambda u: d.Cauchy(u, u), lambda u: stats.cauchy(u, u), 9.0),
    "Laplace": (lambda u: d.Laplace(u, u), lambda u: stats.laplace(u, u), 0.5),
    "Uniform": (lambda u: d.Uniform(u, 3 * u), lambda u: stats.uniform(u, 2 * u), 0.8),
    "Exponential": (lambda u: d.Exponential(u), lambda u: stats.expon(scale=u), 2.0),
    "Gamma": (lambda u: d.Gamma(3 * u, u), lambda u: stats.gamma(3 * u, scale=u), 0.4),
    "InverseGamma": (lambda u: d.InverseGamma(u, u), lambda u: stats.invgamma(u, scale=u), 0.4),
    "Beta": (lambda u: d.Beta(u, 9 * u), lambda u: stats.beta(u, 9 * u), 0.1),
    "LogNormal": (lambda u: d.LogNormal(u, u), lambda u: stats.lognorm(u, scale=np.exp(u)), 2.0),
    "HalfNormal": (lambda u: d.HalfNormal(u), lambda u: stats.halfnorm(scale=u), 0.6),
    "HalfCauchy": (lambda u: d.HalfCauchy(u), lambda u: stats.halfcauchy(scale=u), 0.6),
    "TruncatedNormal": (
        lambda u: d.TruncatedNormal(u, u, 0.5, 1 + u),
        lambda u: stats.truncnorm((0.5 - u) / u, 1 / u, u, u),
        1.3,
    ),
    "Bernoulli": (lambda u: d.Bernoulli(u), lambda u: stats.bernoulli(u), 0),
    "Binomial": (
        lambda u: d.Binomial(np.floor(200 * u), u),
        lambda u: stats.binom(np.floor(200 * u), u),
        50,
    ),
    "Poisson": (lambda u: d.Poisson(60 * u), lambda u: stats.poisson(60 * u), 31),
    "NegativeBinomial": (
        lambda u: d.NegativeBinomial(5 * u, u),
        lambda u: stats.nbinom(5 * u, u),
        2,
    ),
    "Categorical": (
        lambda u: d.Categorical([(1 - u) ** 2, 2 * u * (1 - u), u**2]),
        lambda u: stats.binom(2, u),
        1,
    ),
    "Mixture": (
        lambda u: d.Mixture([d.Bernoulli(u), d.Bernoulli(0.1)], [u, 1 - u]),
        lambda u: stats.bernoulli(u * u + 0.1 * (1 - u)),
        1,
    ),
}


def drawn(family, rng, count=20_000):
    def initial():
        u = d.Uniform(0.2, 0.9).sample()
        return {"u": u, "value": family(u)}

    particles = fm.particle_filter(Model(initial), [np.nan], count, rng=rng).particles
    return particles["u"], particles["value"]


def assert_scores(family, y, expected):
    model = Model(lambda: d.Uniform(0.2, 0.9), observation=lambda u, step: family(u))
    filtered = fm.particle_filter(model, [y], 100, rng=0)
    likelihoods = filtered.weights * 100 * np.exp(filtered.log_likelihood)
    np.testing.assert_allclose(likelihoods, np.exp(expected(filtered.particles)), 1e-10, 1e-200)


@pytest.mark.parametrize("name", UNIVARIATE)
def test_univariate(rng, name):
    ours, theirs, y = UNIVARIATE[name]
    u, value = drawn(ours, rng)
    if value.dtype == np.int64:
        assert_uniform(theirs(u).cdf(value - 1) + rng.random(len(u)) * theirs(u).pmf(value))
        assert_scores(ours, y, lambda u: theirs(u).logpmf(y))
    else:
        assert_uniform(theirs(u).cdf(value))
        assert_scores(ours, y, lambda u: theirs(u).logpdf(y))


def test_multivariate_normal(rng):
    def cov(u):
        return np.array([[1 + u, u], [u, 2 * u]])

    def ours(u):
        return d.MultivariateNormal([u, 1], cov(u))

    u, x = drawn(ours, rng)
    assert_uniform(stats.norm.cdf(x[:, 0], u, np.sqrt(1 + u)))
    assert_uniform(stats.norm.cdf(x[:, 1] - x[:, 0], 1 - u, np.sqrt(1 + u)))
    y = [0.3, 2.0]
    assert_scores(
        ours, y, np.vectorize(lambda u: stats.multivariate_normal([u, 1], cov(u)).logpdf(y))
    )
    assert_scores(ours, [np.nan, 2.0], lambda u: stats.norm.logpdf(2, 1, np.sqrt(2 * u)))


def test_dirichlet(rng):
    u, x = drawn(lambda u: d.Dirichlet([u, 2, 3 * u]), rng)
    assert_uniform(stats.beta.cdf(x[:, 0], u, 2 + 3 * u))
    y = [0.1, 0.6, 0.3]
    expected = np.vectorize(lambda u: stats.dirichlet([u, 2, 3 * u]).logpdf(y))
    assert_scores(lambda u: d.Dirichlet([u, 2, 3 * u]), y, expected)


def test_multinomial(rng):
    def p(u):
        return [u / 4, 1 - u, 3 * u / 4]

    u, x = drawn(lambda u: d.Multinomial(12, p(u)), rng)
    assert (x.sum(1) == 12).all()
    assert_mean(x - 12 * np.transpose(p(u)), 0)
    expected = np.vectorize(lambda u: stats.multinomial(12, p(u)).logpmf([2, 6, 4]))
    assert_scores(lambda u: d.Multinomial(12, p(u)), [2, 6, 4], expected)


def test_a_cdf_can_censor_an_observation():
    assert_scores(
        lambda u: d.Bernoulli(d.Gamma(2, u).cdf(1.0) * d.Normal(u).cdf(0.2)),
        1,
        lambda u: stats.gamma(2, scale=u).logcdf(1) + stats.norm(u).logcdf(0.2),
    )
    assert_scores(lambda u: d.Bernoulli(d.Normal(u).sf(0.2)), 1, lambda u: stats.norm(u).logsf(0.2))
