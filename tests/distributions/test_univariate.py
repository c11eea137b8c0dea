from dataclasses import dataclass

import mpmath
import numpy as np
import pytest
from helpers import assert_frequencies, assert_mean, assert_uniform
from scipy import stats

from fermiac import distributions as d

CONTINUOUS = [
    (d.Normal(1.5, 0.3), stats.norm(1.5, 0.3)),
    (d.StudentT(2.5, -1, 3), stats.t(2.5, -1, 3)),
    (d.StudentT(0.6), stats.t(0.6)),
    (d.Cauchy(2, 0.5), stats.cauchy(2, 0.5)),
    (d.Laplace(-3, 2), stats.laplace(-3, 2)),
    (d.Uniform(-2, 5), stats.uniform(-2, 7)),
    (d.Uniform(loc=-2, scale=5), stats.uniform(-2, 5)),
    (d.Exponential(3, loc=1), stats.expon(1, 3)),
    (d.Gamma(0.2, 3), stats.gamma(0.2, scale=3)),
    (d.Gamma(1), stats.gamma(1)),
    (d.Gamma(2.5, scale=0.1), stats.gamma(2.5, scale=0.1)),
    (d.Gamma(3000), stats.gamma(3000)),
    (d.InverseGamma(2.5, 0.025), stats.invgamma(2.5, scale=0.025)),
    (d.Beta(20, 1.5), stats.beta(20, 1.5)),
    (d.Beta(0.3, 1), stats.beta(0.3, 1)),
    (d.LogNormal(0.7, 1.2), stats.lognorm(1.2, scale=np.exp(0.7))),
    (d.LogNormal(s=0.2, scale=3), stats.lognorm(0.2, scale=3)),
    (d.HalfNormal(2), stats.halfnorm(scale=2)),
    (d.HalfCauchy(5), stats.halfcauchy(scale=5)),
    (d.TruncatedNormal(1, 2, -3, 2.5), stats.truncnorm(-2, 0.75, 1, 2)),
    (d.TruncatedNormal(1, 2, a=-0.3, b=4), stats.truncnorm(-0.3, 4, 1, 2)),
    (d.TruncatedNormal(low=45), stats.truncnorm(45, np.inf)),
    (d.TruncatedNormal(high=-2), stats.truncnorm(-np.inf, -2)),
    (d.TruncatedNormal(low=-9.001, high=-9), stats.truncnorm(-9.001, -9)),
    (d.TruncatedNormal(low=-1e-4, high=2e-4), stats.truncnorm(-1e-4, 2e-4)),
]
DISCRETE = [
    (d.Bernoulli(0.2), stats.bernoulli(0.2)),
    *[
        (d.Binomial(n, p), stats.binom(n, p))
        for n, p in [
            (1, 0.4),
            (9, 0.85),
            (100, 0.3),
            (101, 0.3),
            (762, 0.9),
            (10**6, 2e-5),
            (10**5, 0.5),
        ]
    ],
    *[(d.Poisson(mu), stats.poisson(mu)) for mu in (0.01, 3.5, 30, 30.1, 250, 1e5)],
    (d.NegativeBinomial(0.7, 0.1), stats.nbinom(0.7, 0.1)),
    (d.NegativeBinomial(40, 0.6), stats.nbinom(40, 0.6)),
    (d.Categorical([1, 0, 5, 2]), stats.rv_discrete(values=([0, 2, 3], [1 / 8, 5 / 8, 2 / 8]))),
]
LEVELS = np.array([1e-30, 1e-12, 1e-4, 0.03, 0.3, 0.51, 0.9, 1 - 1e-4, 1 - 1e-9])


def cases(pairs):
    return pytest.mark.parametrize(("ours", "theirs"), pairs, ids=[repr(pair[0]) for pair in pairs])


@cases(CONTINUOUS)
def test_continuous_draws(instruction_set, rng, ours, theirs):
    size = 30_000 if isinstance(ours, d.TruncatedNormal) else 150_000  # SciPy's cdf is slow there.
    assert_uniform(theirs.cdf(ours.sample(size, rng=rng)))


@cases(DISCRETE)
def test_discrete_draws(instruction_set, rng, ours, theirs):
    draws = ours.sample(400_000, rng=rng)
    assert draws.dtype == np.int64
    counts = np.bincount(draws, minlength=int(theirs.ppf(1 - 1e-12)) + 1)
    assert_frequencies(counts, theirs.pmf(np.arange(len(counts))))


@mpmath.workdps(1000)
def upper_tail(ours, theirs, values):
    """SciPy's loses digits on a narrow truncated normal."""
    if not isinstance(ours, d.TruncatedNormal):
        return theirs.sf(values)
    low, high, *tops = (
        mpmath.ncdf(x, float(ours.loc), float(ours.scale)) for x in (ours.low, ours.high, *values)
    )
    return [float((high - top) / (high - low)) for top in tops]


@cases(CONTINUOUS)
def test_continuous_functions_match_scipy_into_the_tails(ours, theirs):
    with np.errstate(all="ignore"):
        quantiles = theirs.ppf(LEVELS)
        x = np.r_[quantiles[1:], -700, -1, 0, 0.5, 1, 700, 1e100]
        # SciPy's Laplace log-density underflows; ours is checked separately.
        x = x[:-1] if isinstance(ours, d.Laplace) else x
        np.testing.assert_allclose(ours.logpdf(x), theirs.logpdf(x), rtol=1e-10, atol=1e-11)
        np.testing.assert_allclose(
            ours.cdf(x), theirs.cdf(x), rtol=1e-9, atol=1e-11 * (ours.cdf(-1e99) == 0)
        )
        np.testing.assert_allclose(ours.sf(x) + ours.cdf(x), 1, rtol=1e-11)
        far = theirs.isf([1e-4, 1e-30 if theirs.support()[1] == np.inf else 1e-5])
        np.testing.assert_allclose(ours.sf(far), upper_tail(ours, theirs, far), rtol=1e-9)
        np.testing.assert_allclose(ours.ppf(LEVELS), quantiles, rtol=1e-6, atol=1e-15)
    np.testing.assert_array_equal(ours.ppf([0, 1]), theirs.support())
    np.testing.assert_array_equal(
        ours.logpdf([-np.inf, np.inf, np.nan]), [-np.inf, -np.inf, np.nan]
    )
    np.testing.assert_array_equal(ours.cdf([-np.inf, np.inf, np.nan]), [0, 1, np.nan])
    np.testing.assert_array_equal(ours.sf([-np.inf, np.inf, np.nan]), [1, 0, np.nan])


@cases(DISCRETE)
def test_discrete_functions_match_scipy_into_the_tails(ours, theirs):
    k = np.r_[theirs.ppf(LEVELS), -1, 0, 0.5, 1, 2, 3, 5000, 1e7]
    with np.errstate(divide="ignore"):
        np.testing.assert_allclose(ours.logpdf(k), theirs.logpmf(k), rtol=1e-9, atol=1e-9)
    np.testing.assert_allclose(ours.cdf(k), theirs.cdf(k), rtol=1e-9)
    np.testing.assert_allclose(ours.sf(k), theirs.sf(k), rtol=1e-9, atol=1e-300)
    np.testing.assert_array_equal(ours.ppf(LEVELS), theirs.ppf(LEVELS))
    np.testing.assert_array_equal(
        ours.logpdf([-np.inf, np.inf, np.nan]), [-np.inf, -np.inf, np.nan]
    )
    np.testing.assert_array_equal(ours.cdf([-np.inf, np.inf, np.nan]), [0, 1, np.nan])
    np.testing.assert_array_equal(ours.sf([-np.inf, np.inf, np.nan]), [1, 0, np.nan])


def test_log_densities_where_scipy_overflows_or_cancels():
    with mpmath.workdps(60):
        heavy = float(
            mpmath.log(2 / (mpmath.pi * mpmath.sqrt(3)) / (1 + mpmath.mpf(1e200) ** 2 / 3) ** 2)
        )
        rare = float(mpmath.log(mpmath.binomial(10**14, 3)) + 3 * mpmath.log(2e-14) - 2)
    assert d.StudentT(3).logpdf(1e200) == pytest.approx(heavy, rel=1e-14)
    assert d.Laplace(0, 2).logpdf(1e100) == -5e99
    assert d.StudentT(1e15).logpdf(2.0) == pytest.approx(stats.norm.logpdf(2.0), rel=1e-13)
    assert d.Binomial(10**14, 2e-14).logpdf(3) == pytest.approx(rare, rel=1e-12)


def test_every_draw_may_have_its_own_parameters(instruction_set, rng):
    size = 60_000
    a, mean = 10 ** rng.uniform(-1, 3, size), 10 ** rng.uniform(-2, 7, size)
    n, p = (10 ** rng.uniform(0, 6, size)).astype(int), rng.random(size) ** 2
    low = rng.normal(0, 3, size)
    high = low + 10 ** rng.uniform(-2, 1, size)
    assert_uniform(stats.gamma.cdf(d.Gamma(a).sample(rng=rng), a))
    assert_uniform(
        stats.truncnorm.cdf(d.TruncatedNormal(0, 1, low, high).sample(rng=rng), low, high)
    )
    for ours, theirs in (
        (d.Poisson(mean), stats.poisson(mean)),
        (d.Binomial(n, p), stats.binom(n, p)),
    ):
        k = ours.sample(rng=rng)
        assert_uniform(theirs.cdf(k - 1) + rng.random(size) * theirs.pmf(k))


@pytest.mark.parametrize(
    ("family", "mean", "variance"),
    [
        (d.Poisson(1e15), 1e15, 1e15),
        (d.Binomial(10**15, 0.25), 2.5e14, 1.875e14),
        (d.Gamma(1e20), 1e20, 1e20),
    ],
)
def test_huge_parameters(instruction_set, rng, family, mean, variance):
    assert_uniform(stats.norm.cdf((family.sample(100_000, rng=rng) - mean) / np.sqrt(variance)))


def test_a_normal_far_in_its_tail(rng):
    draws = d.TruncatedNormal(0, 1, low=45).sample(100_000, rng=rng)
    assert draws.min() >= 45
    assert_mean(draws, 45.0222, slack=5e-5)


def test_tiny_beta_parameters_give_the_right_end(rng):
    assert_mean(d.Beta(1e-6, 3e-6).sample(20_000, rng=rng), 0.25)


@pytest.mark.parametrize(
    ("family", "value"),
    [
        (d.Poisson(0), 0),
        (d.Binomial(0, 0.3), 0),
        (d.Binomial(5, 0), 0),
        (d.Binomial(500, 1), 500),
        (d.Bernoulli(1), 1),
        (d.NegativeBinomial(2, 1), 0),
        (d.Categorical([0, 0, 3]), 2),
        (d.Categorical(log_weights=[-np.inf, -9000]), 1),
    ],
)
def test_certain_outcomes(instruction_set, family, value):
    assert (family.sample(100, rng=0) == value).all()
    assert family.logpdf([value, value + 1]).tolist() == [0, -np.inf]


@pytest.mark.parametrize("factor", [1, 1e-300, 1e307])
def test_categorical_weights_need_no_normalising(factor):
    np.testing.assert_allclose(d.Categorical(np.array([2, 6, 12]) * factor).p, [0.1, 0.3, 0.6])


def test_a_categorical_for_each_row(rng):
    p = np.array([[0.2, 0.0, 0.8], [0.0, 0.9, 0.1]])
    draws = d.Categorical(p).sample((20_000, 2), rng=rng)
    for row in range(2):
        assert_frequencies(np.bincount(draws[:, row], minlength=3), p[row])
    np.testing.assert_allclose(d.Categorical(p).logpdf([2, 1]), np.log([0.8, 0.9]))


def test_mixture(rng):
    ours = d.Mixture([d.Normal(-4, 0.5), d.Gamma(2, 3), d.Cauchy()], [3, 7, 0])
    x = np.array([-60, -4, -0.1, 0.1, 5, 300])

    def cdf(x):
        return 0.3 * stats.norm.cdf(x, -4, 0.5) + 0.7 * stats.gamma.cdf(x, 2, scale=3)

    logs = [
        np.log(0.3) + stats.norm.logpdf(x, -4, 0.5),
        np.log(0.7) + stats.gamma.logpdf(x, 2, scale=3),
    ]
    np.testing.assert_allclose(ours.logpdf(x), np.logaddexp(*logs))
    np.testing.assert_allclose(ours.cdf(x), cdf(x))
    assert ours.sf(300) == pytest.approx(0.7 * stats.gamma.sf(100, 2), rel=1e-12, abs=0)
    np.testing.assert_allclose(cdf(ours.ppf(LEVELS)), LEVELS, rtol=1e-12)
    assert_uniform(cdf(ours.sample(50_000, rng=rng)))


def test_a_mixture_of_counts_stays_integer():
    inflated = d.Mixture([d.Poisson(0), d.Poisson(6)], log_weights=np.log([0.3, 0.7]))
    assert inflated.sample(5, rng=0).dtype == np.int64
    assert inflated.ppf([0.2, 0.65]).tolist() == [0, 6]


def test_shapes_seeds_and_global_state():
    state = np.random.get_state()[1].copy()  # noqa: NPY002
    assert isinstance(d.Normal().sample(), float)
    assert isinstance(d.Poisson(2).sample(), np.int64)
    assert d.Normal([[0], [1]], [1, 2, 3]).sample().shape == (2, 3)
    assert d.Gamma([1, 2]).sample((0, 2)).shape == (0, 2)
    assert d.Normal().sample(3, rng=5).tolist() == d.Normal().sample(3, rng=5).tolist()
    generator = np.random.default_rng(5)
    assert d.Normal().sample(rng=generator) != d.Normal().sample(rng=generator)
    np.testing.assert_array_equal(np.random.get_state()[1], state)  # noqa: NPY002


def test_parameters_are_copied():
    loc = np.zeros(2)
    family = d.Normal(loc, 0.0)
    loc += 1
    assert family.sample().tolist() == [0, 0]


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: d.Normal(0, -1), "Normal: scale must be finite and non-negative, but scale is -1"),
        (lambda: d.Normal([0, np.nan]), r"loc\[1\] is nan"),
        (lambda: d.Normal(0, np.inf), "scale is inf"),
        (lambda: d.Normal("a"), "loc must be a number"),
        (lambda: d.Normal(None), "loc must be a number"),
        (lambda: d.Normal(1j), "loc must be a number"),
        (lambda: d.Normal([0, 1], [1, 2, 3]), "do not broadcast"),
        (lambda: d.Normal(0, 0).logpdf(0), "no density"),
        (lambda: d.Normal([0, 1]).sample(5), r"size=\(5, 2\)"),
        (lambda: d.Normal().sample(-1), "size must be from 0"),
        (lambda: d.Normal().sample(10**13), "GB of memory"),
        (lambda: d.Normal().ppf([0.5, 1.5]), r"q\[1\] is 1.5"),
        (lambda: d.StudentT(0), "df must be finite and positive"),
        (lambda: d.Gamma(-1), "a is -1"),
        (lambda: d.Uniform(2, 1), "high - low is -1"),
        (lambda: d.Uniform(0, 1, scale=2), "either low and high, or loc and scale"),
        (lambda: d.LogNormal(0, 1, s=1), "either sigma or s"),
        (lambda: d.TruncatedNormal(0, 1, 2, 2), "low must be below high"),
        (lambda: d.Bernoulli(1.1), "p must be from 0 to 1"),
        (lambda: d.Binomial(2.5, 0.5), "n must be a whole number"),
        (lambda: d.Poisson(-1), "mu is -1"),
        (lambda: d.Poisson(1e30).sample(), "too large"),
        (lambda: d.Categorical([0.4, np.nan]), r"p\[1\] is nan"),
        (lambda: d.Categorical([0, 0]), "all zero"),
        (lambda: d.Categorical([]), "non-empty"),
        (lambda: d.Mixture([d.Normal()], [1, 2]), "as many weights"),
        (lambda: d.Mixture([d.Normal(), d.Dirichlet([1, 1])]), "different shapes"),
    ],
)
def test_bad_input_is_named(make, message):
    with pytest.raises((ValueError, TypeError), match=message):
        make()


def test_a_wrong_argument_is_blamed_on_the_public_class():
    with pytest.raises(TypeError, match=r"^Gamma.__init__.* 'shape'"):
        d.Gamma(shape=2)


def test_a_subclass_may_have_its_own_parameters():
    @dataclass
    class ByPrecision(d.Normal):
        precision: float

        def __post_init__(self):
            super().__init__(0.0, self.precision**-0.5)

    assert ByPrecision(4.0).scale == 0.5


def test_a_truncated_normal_beyond_the_reach_of_its_logarithm():
    assert d.TruncatedNormal(low=0).sf(1e155) == d.TruncatedNormal(high=0).cdf(-1e155) == 0


def test_an_override_that_would_be_ignored_is_refused():
    with pytest.raises(TypeError, match="Shifted overrides sample of a built-in"):
        type("Shifted", (d.Normal,), {"sample": lambda self, size=None, rng=None: 2.0})
