import numpy as np
import pytest
from bad_input import Call, assert_covers, assert_handles_bad_input
from scipy import stats

import fermiac as fm
from fermiac import distributions, sampling
from fermiac.distributions import Normal

PAIR = [0.25, 0.75]
PLACED = {"loc": PAIR, "scale": PAIR}
# After a space, a key notes another way to give the family's parameters.
PARAMETERS = {
    **dict.fromkeys("Cauchy Exponential HalfCauchy HalfNormal Laplace Normal".split(), PLACED),
    "Bernoulli": {"p": PAIR},
    "Beta": {"a": PAIR, "b": PAIR},
    "Binomial": {"n": [3, 4], "p": PAIR},
    "Categorical": {"p": [PAIR, PAIR]},
    "Categorical logs": {"log_weights": PAIR},
    "Dirichlet": {"alpha": PAIR},
    "Gamma": {"a": PAIR, **PLACED},
    "InverseGamma": {"a": PAIR, **PLACED},
    "LogNormal": {"mu": PAIR, "sigma": PAIR},
    "LogNormal scipy": {"s": PAIR, "scale": PAIR},
    "Mixture": {"components": [Normal(PAIR), Normal(1)], "weights": PAIR},
    "Mixture logs": {"components": [Normal(), Normal(1)], "log_weights": PAIR},
    "Multinomial": {"n": [3, 4], "p": PAIR},
    "MultivariateNormal": {"mean": PAIR, "cov": np.eye(2)},
    "NegativeBinomial": {"n": PAIR, "p": PAIR},
    "Poisson": {"mu": PAIR},
    "StudentT": {"df": PAIR, **PLACED},
    "TruncatedNormal": {**PLACED, "low": [-1, 0], "high": [1, 2]},
    "TruncatedNormal scipy": {**PLACED, "a": [-1, 0], "b": [1, 2]},
    "Uniform": {"low": [-1, 0], "high": PAIR},
    "Uniform scipy": PLACED,
}
FAMILIES = {key: getattr(distributions, key.split()[0]) for key in PARAMETERS}
INSTANCES = {key: FAMILIES[key](**PARAMETERS[key]) for key in PARAMETERS} | {
    "AliasTable": sampling.AliasTable(PAIR),
    "InverseCDF": sampling.InverseCDF(lambda x: -x * x),
    "InverseCDF from_ppf": sampling.InverseCDF.from_ppf(np.log, lambda x: x),
}
METHODS = {
    "sample": {"rng": 0},
    "logpdf": {"value": PAIR, "nan": ["value"]},
    "cdf": {"value": PAIR, "nan": ["value"]},
    "sf": {"value": PAIR, "nan": ["value"]},
    "ppf": {"q": PAIR},
}
CALLS = {f"distributions.{key}": Call(FAMILIES[key], **PARAMETERS[key]) for key in PARAMETERS} | {
    # The families share these methods, and the snapshot lists them under the first.
    f"distributions.Bernoulli.{method} {key}": Call(getattr(instance, method), **arguments)
    for key, instance in INSTANCES.items()
    for method, arguments in METHODS.items()
    if hasattr(instance, method) and not key.endswith(("logs", "scipy"))
}


@pytest.mark.parametrize("name", CALLS)
def test_bad_input(name):
    assert_handles_bad_input(CALLS[name])


@pytest.mark.parametrize("key", INSTANCES)
def test_only_nan_gives_nan(key):
    law = INSTANCES[key]
    values = np.multiply.outer([-np.inf, -1e300, -1, 0, 1e19, 1e300, np.inf], np.ones((1, 2)))
    assert not np.isnan(law.logpdf(values)).any()
    if hasattr(law, "cdf"):
        assert (np.diff(law.cdf(values), axis=0, prepend=0, append=1) >= 0).all()


@pytest.mark.parametrize(
    "law",
    [
        distributions.Binomial(2**53, 0.3),
        distributions.NegativeBinomial(2, 1e-200),
        distributions.Poisson(1e15),
        distributions.Poisson(1e19),
    ],
    ids=repr,
)
def test_quantiles_of_huge_counts(law):
    levels = [0.01, 0.9]
    np.testing.assert_allclose(law.cdf(law.ppf(levels)), levels, atol=1e-5)


def test_every_quantile_of_a_sure_count_is_that_count():
    for law, count in [
        (distributions.Bernoulli([0, 1]), [0, 1]),
        (distributions.Binomial(5, [0, 1]), [0, 5]),
        (distributions.NegativeBinomial(2, 1), 0),
        (distributions.Poisson(0), 0),
    ]:
        assert (law.ppf([[0], [0.5], [1]]) == count).all()


@pytest.mark.parametrize("df", [1, 3, 10, 30, 100])
def test_the_far_tail_of_a_t(df):
    levels = 10.0 ** -np.arange(10, 301 if df > 1 else 150, 10)
    quantiles = distributions.StudentT(df).ppf(levels)
    np.testing.assert_allclose(stats.t.cdf(quantiles, df), levels, rtol=1e-6)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: distributions.Beta(1e-320, 1), "a must be"),
        (lambda: distributions.StudentT(1e308), "df must be"),
        (lambda: distributions.Mixture({Normal(): 1, Normal(5): 9}), "components must be a list"),
        (lambda: distributions.MultivariateNormal(np.zeros(10**6)), "cov .* memory"),
        (lambda: Normal(np.zeros((10**6, 1)), np.ones(10**6)), "loc .* scale .* memory"),
        (lambda: Normal(np.zeros((10**6, 1))).logpdf(np.ones(10**6)), "value .* memory"),
        (lambda: Normal(np.array([1, np.complex128(1j)], object)), "loc must be .* real"),
        (lambda: Normal().sample((0, 2**62, 2**62)), "size may have at most"),
    ],
)
def test_rarer_mistakes_are_named(call, message):
    with pytest.raises((TypeError, ValueError), match=message):
        call()


def test_every_callable_is_tried():
    abstract = [f"distributions.Distribution.{method}" for method in ("logpdf", "sample")]
    assert_covers([*CALLS, *abstract], "distributions")


def test_a_hugely_negative_variance_is_refused():
    with pytest.raises(ValueError, match="cov"):
        fm.distributions.MultivariateNormal([0, 0], [[1, 0], [0, -1e200]])
