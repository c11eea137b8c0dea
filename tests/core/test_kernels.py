import os

import mpmath
import numpy as np
import pytest
from helpers import run_python
from scipy import special

from fermiac._core.direct import apply_kernel
from fermiac._core.kernels import baseline, dispatch
from fermiac._trace.operations import DRAWS, LINEAR, OPERATIONS

SPECIAL = np.array(
    [0.0, 5e-324, 1e-310, 2.3e-308, 1e-200, 1e-17, 0.5, 1, 2, 3, 49, 709.7, 710, 745]
)
SPECIAL = np.r_[SPECIAL, 746, 2.0**52 + 1, 1e22, 1e200, 1.7e308, np.inf]
SPECIAL = np.r_[SPECIAL, -SPECIAL, np.nan]


def kernel(name, *args):
    return apply_kernel(name, args, np.broadcast(*args).shape)


def arguments(rng, count=40_000):
    """Numbers of every size, with many near one and near multiples of a quarter turn."""
    signs = rng.choice([-1.0, 1.0], count)
    return rng.permutation(
        np.concatenate(
            [
                rng.uniform(-1, 1, count),
                rng.uniform(-20, 20, count),
                rng.uniform(-750, 750, count),
                signs * 10 ** rng.uniform(-320, 308, count),
                signs * 10 ** rng.uniform(-8, 7, count),
                1 + signs * 10 ** rng.uniform(-16, 0, count),
                rng.integers(-600_000, 600_000, count) * (np.pi / 2),
            ]
        )
    )


def assert_within_ulps(actual, exact, limit):
    """`exact` may be in extended precision. Zeros, infinities and NaN must match in kind."""
    rounded = exact.astype(float)
    ordinary = np.isfinite(rounded)
    np.testing.assert_array_equal(actual[~ordinary], rounded[~ordinary])
    zero = exact == 0
    np.testing.assert_array_equal(np.signbit(actual[zero]), np.signbit(rounded[zero]))
    errors = abs(actual[ordinary] - exact[ordinary]) / np.spacing(abs(rounded[ordinary]))
    assert errors.max() <= limit


def assert_same_bits(actual, expected):
    np.testing.assert_array_equal(actual, expected)
    known = ~np.isnan(actual)
    np.testing.assert_array_equal(np.signbit(actual[known]), np.signbit(expected[known] * 1.0))


@pytest.fixture(autouse=True)
def _quiet():
    with np.errstate(all="ignore"):
        yield


@pytest.mark.parametrize(
    "name",
    "exp expm1 log log1p log2 log10 sin cos tan tanh sinh cosh arctan arcsin arccos".split(),
)
def test_functions_are_within_4_ulp(instruction_set, rng, name):
    x = np.r_[arguments(rng, 15_000), SPECIAL]
    assert_within_ulps(kernel(name, x), getattr(np, name)(x.astype(np.longdouble)), 4)


@pytest.mark.parametrize("name", ["arctan2", "hypot", "power"])
def test_functions_of_two_are_within_4_ulp(instruction_set, rng, name):
    a, b = arguments(rng, 10_000), arguments(rng, 10_000)
    a = np.r_[a, abs(a), np.repeat(SPECIAL, len(SPECIAL))]
    b = np.r_[b, rng.uniform(-3.2, 3.2, len(b)), np.tile(SPECIAL, len(SPECIAL))]
    exact = getattr(np, name)(a.astype(np.longdouble), b.astype(np.longdouble))
    assert_within_ulps(kernel(name, a, b), exact, 4)


@pytest.mark.parametrize("name", "copy absolute sign sqrt rint floor ceil trunc".split())
def test_exact_functions(instruction_set, rng, name):
    x = np.r_[arguments(rng, 5000), np.arange(-9, 9) / 2, SPECIAL]
    assert_same_bits(kernel(name, x), getattr(np, name)(x))


@pytest.mark.parametrize(
    "name",
    "add subtract multiply divide remainder floor_divide less less_equal equal not_equal".split(),
)
def test_arithmetic_has_numpys_bits(instruction_set, rng, name):
    a = np.r_[arguments(rng, 3000), np.arange(-500, 500) / 10, np.repeat(SPECIAL, len(SPECIAL))]
    b = np.r_[arguments(rng, 3000), np.full(1000, 0.1), np.tile(SPECIAL, len(SPECIAL))]
    assert_same_bits(kernel(name, a, b), getattr(np, name)(a, b))
    assert_same_bits(kernel(name, 0.3, b), getattr(np, name)(0.3, b))
    a = np.r_[rng.normal(size=4096), np.arange(1.0, 4097), a[-2000:]]
    for scalar in [*SPECIAL, 763.0, 2 * np.pi, np.nextafter(2, 0), *rng.normal(size=10)]:
        assert_same_bits(kernel(name, a, scalar), getattr(np, name)(a, scalar))


def test_division_by_a_scalar_rounds_the_hardest_quotients(instruction_set, rng):
    """a / b is as near to a midpoint as it can be when a 2^53 = b m +- 1 for an odd m."""
    for b in [2**53 - 1, 2**53 - 3, *(2 * rng.integers(2**51, 2**52, 200) + 1).tolist()]:
        a = [k * pow(2, -shift, b) % b for k in (1, -1, 3, -3) for shift in (53, 54)]
        a = np.array(a + [value + b for value in a], float)
        assert_same_bits(kernel("divide", a, float(b)), a / float(b))


@pytest.mark.parametrize("name", ["maximum", "minimum", "logaddexp", "copysign"])
def test_special_pairs(instruction_set, name):
    a, b = np.meshgrid(SPECIAL, SPECIAL)
    np.testing.assert_allclose(kernel(name, a, b), getattr(np, name)(a, b), rtol=1e-15, atol=1e-323)


@pytest.mark.parametrize("scalars", range(8))
@pytest.mark.parametrize(
    "name", "where outside multiply_add subtract_multiply square_multiply_add".split()
)
def test_any_operand_may_be_a_scalar(instruction_set, rng, name, scalars):
    args = [rng.normal(size=() if scalars >> k & 1 else 37).round(1) for k in range(3)]
    expected = np.broadcast_to(OPERATIONS[name].reference(*args), 37)
    np.testing.assert_array_equal(apply_kernel(name, args, (37,)), expected)


@pytest.mark.parametrize(
    ("name", "exact", "low", "high"),
    [
        ("erf", mpmath.erf, -7, 7),
        ("erfc", mpmath.erfc, -7, 26),
        ("ndtr", mpmath.ncdf, -37, 9),
        ("log_ndtr", lambda x: mpmath.log(mpmath.ncdf(x)), -300, 9),
        ("expit", lambda x: 1 / (1 + mpmath.exp(-x)), -700, 40),
        ("gammaln", lambda x: mpmath.loggamma(x).real, -30, 300),
    ],
)
def test_special_functions(instruction_set, rng, name, exact, low, high):
    x = np.r_[rng.uniform(low, high, 150), rng.uniform(-3, 3, 150)]
    with mpmath.workdps(50):
        expected = [float(exact(mpmath.mpf(value))) for value in x]
    atol = 3e-14 if name == "gammaln" else 0
    np.testing.assert_allclose(kernel(name, x), expected, rtol=2e-15, atol=atol)
    # SciPy overflows a little early, and loses subnormal results.
    edge = SPECIAL[(abs(SPECIAL) > 1e-308) | (SPECIAL == 0) | np.isnan(SPECIAL)]
    np.testing.assert_allclose(kernel(name, edge), getattr(special, name)(edge), 1e-13, 1e-307)


def test_digamma(instruction_set, rng):
    x = np.r_[rng.uniform(-30, 30, 500), 10 ** rng.uniform(-300, 300, 500), 0, np.inf, np.nan]
    np.testing.assert_allclose(kernel("digamma", x), special.digamma(x), rtol=1e-11, atol=1e-13)


def test_log_rising_keeps_its_digits(instruction_set):
    a, k = np.meshgrid([1e-9, 0.3, 7.9, 8, 1e3, 1e15], [0, 0.5, 3, 1e6])
    with mpmath.workdps(60):
        exact = np.vectorize(lambda a, k: float(mpmath.log(mpmath.rf(a, k))))(a, k)
    np.testing.assert_allclose(kernel("log_rising", a, k), exact, rtol=1e-14, atol=2e-14)


def test_every_instruction_has_a_kernel():
    assert set(baseline.KERNELS) == {
        *OPERATIONS,
        *DRAWS,
        *LINEAR,
        "choose",
        "kalman_predict",
        "kalman_update",
    }


def test_the_environment_chooses_the_instruction_set():
    code = "import fermiac; print(fermiac.runtime_info().instruction_set)"
    assert run_python(code, env=os.environ | {"FERMIAC_SIMD": "baseline"}).strip() == "baseline"
    with pytest.raises(ValueError, match=r"FERMIAC_SIMD='mmx'.*baseline"):
        dispatch.select("mmx")


def test_importing_any_instruction_set_succeeds_or_raises():
    code = """
import importlib
for name in ("baseline", "avx2", "avx512"):
    try:
        importlib.import_module(f"fermiac._core.kernels.{name}")
        print(name)
    except ImportError:
        pass
"""
    assert run_python(code).split() == dispatch.supported()


def test_a_lanes_exp_does_not_depend_on_its_neighbours(instruction_set):
    ties = (np.arange(-1000, 1000) + 0.5) * np.log(2)
    beside_extremes = kernel("exp", np.stack([ties, np.full(2000, 800.0)], 1))[:, 0]
    np.testing.assert_array_equal(beside_extremes, kernel("exp", ties))
