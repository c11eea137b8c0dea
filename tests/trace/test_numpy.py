"""What modellers type, on a tape, against plain NumPy."""

import numpy as np
import pytest
from expressions import FAST, WIDE, as_function, in_numpy
from hypothesis import given
from hypothesis import strategies as st

from fermiac._trace import graph
from fermiac._trace.layout import Layout
from fermiac._trace.mapping import PointFunction


def on_tape(function, points):
    """The function's results for points indexed (point, entry), and whether Python was called."""
    mapped = PointFunction(function, Layout(points[0], "x"), points[:3])
    return mapped.result.unpack(mapped(points).T), bool(mapped.tape.calls)


@pytest.mark.parametrize("source", FAST)
def test_runs_on_the_tape(rng, source):
    function, points = as_function(source), rng.normal(size=(70, 4))
    actual, calls_python = on_tape(function, points)
    assert not calls_python
    np.testing.assert_allclose(actual, in_numpy(function, points), rtol=1e-12, atol=1e-13)


@pytest.mark.parametrize(
    "source",
    [
        "special.j0(x) + np.cbrt(x[0]) + np.arcsinh(x)",
        "np.modf(x), special.fresnel(x)",
        "np.gcd(regime(x), 6), regime(x) << 2, ~regime(x) & 5, np.nextafter(x[0], 9)",
        "np.frompyfunc(math.erf, 1, 1)(x[0])",
    ],
)
def test_any_other_ufunc_runs_in_batches(rng, source):
    function, points = as_function(source), rng.normal(size=(70, 4))
    actual, calls_python = on_tape(function, points)
    assert calls_python
    np.testing.assert_allclose(actual, in_numpy(function, points), rtol=1e-13)


def test_optimising_never_moves_a_threshold(instruction_set):
    points = np.arange(1.0, 2001)[:, None] * [49, 0.1, 1, 763]

    def function(x):
        return [np.floor(x[0] / 49), 1 - 0.1 * x[2] >= 0, x[1] * 10 - x[2], x[3] / 763 == x[2]]

    np.testing.assert_array_equal(on_tape(function, points)[0], in_numpy(function, points))


def test_long_tapes_and_wide_values(rng):
    def function(x):
        state = np.tanh(WIDE @ x)
        for _ in range(400):
            state = 0.9 * np.roll(state, 1) + 0.1 * state[0]
        return state

    points = rng.normal(size=(20, 4))
    np.testing.assert_allclose(on_tape(function, points)[0], in_numpy(function, points), atol=1e-13)


EXACT = [
    *(f"{{}} {operator} {{}}" for operator in "+ + - - * * / % //".split()),
    "({} < {}) * 1.0",
    "np.maximum({}, {})",
    "np.where({} > 0.5, {}, {})",
    "np.floor({})",
    "abs({})",
    "np.sqrt({})",
    "-{}",
    "{} * 0.5",
    "{} / 3",
    "2.5 - {}",
    "{} ** 2",
    "np.append({}, {})[[-1, 0, 0]]",
    "np.concatenate([np.ravel({})[:1], np.ravel({})[-1:], [7.0]])",
    "np.ravel({})[-1]",
    "np.max({})",
]


@given(
    st.lists(st.tuples(st.sampled_from(EXACT), *[st.integers(0, 99)] * 3), min_size=1, max_size=25)
)
def test_random_programs_give_numpys_bits(program):
    """Values are reused at random, which exercises sharing, fusion and the allocation of rows."""
    values, lines = ["x[:3]", "x[3]", "x[1:]"], ["def function(x):"]
    for template, *picks in program:
        operands = (values[-1 - pick % len(values)] for pick in picks)
        lines.append(f"    v{len(values)} = {template.format(*operands)}")
        values.append(f"v{len(values)}")
    lines.append(f"    return np.hstack([{values[-1]}, {values[len(values) // 2]}, {values[-2]}])")
    scope = {"np": np}
    exec("\n".join(lines), scope)
    points = np.random.default_rng(0).normal(size=(40, 4)).round(1)
    points[-3:, ::2] = [[np.inf, 0], [np.nan, 1], [0, 0]]
    actual, calls_python = on_tape(scope["function"], points)
    assert not calls_python
    np.testing.assert_array_equal(actual, in_numpy(scope["function"], points))


def test_an_endless_tape_is_refused(rng, monkeypatch):
    def function(x):
        for _ in range(length):
            x = 0.9 * x + 1
        return x

    monkeypatch.setattr(graph, "MAX_NODES", 1000)
    length, points = 490, rng.normal(size=(3, 1))
    np.testing.assert_array_equal(on_tape(function, points)[0], in_numpy(function, points))
    length = 510
    with pytest.raises(ValueError, match="at most 1,000 operations"):
        on_tape(function, points)


def test_a_row_that_nothing_reads_overwrites_nothing(rng):
    def function(x):
        first = np.sin(x[0])
        second = np.tanh(np.cos(first))
        return (np.stack([np.exp(second), x[0], first]) + 2)[1] + second

    points = rng.normal(size=(20, 1))
    np.testing.assert_allclose(on_tape(function, points)[0], in_numpy(function, points), 1e-14)
