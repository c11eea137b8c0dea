import copy
import math
import pickle

import numpy as np
import pytest
from helpers import Model, assert_mean, assert_uniform
from hypothesis import given
from hypothesis import strategies as st
from scipy import special, stats

import fermiac as fm
from fermiac.distributions import Mixture, Normal
from fermiac.sampling import InverseCDF, importance_sample

LINE, HALF = (-np.inf, np.inf), (0, np.inf)
TAILS = np.logspace(-13, -2, 150)
LEVELS = np.concatenate([TAILS, np.linspace(0.01, 0.99, 3001), 1 - TAILS[::-1]])


def normal(loc, scale):
    return lambda x: -0.5 * ((x - loc) / scale) ** 2, LINE, stats.norm(loc, scale)


def gamma(a):
    return lambda x: (a - 1) * np.log(x) - x, HALF, stats.gamma(a)


def beta(a, b):
    return lambda x: (a - 1) * np.log(x) + (b - 1) * np.log1p(-x), (0, 1), stats.beta(a, b)


def student(df):
    return lambda x: -0.5 * (df + 1) * np.log1p(x * x / df), LINE, stats.t(df)


def mixture(*parts):
    def log_density(x):
        terms = [np.log(w / s) - 0.5 * ((x - m) / s) ** 2 for w, m, s in parts]
        return np.logaddexp.reduce(np.array(terms))

    oracle = stats.Mixture(
        [stats.Normal(mu=m, sigma=s) for _, m, s in parts], weights=[w for w, _, _ in parts]
    )
    return log_density, LINE, oracle


STEPS = stats.rv_histogram(([1, 0, 5, 2], [0, 1, 2, 3, 4]), density=True)()
CASES = {
    "normal": normal(0.3, 1),
    "narrow": normal(0, 1e-9),
    "tiny": normal(3e-100, 1e-100),
    "wide": normal(-1e60, 1e59),
    "far": normal(1e6, 1),
    "far and narrow": normal(-12345.678, 1e-4),
    "few doubles": normal(1e9, 1e-3),
    "gamma": gamma(2.5),
    "pole": gamma(0.5),
    "steep pole": gamma(0.05),
    "huge shape": gamma(1e6),
    "two poles": beta(0.5, 0.5),
    "pole at one": beta(3, 0.1),
    "sharp beta": beta(5000, 3000),
    "cauchy": student(1),
    "heavier": student(0.2),
    "pareto": (lambda x: -1.5 * np.log(x), (1, np.inf), stats.pareto(0.5)),
    "lognormal": (lambda x: -np.log(x) - np.log(x) ** 2 / 50, HALF, stats.lognorm(5)),
    "levy": (lambda x: np.log(x**-1.5 * np.exp(-0.5 / x)), HALF, stats.levy()),
    "flat": (lambda x: 7.0, (-2, 5), stats.uniform(-2, 7)),
    "far flat": (lambda x: 0.0, (1e9, 1e9 + 1), stats.uniform(1e9, 1)),
    "far tail": (lambda x: -0.5 * x * x, (45, np.inf), stats.truncnorm(45, np.inf)),
    "left half": (lambda x: x - 1e5, (-np.inf, 0), stats.weibull_max(1)),
    "kink": (lambda x: -abs(x - 0.7), LINE, stats.laplace(0.7)),
    "hidden edge": (lambda x: np.where(x > 3, -x, -np.inf), LINE, stats.expon(3)),
    "huge support": (lambda x: -0.5 * (x - 17) ** 2, (-1e300, 1e12), stats.norm(17)),
    "overflows": (lambda x: np.log(np.exp(x) / (1 + np.exp(x)) ** 2), LINE, stats.logistic()),
    "steps": (
        lambda x: np.log(np.where(x < 1, 1.0, np.where(x < 2, 0, np.where(x < 3, 5, 2)))),
        (0, 4),
        STEPS,
    ),
    "two modes": mixture((0.3, -50, 1), (0.7, 50, 0.5)),
    "distant modes": mixture((0.3, 0, 1), (0.6, 1e4, 1), (0.1, -1e6, 10)),
    "close far modes": mixture((0.5, 0, 0.01), (0.2, 1000, 0.01), (0.3, 1001, 0.01)),
    "spike": mixture((0.9, 0, 1), (0.1, 2.345, 0.002)),
    "remote spike": mixture((0.999, 0, 1), (0.001, 777, 0.01)),
}


def u_error(table, oracle):
    """The largest error in u that two doubles' worth of rounding in x cannot explain."""
    x = table.ppf(LEVELS)
    reach = 2 * np.spacing(abs(x))
    return np.maximum(oracle.cdf(x - reach) - LEVELS, LEVELS - oracle.cdf(x + reach)).max()


@pytest.mark.parametrize("name", CASES)
def test_the_stated_error(name):
    log_density, support, oracle = CASES[name]
    table = InverseCDF(log_density, support)
    assert u_error(table, oracle) < 1e-10
    x = table.ppf(LEVELS)
    assert (np.diff(x) >= -np.spacing(abs(x[1:]))).all()
    assert support[0] < x[0] <= x[-1] < support[1]
    reach = 2 * np.spacing(abs(x))
    assert (table.cdf(x) < oracle.cdf(x + reach) + 1e-10).all()
    assert (table.cdf(x) > oracle.cdf(x - reach) - 1e-10).all()
    inner = x[400:-400:50]
    np.testing.assert_allclose(np.exp(table.logpdf(inner)), oracle.pdf(inner), 1e-7)


@pytest.mark.parametrize("tolerance", [1e-3, 1e-7, 1e-13])
@pytest.mark.parametrize("name", ["gamma", "cauchy", "two modes"])
def test_other_tolerances(name, tolerance):
    log_density, support, oracle = CASES[name]
    assert u_error(InverseCDF(log_density, support, u_error=tolerance), oracle) < tolerance


@given(st.floats(0.1, 50), st.floats(0.1, 50), st.floats(-100, 100), st.floats(-8, 8))
def test_any_shifted_beta(a, b, shift, log_width):
    width = 10.0**log_width
    low, high = shift * width, (shift + 1) * width
    table = InverseCDF(
        lambda x: (a - 1) * np.log(x - low) + (b - 1) * np.log(high - x), (low, high)
    )

    class Oracle:
        def cdf(self, x):
            left, right = (np.clip(d / (high - low), 0, 1) for d in (x - low, high - x))
            return np.where(
                left < 0.5, special.betainc(a, b, left), 1 - special.betainc(b, a, right)
            )

    assert u_error(table, Oracle()) < 1e-10
    exact = special.betaln(a, b) + (a + b - 1) * np.log(high - low)
    assert table.log_normalizer == pytest.approx(exact, abs=1e-10)


def test_draws(rng, instruction_set):
    log_density, support, oracle = CASES["gamma"]
    table = InverseCDF(log_density, support)
    assert u_error(table, oracle) < 1e-10
    draws = table.sample(200_003, workers=1, rng=7)
    assert_uniform(oracle.cdf(table.sample(200_000, rng=rng)))
    np.testing.assert_array_equal(draws, table.sample(200_003, workers=3, rng=7))
    assert table.sample(rng=7) == draws[0]
    out = np.zeros((3, 5))
    assert table.sample(out=out, rng=7) is out
    np.testing.assert_array_equal(out.ravel(), draws[:15])


def test_ends_and_shapes():
    table = InverseCDF(*CASES["two poles"][:2])
    assert np.isfinite(table.logpdf(table._table.at([0, 2**64 - 1]))).all()
    assert table.ppf([0, 1]).tolist() == [0, 1]
    assert table.cdf([-np.inf, -1, 2, np.inf]).tolist() == [0, 0, 1, 1]
    assert table.logpdf([[-1, 2, np.inf]]).tolist() == [[-np.inf] * 3]
    assert np.isnan([table.cdf(np.nan), table.logpdf(np.nan)]).all()
    assert table.ppf(0.5).shape == table.cdf(0.5).shape == table.logpdf(0.5).shape == ()
    assert table.ppf([]).shape == table.logpdf([]).shape == table.sample(0).shape == (0,)
    with pytest.raises(ValueError, match=r"q\[1\] is 1.5"):
        table.ppf([0.5, 1.5])


def test_it_asks_for_a_hint():
    def underflows(x):
        return np.log(3 * np.exp(-0.5 * ((x - 123_456.0) / 0.01) ** 2) + 0 * x)

    with pytest.raises(ValueError, match=r"cannot be located. Pass hint="):
        InverseCDF(underflows)
    assert u_error(InverseCDF(underflows, hint=123_456.1), stats.norm(123_456, 0.01)) < 1e-10


def test_a_hint_finds_a_needle():
    log_density, support, oracle = mixture((0.5, 0, 1), (0.5, 1.2345678, 1e-8))
    assert u_error(InverseCDF(log_density, support, hint=[0, 1.2345678]), oracle) < 1e-10


@pytest.mark.parametrize(
    ("log_density", "support", "message"),
    [
        (lambda x: 0.0, LINE, "integral is infinite"),
        (lambda x: 0.5 * x * x, LINE, "integral is infinite"),
        (lambda x: -0.25 * np.log1p(x * x), LINE, "integral is infinite"),
        (lambda x: -np.log(x), (1, np.inf), "integral is infinite"),
        (lambda x: -np.log(x), (0, 1), "integral is infinite"),
        (lambda x: -2 * np.log(1 - x), (0, 1), "integral is infinite"),
        (lambda x: np.inf, (0, 1), r"gave \+inf"),
        (lambda x: -0.5 * np.log(abs(x)), (-1, 1), "pole only at an end"),
        (lambda x: -0.5 * np.log(abs(x * x - 2)), (0, 2), "near x = 1.4142135"),
        (lambda x: np.nan, LINE, "gave NaN"),
        (lambda x: np.log(x) - x, LINE, "gave NaN for -.*check support"),
        (lambda x: np.where(x > 3, np.nan, -x * x), LINE, "gave NaN"),
        (lambda x: np.where(x < 1e-3, np.nan, -x), HALF, "gave NaN"),
        (lambda x: 1e-3 * np.sin(1e9 * x), (0, 1), "noisy or oscillates"),
        (lambda x: -0.5 * ((x - 1e9) / 1e-6) ** 2, LINE, "shift the variable"),
        (lambda x: np.array([x, x]), LINE, "one number"),
        (lambda x: 0.0, (1, 1), "low below high"),
        (lambda x: 0.0, (0, np.nan), "low below high"),
        (lambda x: 0.0, (1, 1 + 1e-15), "thousands of doubles"),
    ],
)
def test_refusals(log_density, support, message):
    with pytest.raises(ValueError, match=message):
        InverseCDF(log_density, support)


@pytest.mark.parametrize(
    ("log_density", "support", "tolerance"),
    [
        (lambda x: np.log(0.01 * x**-0.99 + 0.02 * x**-0.98), (0, 1), 1e-10),
        (lambda x: -np.log(x * np.log(x) ** 2), (0, 0.5), 1e-5),
        (lambda x: np.log(0.1 * (x - 1) ** -0.9 + 0.5 * (x - 1) ** -0.5), (1, 2), 1e-7),
        (lambda x: np.log(0.3 * (1 - x) ** -0.7 + 0.5 * (1 - x) ** -0.5), (0, 1), 1e-8),
        (lambda x: -np.log(x * abs(np.log(x))), (0, 0.5), 1e-2),
    ],
)
def test_a_pole_that_cannot_be_extrapolated_is_refused(log_density, support, tolerance):
    with pytest.raises(ValueError, match="pure power"):
        InverseCDF(log_density, support, u_error=tolerance)


def test_bad_arguments():
    with pytest.raises(ValueError, match="u_error must be"):
        InverseCDF(abs, (0, 1), u_error=1e-20)
    with pytest.raises(ValueError, match="hint must lie in the support"):
        InverseCDF(abs, (0, 1), hint=2)
    with pytest.raises(TypeError, match="support must be a pair"):
        InverseCDF(abs, 3)
    with pytest.raises(TypeError, match="log_density must be a function"):
        InverseCDF(3.0)


def test_any_python():
    with pytest.warns(fm.SlowPathWarning, match="np.exp for math.exp"):
        gumbel = InverseCDF(lambda x: -x - math.exp(-x))
    assert u_error(gumbel, stats.gumbel_r()) < 1e-10
    assert u_error(InverseCDF(stats.skewnorm(4).logpdf), stats.skewnorm(4)) < 1e-10
    batched = fm.vectorized(lambda x: stats.rice.logpdf(x, 2))
    assert u_error(InverseCDF(batched, HALF), stats.rice(2)) < 1e-10


def test_it_keeps_the_density_that_it_tabulated():
    tables = []
    for a in (2.0, 7.0):
        tables.append(InverseCDF(lambda x: (a - 1) * np.log(x) - x, HALF))  # noqa: B023
    assert tables[0].logpdf(1.5) == pytest.approx(stats.gamma(2).logpdf(1.5))
    assert copy.deepcopy(tables[0]).ppf(0.3) == tables[0].ppf(0.3)


def _skewed(x):
    return 1.5 * np.log(x) - x


def _gumbel_quantile(u):
    return -np.log(-np.log(u))


@pytest.mark.parametrize(
    "build",
    [
        lambda: InverseCDF(_skewed, HALF),
        lambda: InverseCDF(stats.gamma(2).logpdf, HALF),
        lambda: InverseCDF.from_ppf(_gumbel_quantile),
    ],
)
def test_pickling(build):
    table = build()
    twin = pickle.loads(pickle.dumps(table))
    np.testing.assert_array_equal(twin.sample(50, rng=1), table.sample(50, rng=1))


def test_in_a_model(rng):
    """A table for each normal of a walk whose likelihood is known, with no slow path."""
    unit = InverseCDF(lambda x: -0.5 * x * x)

    class Shifted(fm.distributions.Distribution):
        def __init__(self, loc):
            self.loc = loc

        def sample(self, size=None, *, rng=None):
            return self.loc + unit.sample(size, rng=rng)

        def logpdf(self, value):
            return unit.logpdf(value - self.loc)

    walk = Model(lambda: unit, lambda x, step: Shifted(x), lambda x, step: Shifted(x))
    runs = [
        fm.particle_filter(walk, [1, np.nan, 2], 2000, history=True, rng=rng) for _ in range(12)
    ]
    assert_mean([np.exp(run.log_likelihood + 3.382261) for run in runs], 1)
    assert_mean(
        [fm.smooth(run, 500, method="exact", rng=rng).mean[0] for run in runs], 5 / 7, 0.002
    )
    by_quantile = Model(transition=lambda x, step: x + unit.ppf(unit.cdf(Normal().sample())))
    filtered = fm.particle_filter(by_quantile, [1, np.nan, 2], 20_000, rng=rng)
    assert filtered.log_likelihood == pytest.approx(-3.382261, abs=0.06)


def test_as_a_proposal_and_a_component(rng):
    table = InverseCDF(lambda x: np.log(x) - x / 2, HALF)
    sample = importance_sample(_skewed, table, 100_000, rng=rng)
    assert abs(sample.log_normalizer - special.gammaln(2.5)) < 5 * sample.log_normalizer_std_error
    mixed = Mixture([table, Normal(-3, 1)], [0.3, 0.7])
    draws = mixed.sample(50_000, rng=rng)
    assert_uniform(0.3 * stats.gamma(2, scale=2).cdf(draws) + 0.7 * stats.norm(-3).cdf(draws))


class TestFromPpf:
    def test_draws_and_functions(self, rng):
        oracle = stats.gumbel_r()
        gumbel = InverseCDF.from_ppf(_gumbel_quantile, lambda x: -x - np.exp(-x))
        assert_uniform(oracle.cdf(gumbel.sample((500, 400), rng=rng)).ravel())
        x = np.array([-np.inf, -1.5, 0.2, 9, np.inf])
        np.testing.assert_allclose(gumbel.cdf(x), oracle.cdf(x), 1e-13)
        np.testing.assert_allclose(gumbel.logpdf(x[1:]), oracle.logpdf(x[1:]))
        np.testing.assert_allclose(gumbel.ppf([0, 0.2, 1]), oracle.ppf([0, 0.2, 1]))
        assert gumbel.sample(rng=3) == gumbel.sample(4, rng=3)[0]
        estimate = importance_sample(Normal().logpdf, gumbel, 50_000, normalized=True, rng=rng)
        half = estimate.expect(lambda x: x > 0)
        assert abs(half.value - 0.5) < 5 * half.std_error

    def test_scipys_ppf(self, rng):
        oracle = stats.weibull_min(1.5)
        table = InverseCDF.from_ppf(oracle.ppf, oracle.logpdf)
        assert table.support == (0, np.inf)
        assert table.logpdf(-1.0) == -np.inf
        assert_uniform(oracle.cdf(table.sample(20_000, rng=rng)))

    def test_in_a_model(self, rng):
        gumbel = InverseCDF.from_ppf(_gumbel_quantile)
        states, _ = Model(transition=lambda x, step: gumbel).simulate(5001, rng=rng)
        assert_uniform(stats.gumbel_r.cdf(states[1:]))

    def test_refusals(self):
        with pytest.raises(ValueError, match="must not decrease"):
            InverseCDF.from_ppf(lambda u: np.sin(4 * u))
        with pytest.raises(ValueError, match=r"normalised.* by about 0.693"):
            InverseCDF.from_ppf(lambda u: -2 * np.log1p(-u), lambda x: -x / 2)
        with pytest.raises(ValueError, match="ppf gave NaN"):
            InverseCDF.from_ppf(lambda u: np.log(u - 0.1))
        with pytest.raises(ValueError, match="proposal must have a density"):
            importance_sample(abs, InverseCDF.from_ppf(_gumbel_quantile), 10)
