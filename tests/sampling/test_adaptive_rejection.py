import math

import numpy as np
import pytest
from helpers import assert_mean, assert_uniform
from scipy import stats

import fermiac as fm
from fermiac.sampling import AdaptiveRejection

LINE, HALF = (-np.inf, np.inf), (0, np.inf)
CASES = {
    "gamma": (lambda x: 1.5 * np.log(x) - x, HALF, stats.gamma(2.5)),
    "gumbel": (lambda x: -x - np.exp(-x), LINE, stats.gumbel_r()),
    "beta": (lambda x: 0.3 * np.log(x) + 4 * np.log1p(-x), (0, 1), stats.beta(1.3, 5)),
    "exponential": (lambda x: -2 * x, HALF, stats.expon(scale=0.5)),
    "rising": (lambda x: x + 1e6, (-np.inf, 0), stats.weibull_max(1)),
    "flat": (lambda x: 0.0, (2, 5), stats.uniform(2, 3)),
    "kink": (lambda x: -abs(x - 0.7), LINE, stats.laplace(0.7)),
    "far tail": (lambda x: -0.5 * x * x, (45, np.inf), stats.truncnorm(45, np.inf)),
    "far and narrow": (lambda x: -0.5 * ((x - 1e6) / 1e-3) ** 2, LINE, stats.norm(1e6, 1e-3)),
    "tiny": (lambda x: -0.5 * (x * 1e50) ** 2, LINE, stats.norm(0, 1e-50)),
    "wide": (lambda x: -0.5 * (x / 1e40 - 3) ** 2, LINE, stats.norm(3e40, 1e40)),
    "huge shape": (lambda x: 1e7 * np.log(x) - x, HALF, stats.gamma(1e7 + 1)),
    "hidden edge": (lambda x: np.where(x > 3, -x, -np.inf), LINE, stats.expon(3)),
    "hidden box": (lambda x: np.where(abs(x - 1) < 2, 0.0, -np.inf), LINE, stats.uniform(-1, 4)),
    "underflows": (lambda x: np.log(np.exp(-0.5 * x * x)), LINE, stats.norm()),
    "scipy": (stats.skewnorm(4).logpdf, LINE, stats.skewnorm(4)),
}


@pytest.mark.parametrize("name", CASES)
def test_goodness_of_fit(name, rng):
    log_density, support, oracle = CASES[name]
    size = 20_000 if name in ("scipy", "far tail") else 200_000
    assert_uniform(oracle.cdf(AdaptiveRejection(log_density, support).sample(size, rng=rng)))


@pytest.mark.parametrize("name", ["gamma", "gumbel"])
def test_exact_from_the_first_draw(name, rng):
    log_density, support, oracle = CASES[name]
    sampler = AdaptiveRejection(log_density, support)
    firsts = oracle.cdf([sampler.sample(2, workers=1, rng=rng) for _ in range(4000)])
    assert_uniform(firsts[:, 0])
    assert_mean(firsts[:, 0] * firsts[:, 1], 0.25)


@pytest.mark.parametrize(
    ("log_density", "cdf"),
    [
        (lambda x: 0.01 * x - np.exp(x), stats.loggamma(0.01).cdf),
        (lambda x: 0.001 * x - np.exp(x), stats.loggamma(0.001).cdf),
        (lambda x: -x - np.exp(-300 * x), lambda x: stats.loggamma(1 / 300).sf(-300 * x)),
        (lambda x: -(x**100), stats.gennorm(100).cdf),
    ],
)
def test_a_steep_wall(log_density, cdf, rng):
    sampler = AdaptiveRejection(log_density)
    assert_uniform(cdf(np.ravel([sampler.sample(100, rng=rng) for _ in range(200)])))


def test_a_seed_gives_the_same_draws(instruction_set):
    sampler = AdaptiveRejection(*CASES["gamma"][:2])
    draws = sampler.sample((300, 200), workers=1, rng=5)
    assert draws.shape == (300, 200)
    np.testing.assert_array_equal(draws, sampler.sample((300, 200), workers=3, rng=5))
    assert sampler.sample(rng=5).shape == ()
    assert_uniform(stats.gamma(2.5).cdf(draws.ravel()))


def test_a_black_box_is_seldom_called(rng):
    calls = []

    def log_density(x):
        calls.append(x)
        return 1.5 * math.log(x) - x

    with pytest.warns(fm.SlowPathWarning):
        draws = AdaptiveRejection(log_density, HALF).sample(100_000, rng=rng)
    assert len(calls) < 600
    assert_uniform(stats.gamma(2.5).cdf(draws))


@pytest.mark.parametrize(
    ("log_density", "support"),
    [
        (lambda x: -np.log1p(x * x), LINE),
        (lambda x: -15.5 * np.log1p(x * x / 30), LINE),
        (lambda x: -0.1 * np.log(x) - x, HALF),
        (lambda x: x * x, (-1, 1)),
        (lambda x: np.logaddexp(-0.5 * (x - 1.2) ** 2, -0.5 * (x + 1.2) ** 2), LINE),
        (lambda x: np.logaddexp(-0.5 * x * x, -0.5 * (x - 1000) ** 2), LINE),
        (lambda x: np.where(abs(x - 1) < 0.2, -np.inf, -x * x), LINE),
        (lambda x: -0.5 * x * x + 0.05 * np.sin(30 * x), LINE),
        (lambda x: -0.5 * x * x + np.where(abs(x - 0.77) < 0.01, 1.0, 0.0), LINE),
    ],
)
def test_a_density_that_is_not_log_concave_is_refused(log_density, support, rng):
    with pytest.raises(ValueError, match="not log-concave"):
        AdaptiveRejection(log_density, support).sample(100_000, rng=rng)


@pytest.mark.parametrize(
    ("log_density", "message"),
    [
        (lambda x: 0.0, "integral is infinite"),
        (lambda x: x, "integral is infinite"),
        (lambda x: np.log(x) - x, "gave NaN"),
        (lambda x: -np.inf, "Pass hint="),
        (lambda x: -0.5 * ((x - 1e9) / 1e-12) ** 2, "shift the variable"),
    ],
)
def test_other_refusals(log_density, message):
    with pytest.raises(ValueError, match=message):
        AdaptiveRejection(log_density)


def test_a_hint(rng):
    sampler = AdaptiveRejection(lambda x: np.where(abs(x - 54321) < 0.01, 0.0, -np.inf), hint=54321)
    assert_uniform((sampler.sample(20_000, rng=rng) - 54320.99) / 0.02)
