"""What depends on a regime alone is worked out on its tables."""

import numpy as np
import pytest
from helpers import run_graph

from fermiac._trace.tracer import Target, trace


def on_tape(function, states, step):
    """The tape of a function of a regime, a number and the step, checked against NumPy."""

    def flat(inputs):
        regime, x = inputs["state"]
        return np.ravel(function(regime.astype(int), x, inputs["step"]))

    points = [{"state": state, "step": step} for state in states.T]
    expected = np.transpose([flat(point) for point in points])
    traced = trace(Target(flat, len(expected), flat), points[:2], pytest.fail)
    tape, found = run_graph(traced.graph, traced.output, states, step)
    np.testing.assert_allclose(found, expected, rtol=1e-14, atol=1e-15)
    return tape


@pytest.mark.parametrize("count", [1, 2, 3, 4, 5, 40])
@pytest.mark.parametrize(
    "source",
    [
        "np.log(rows[k] / rows[k].sum()) + x",
        "np.cumsum(rows.T[::-1, k]) * step[1] + np.exp(rows[k, 0] * step[0])",
        "cube[1, k] - cube[:, k, 2:].sum(0)[0]",
        "cube[k % 2, k] * rows[-1 - k, 1]",
        "np.stack([rows[k, 0], step[2], 7.0, rows[k, 2] > 0.5]) * x",
        "(rows * step)[k][::-1] + rows[k // 2]",
        "(rows * x)[k] + np.ones(count)[k]",
        "np.take(rows, np.arange(3) + abs(k) * 2)",
    ],
)
def test_against_numpy(instruction_set, rng, count, source):
    tables = {"rows": rng.random((count, 3)), "cube": rng.random((2, count, 3)), "count": count}
    function = eval(f"lambda k, x, step: {source}", {"np": np, **tables})
    least = 0 if "take" in source or "-1 - k" in source else -count
    states = np.stack([rng.integers(least, count, 48), rng.normal(size=48)])
    on_tape(function, states, rng.normal(size=3))


def test_no_particle_computes_what_its_regime_decides(rng):
    rows = rng.random((3, 3))
    states = np.stack([rng.integers(3, size=16), rng.normal(size=16)])
    tape = on_tape(
        lambda k, x, step: np.log(rows[k] / rows[k].sum() + step[0]) + x, states, rng.random(3)
    )
    assert [each.name for each in tape.main if not each.is_link] == ["choose"]
    assert "log" in [each.name for each in tape.setup]
