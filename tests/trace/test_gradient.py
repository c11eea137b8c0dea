"""Tapes of one point against NumPy, and their gradients against finite differences."""

import numpy as np
import pytest
from expressions import FAST, as_function
from hypothesis import given
from hypothesis import strategies as st
from scipy import special

from fermiac import distributions as d
from fermiac._trace import gradient
from fermiac._trace.blame import SlowPathReporter
from fermiac._trace.operations import OPERATIONS
from fermiac.mcmc._space import Space
from fermiac.mcmc._target import LogDensity


def on_tape(function, points, bounds=None):
    """Values and gradients at some points of the unconstrained scale."""
    space = Space(points[0] if bounds is None else np.full(points.shape[1], 0.5), bounds, 1)
    target = LogDensity(function, space, SlowPathReporter(), differentiate=True)
    readings = target.alone().read(points, with_gradients=True)
    return readings[:, 1], readings[:, 2:]


def differences(function, point, step):
    """Central, to the fourth order."""
    return np.array(
        [
            (
                8 * (function(point + h) - function(point - h))
                - function(point + 2 * h)
                + function(point - 2 * h)
            )
            / (12 * step)
            for h in step * np.eye(len(point))
        ]
    )


@np.errstate(all="ignore")
def assert_gradient(function, points, bounds=None, plain=None):
    """A point beside a kink or a pole, where two step sizes disagree, is passed over."""
    plain, n_checked = plain or function, 0
    for point, value, slopes in zip(points, *on_tape(function, points, bounds), strict=True):
        np.testing.assert_allclose(value, plain(point), rtol=1e-11, atol=1e-11)
        fine, coarse = (differences(plain, point, step) for step in (1e-5, 1e-4))
        if np.allclose(fine, coarse, 1e-7, 1e-7):
            np.testing.assert_allclose(slopes, fine, rtol=1e-6, atol=1e-6)
            n_checked += 1
    assert n_checked >= len(points) / 2


def blended(function):
    """One number from all the finite results of a function."""

    def total(x):
        result = function(x.copy())
        parts = result if isinstance(result, tuple | list) else [result]
        flat = np.concatenate([np.ravel(part) * 1.0 for part in parts])
        return np.sum(np.where(np.isfinite(flat), flat, 0.0) * np.cos(np.arange(len(flat))))

    return total


@pytest.mark.parametrize("source", FAST)
def test_what_modellers_type(source, rng):
    assert_gradient(blended(as_function(source)), rng.normal(size=(5, 4)))


def test_every_instruction_has_a_slope():
    # Fused instructions, and the gradient's own, appear only after differentiation.
    later = {"chain", "multiply_add", "subtract_multiply", "square_multiply_add", "digamma"}
    assert set(OPERATIONS) - later <= {
        *gradient.SLOPES,
        *gradient.PIECEWISE_CONSTANT,
        "where",
        "lookup",
    }


@pytest.mark.parametrize(
    "name", [*gradient.SLOPES, *sorted(gradient.PIECEWISE_CONSTANT - {"search", "outside"})]
)
def test_each_instruction(instruction_set, name, rng):
    reference = OPERATIONS[name].reference
    arity = (
        gradient.SLOPES[name].__code__.co_argcount - 1 if name in gradient.SLOPES else reference.nin
    )

    def function(x):
        operands = x.reshape(arity, 3)
        if type(x) is np.ndarray:
            return np.sum(reference(*operands) * [1, -2, 3])
        result = x.like(x.recorder.graph.apply(name, *(each.node for each in operands)), (3,))
        return np.sum(result * np.array([1, -2, 3]))

    is_positive = name in "sqrt power log log2 log10 log_rising".split()
    assert_gradient(function, rng.uniform(0.05 if is_positive else -0.95, 0.95, (5, 3 * arity)))


# Each is given five numbers between 0 and 1.
LAWS = {
    "Bernoulli": lambda x: d.Bernoulli(x[:2]).logpdf([0, 1]),
    "Beta": lambda x: d.Beta(3 * x[0], 40 * x[1]).logpdf(x[2:]),
    "Binomial": lambda x: d.Binomial(30, x[:3]).logpdf([0, 11, 30]),
    "Categorical": lambda x: d.Categorical(x).logpdf([0, 3, 3]),
    "Cauchy": lambda x: d.Cauchy(x[0], x[1]).logpdf(x[2:]),
    "Dirichlet": lambda x: d.Dirichlet(4 * x[:3]).logpdf(x[2:] / x[2:].sum()),
    "Exponential": lambda x: d.Exponential(x[0], loc=-x[1]).logpdf(x[2:]),
    "Gamma": lambda x: d.Gamma(x[0] * np.array([2, 30, 300]), x[1]).logpdf(x[2:]),
    "HalfCauchy": lambda x: d.HalfCauchy(x[0]).logpdf(x[1:]),
    "HalfNormal": lambda x: d.HalfNormal(x[0]).logpdf(x[1:]),
    "InverseGamma": lambda x: d.InverseGamma(5 * x[0], x[1]).logpdf(x[2:]),
    "Laplace": lambda x: d.Laplace(x[0], x[1]).logpdf(x[2:]),
    "LogNormal": lambda x: d.LogNormal(x[0], x[1]).logpdf(x[2:]),
    "Mixture": lambda x: d.Mixture([d.Normal(x[0], x[1]), d.Uniform(0, 1 + x[4])], x[2:4]).logpdf(
        [x[4], 3]
    ),
    "Multinomial": lambda x: d.Multinomial(9, x[:3] / x[:3].sum()).logpdf([0, 2, 7]),
    "MultivariateNormal": lambda x: d.MultivariateNormal(
        x[:2], np.outer(x[1:3], x[1:3]) + np.eye(2)
    ).logpdf(x[3:]),
    "NegativeBinomial": lambda x: d.NegativeBinomial(20 * x[0], x[1]).logpdf([0, 3, 80]),
    "Normal": lambda x: d.Normal(x[0], x[1]).logpdf(x[2:]),
    "Poisson": lambda x: d.Poisson(40 * x[:3]).logpdf([0, 3, 50]),
    "StudentT": lambda x: d.StudentT(x[0] * np.array([3, 300]), x[1], x[2]).logpdf(x[3:]),
    "TruncatedNormal": lambda x: [
        d.TruncatedNormal(x[0], x[1], low, high).logpdf(x[2] + shift)
        for low, high, shift in [
            (-x[3], 1 + x[4], 0),
            (0, np.inf, 0),
            (-np.inf, -5, -7),
            (9, 11, 9),
        ]
    ],
    "Uniform": lambda x: d.Uniform(-x[0], 1 + x[1]).logpdf(x[2:]),
}


@pytest.mark.parametrize("name", sorted(set(d.__all__) - {"Distribution"}))
def test_each_distribution(name, rng):
    assert_gradient(blended(LAWS[name]), rng.uniform(0.1, 0.9, (5, 5)))


def test_a_foreign_ufunc_is_differenced(rng):
    assert_gradient(lambda x: np.sum(special.j0(x) * np.arcsinh(x[0])), rng.normal(size=(5, 3)))


def test_the_transforms_and_their_jacobians(rng):
    def function(x):
        return np.sin(x @ [1, 2, 3, 4])

    def plain(u):
        share = special.expit(u[2])
        x = np.array([np.exp(u[0]) - 1, 2 - np.exp(u[1]), 5 * share - 2, u[3]])
        return function(x) + u[0] + u[1] + np.log(5 * share * (1 - share))

    bounds = [(-1, None), (None, 2), (-2, 3), (None, None)]
    assert_gradient(function, rng.normal(size=(6, 4)), bounds, plain)


def test_a_branch_not_taken_cannot_spoil_a_gradient():
    def function(x):
        return np.sum(np.where(x > 0, np.sqrt(x) + np.log(x), x) + special.xlogy(0, x * x))

    np.testing.assert_allclose(on_tape(function, np.array([[4.0, 0, -1]]))[1], [[0.5, 1, 1]])


@pytest.mark.parametrize("n_rows", [1, 7, 64, 513, 5000])
@pytest.mark.parametrize("n_columns", [1, 5, 33])
def test_a_regression_of_any_size(instruction_set, n_rows, n_columns, rng):
    design, y = rng.normal(size=(n_rows, n_columns)), rng.integers(2, size=n_rows)
    points = rng.normal(size=(2, n_columns))
    values, slopes = on_tape(lambda b: y @ (design @ b) - np.logaddexp(0, design @ b).sum(), points)
    scores = points @ design.T
    np.testing.assert_allclose(values, scores @ y - np.logaddexp(0, scores).sum(1), 1e-12, 1e-12)
    np.testing.assert_allclose(slopes, (y - special.expit(scores)) @ design, 1e-11, 1e-11)


SMOOTH = [
    "{} + {}", "{} - {}", "np.sin({} * {})", "{} / (2 + np.cos({}))", "np.tanh({})", "0.3 * {}",
    "np.sum({}) / 3", "np.ravel({})[-1]", "np.append({}, {})[[-1, 0, 0]]", "np.logaddexp({}, {})",
    "np.cumsum({} + np.zeros(3)) / 3", "np.where([True, False, True], {}, {})",
    "np.sin(np.outer({} + np.zeros(3), [1, 2, 3]) @ ({} + np.zeros(3)) / 9)",
    "np.concatenate([np.ravel({})[:1], np.ravel({})[-1:], [0.7]])",
]  # fmt: skip


@given(
    st.lists(st.tuples(st.sampled_from(SMOOTH), *[st.integers(0, 99)] * 2), min_size=1, max_size=14)
)
def test_random_programs(program):
    values, lines = ["x[:3]", "x[3]", "x[1:]"], ["def function(x):"]
    for template, *picks in program:
        operands = (values[-1 - pick % len(values)] for pick in picks)
        lines.append(f"    v{len(values)} = {template.format(*operands)}")
        values.append(f"v{len(values)}")
    lines.append(f"    return {values[-1]}, {values[len(values) // 2]}")
    scope = {"np": np}
    exec("\n".join(lines), scope)
    assert_gradient(blended(scope["function"]), np.random.default_rng(0).normal(size=(2, 4)))
