"""Filters at changing parameters, against filters of the plain model with the same seed."""

import math
import warnings
from functools import partial

import numpy as np
import pytest
from helpers import Model, assert_mean
from hypothesis import given
from hypothesis import strategies as st
from levels import NILE, Level, kalman
from scipy import linalg

import fermiac as fm
from fermiac._trace.layout import Layout
from fermiac.distributions import Bernoulli, MultivariateNormal, Normal, Poisson
from fermiac.learning import _engine, log_likelihoods
from fermiac.learning._recipe import Recipe
from fermiac.learning._transform import Transform

Y = [1.0, 0.0, np.nan, 3.0, 2.0, 1.0]
TABLE = np.array([0.1, 0.9])


def with_math(a):
    return Model(transition=lambda x, step: Normal(math.tanh(a) * x, math.exp(-(a**2))))


def with_branches(a):
    def transition(x, step):
        return Normal(x / 2, max(a, 0.5)) if step.index < 3 * a else Normal(-x, 1.0)

    return Model(lambda: Normal(1.0 if a > 1 else 0.0, 1.0), transition)


def with_matrices(a):
    root = np.linalg.cholesky(np.array([[1 + a * a, a], [a, 1.0]]))
    return Model(
        lambda: MultivariateNormal([a, 0.0]),
        lambda x, step: x / 2 + root @ Normal([0.0, 0.0]).sample(),
        lambda x, step: Normal(x[0] - x[1], 1.0),
    )


def with_a_table(a):
    rates = np.array([a, 2 * a]) + 0.1
    return Model(
        lambda: Bernoulli(0.5),
        lambda x, step: Bernoulli(TABLE[x]),
        lambda x, step: Poisson(rates[x]),
    )


def with_casts(a):
    if not isinstance(a, float):
        raise TypeError(a)
    scales = np.array([float(a), 1], dtype=float) * np.ones(2, float)
    return Model(transition=lambda x, step: Normal(x / 2, np.sum(scales)))


def with_a_loop(a):
    def transition(x, step):
        for _ in range(1 + int(a)):
            x = Normal(x, 0.5).sample()
        return x

    return Model(transition=transition)


def with_a_library(a):
    decay = linalg.expm(np.array([[-a, 0.0], [0.0, 1.0]]))[0, 0]
    return Model(transition=lambda x, step: Normal(decay * x, 1.0))


def linear(a):
    return fm.LinearGaussian([[1, a], [0, 0.5]], [1, a], [1, 0], a)


def switching(a):
    regimes = [fm.LinearGaussian(0.5, a, 1, 1), fm.LinearGaussian(0.9, 1, 1, a)]
    return fm.SwitchingLinear([[1 - a / 4, a / 4], [0.3, 0.7]], regimes)


FACTORIES = [
    with_math, with_branches, with_matrices, with_a_table, with_casts,
    with_a_loop, with_a_library, linear,
    switching, lambda a: fm.models.SIR(infection_rate=a, reporting=a, n_substeps=2, background=1.0),
]  # fmt: skip


@pytest.mark.parametrize("factory", FACTORIES)
def test_a_new_value_gives_the_filter_of_the_new_model(factory, monkeypatch):
    recipe = Recipe(factory, Layout({"a": 0.0}, "a"), None)
    problem = _engine.Problem.of(recipe, Y, None, None, 50, "bootstrap")
    monkeypatch.setattr("fermiac.statespace._filter.as_key", lambda rng: _engine.key_of(0.25))
    for a in [0.3] * 5 + [0.4, 1.5, 0.7, 2.2, 0.3]:
        with warnings.catch_warnings(action="ignore", category=fm.WeightCollapseWarning):
            plain = fm.particle_filter(factory(a), Y, 50).log_likelihood
        assert problem.log_likelihood(np.array([a]), 0.25) == pytest.approx(plain, abs=1e-9)


@pytest.mark.parametrize(
    "factory",
    [with_math, with_branches, with_matrices, with_a_table, with_casts, linear, switching],
)
def test_a_new_value_is_not_traced_again(factory):
    calls = []

    def counted(a):
        calls.append(a)
        return factory(a)

    log_likelihoods(counted, Y, {"a": np.linspace(0.1, 2, 1000)}, 10, n_runs=1, rng=0)
    assert len(calls) < 100
    assert "float" not in globals()
    assert 0.1 <= min(map(float, calls)) <= max(map(float, calls)) <= 2


def test_a_model_that_must_be_traced_for_each_value_says_why():
    def cast(q):
        return Level(math.fsum([q, 1]))

    with pytest.warns(fm.SlowPathWarning, match=r"(?s)as the parameters change.*Level\(math.fsum"):
        log_likelihoods(cast, NILE[:3], {"q": np.arange(1.0, 40)}, 10, n_runs=1, rng=0)


def test_a_grid_is_unbiased_and_its_errors_are_right(rng):
    q, r, y = np.array([[700.0], [3000.0]]), np.array([9000.0, 15_000.0, 30_000.0]), NILE[:30]
    grid = log_likelihoods(Level, y, {"q": q, "r": r}, 200, n_runs=300, rng=rng)
    ratios = np.exp(grid.runs - kalman(q, r, y)[0][..., None])
    assert_mean(np.moveaxis(ratios, -1, 0), 1)
    np.testing.assert_allclose(np.exp(grid.log_likelihood - kalman(q, r, y)[0]), ratios.mean(-1))
    np.testing.assert_allclose(grid.std_error, ratios.std(-1) / ratios.mean(-1) / 300**0.5, 0.05)


@pytest.mark.parametrize("method", ["bootstrap", "auxiliary"])
def test_replicates_of_a_built_model_on_any_threads(method):
    run = partial(log_likelihoods, Level(1469.1), NILE, filter_method=method, rng=1)
    one, two = run(workers=1), run(workers=2)
    np.testing.assert_array_equal(one.runs, two.runs)
    assert one.log_likelihood == pytest.approx(-638.9525, abs=6 * one.std_error)


def test_an_impossible_point_is_minus_infinity():
    def counts(rate):
        return Model(observation=lambda x, step: Poisson(rate + 0 * x))

    found = log_likelihoods(counts, [1], {"rate": [0.0, 1.0]}, rng=0).log_likelihood
    assert found.tolist() == pytest.approx([-np.inf, -1])


def wild(scale):
    return Model(transition=lambda x, step: Normal(x, scale))


@pytest.mark.parametrize(
    ("model", "options", "message"),
    [
        (Level, {"parameters": {"qq": 1.0}}, r"'qq' is not a parameter of Level.* Is it 'q'\?"),
        (Level, {"parameters": {"q": 1.0}, "fixed": {"rr": 1.0}}, "'rr' is not a parameter"),
        (Level, {"parameters": {"q": 1.0}, "fixed": {"q": 1.0}}, "is fixed"),
        (Level, {"parameters": {"r": 1.0}}, "needs 'q'"),
        (Level(1.0), {"parameters": {"q": 1.0}}, "such as Level itself"),
        (Level, {"parameters": {"q": [1.0, np.nan]}}, r"q\[1\] is nan"),
        (Level, {"parameters": {"q": [1, 2], "r": [1, 2, 3]}}, "broadcast"),
        (Level, {"parameters": {"q": [1.0] * 9 + [-1.0]}}, "(?s)must be positive.*'q': -1.0"),
        (wild, {"parameters": {"scale": [1.0, -2.0]}}, r"(?s)transition\(\) is invalid.*-2.0"),
        (lambda **named: wild(named.get("scale", 1)), {"parameters": {"scal": 2}}, "misspelt"),
        (Level, {"parameters": {"q": 1.0}, "executor": 4}, "must be a concurrent.futures"),
    ],
)
def test_bad_requests(model, options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        log_likelihoods(model, NILE[:3], **options)


@given(st.lists(st.floats(-20, 20), min_size=4, max_size=4))
def test_the_transform_inverts_and_has_its_slopes(free):
    transform = Transform(np.array([-np.inf, 2, -np.inf, -1]), np.array([np.inf, np.inf, 3, 4]))
    point = transform.constrain(np.array(free))
    np.testing.assert_allclose(transform.free(point), free, atol=1e-5)
    change = transform.constrain(np.add(free, 1e-3)) - transform.constrain(np.subtract(free, 1e-3))
    np.testing.assert_allclose(transform.slopes(point), change / 2e-3, 1e-3)


@pytest.mark.filterwarnings("ignore::fermiac.SlowPathWarning")
def test_a_result_does_not_depend_on_the_values_before_it():
    def slow_if_large(q):
        return Model(transition=lambda x, step: Normal(math.fsum([x]) if q > 2 else x, q))

    after_fast, after_slow = (
        log_likelihoods(slow_if_large, Y, {"q": [first, 1.0]}, 20, n_runs=1, rng=0).runs[1]
        for first in (1.5, 3.0)
    )
    assert after_fast == after_slow


def test_a_vectorized_function_may_read_a_parameter():
    batches = []

    def model(a):
        @fm.vectorized
        def shrink(x):
            batches.append(len(x))
            return a * x

        return Model(transition=lambda x, step: Normal(shrink(x), 1.0))

    def plain(a):
        return Model(transition=lambda x, step: Normal(a * x, 1.0))

    found, expected = (
        log_likelihoods(m, Y, {"a": [0.2, 0.9]}, 2000, rng=0) for m in (model, plain)
    )
    assert len(batches) < 200
    np.testing.assert_allclose(found.log_likelihood, expected.log_likelihood, atol=0.15)
