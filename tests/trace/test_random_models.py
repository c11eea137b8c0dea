"""Random transitions of a state and a step, on the tape and in NumPy.

A program is a list of operations, each on earlier values. NumPy runs it as written, and again with
every inexact result nudged by a few ulps; those runs show how far rounding can move each answer.
Where they do not move it, the tape must give NumPy's very number, or its NaN or infinity.
"""

import re
from functools import partial

import numpy as np
from helpers import kernels_of
from hypothesis import Phase, assume, given, settings
from hypothesis import strategies as st
from scipy import special

from fermiac._core.kernels import dispatch
from fermiac._core.machine import Machine
from fermiac._core.schedule import Schedule
from fermiac._runtime import working
from fermiac._trace.lower import lower
from fermiac._trace.tracer import Target, trace

EXACT = [
    *(f"a {operator} b" for operator in "+ + - - * * * / / % //".split()),
    *(f"(a {operator} b) * 1.0" for operator in "< <= > >= == !=".split()),
    *(f"np.{name}(a)" for name in "abs sign sqrt floor ceil trunc rint square negative".split()),
    *(f"np.{name}(a) * 1.0" for name in "isnan isfinite".split()),
    "np.copysign(a, np.where(b > 0, 1.0, -1.0))",
    "np.where(a > b, b, c)",
    "np.where((a > 0) & ~(b > 1), a, -0.25)",
    "a * b + c",
    "(a - b) * c",
    "a * a * 3 + b",
    "a / 4 - 7 * b",
    "a / 3",
    "1 / a",
    "2.5 - a",
]
# NumPy leaves the sign of a zero open in these.
SIGNLESS = ["np.maximum(a, b)", "np.minimum(a, b)", "np.maximum(a, 0.0)", "np.clip(a, -1, b)"]
INEXACT = [
    *(f"np.{name}(a)" for name in "exp exp exp log log expm1 log1p log2 log10 sin cos tan".split()),
    *(f"np.{name}(a)" for name in "tanh sinh cosh arctan arcsin arccos".split()),
    *(f"np.{name}(a, b)" for name in "arctan2 hypot power".split()),
    *(f"special.{name}(a)" for name in "expit erf ndtr".split()),
    "a ** 3",
    "np.log(np.sqrt(a))",
    "1 / (3 * np.exp(a))",
    "np.sqrt(np.exp(a))",
]
# These take each value as three entries.
ARRAYS = [
    "np.roll(a + ONES, 1)",
    "(a + ONES)[[2, 0, 0]]",
    "np.stack([(a + ONES)[0], (b + ONES)[1], 7.0])",
    "(a + ONES)[1]",
    "np.cumsum(a + ONES)",
    "(a + ONES)[((b + ONES)[0] > 1) + ((c + ONES)[2] > 1) * 1]",
    "np.arange(6.0).reshape(2, 3)[((a + ONES)[0] > 0) * 1] * b - c",
    "np.sqrt(np.arange(15.0).reshape(3, 5)[:, ((a + ONES)[1] > 0) * -4] + 1)",
]
SPECIAL = [0.0, -0.0, 1.0, -1.0, 0.5, 3.0, 710.0, -750.0, 1e-310, 1e300, np.inf, -np.inf, np.nan]
SCOPE = {"np": np, "special": special, "ONES": np.ones(3)}
# Whole strips of every instruction set, and a part of one.
N_POINTS, N_NUDGED, ULPS = 80, 12, 8

operations = st.sampled_from(EXACT + SIGNLESS + INEXACT + ARRAYS)
programs = st.lists(st.tuples(operations, *[st.integers(0, 30)] * 3), min_size=2, max_size=16)


def run(program, x, step, nudge=None):
    values, inexact = [step[1], step[:3], x[3], x[1:], x[:3]], set()
    for source, *picks in program:
        places = {name: ~pick % len(values) for name, pick in zip("abc", picks, strict=True)}
        places = {name: k for name, k in places.items() if re.search(rf"\b{name}\b", source)}
        result = eval(source, SCOPE, {name: values[k] for name, k in places.items()})
        if source in INEXACT or inexact & {*places.values()}:
            inexact.add(len(values))
        values.append(nudge(source, result, len(values) in inexact) if nudge else result)
    return np.hstack([values[-1], values[len(values) // 2], values[-2]])


def nudged(rng, source, result, is_inexact):
    size, shape = np.abs(result), np.shape(result)
    if source in SIGNLESS:
        return np.where(result == 0, rng.choice([0.0, -0.0], shape), result)[()]
    if source not in INEXACT:
        # On other operands even an exact operation rounds otherwise, unless its result is whole.
        may_round = is_inexact & np.isfinite(result) & ((result % 1 != 0) | (size > 2**50))
        nudges = rng.choice([-2, 2], shape) * np.spacing(size)
        return np.where(may_round, result + nudges, result)[()]
    # The rounding of a root near 1 is all of its logarithm.
    is_logged = source == "np.log(np.sqrt(a))"
    nudges = rng.choice([-ULPS, ULPS], shape) * np.spacing(size + is_logged)
    if source == "special.ndtr(a)":
        nudges *= 1 - np.log(size)  # SciPy rounds a / sqrt(2), which the tail magnifies.
    return np.where(np.isfinite(result) & ((result != 0) | is_logged), result + nudges, result)[()]


def expected_range(program, x, step):
    """NumPy's result and the reach of rounding, which is infinite where it decides nothing.

    The tape may also skip an overflow or an underflow, as in log(exp(800)).
    """
    flags = []
    with np.errstate(all="ignore", over="call", under="call", call=lambda *_: flags.append(1)):
        exact = run(program, x, step)
    if not any(source in INEXACT + SIGNLESS for source, *_ in program) and not flags:
        return exact, np.zeros_like(exact)
    with np.errstate(all="ignore"):
        nudge = partial(nudged, np.random.default_rng(0))
        others = np.array([run(program, x, step, nudge) for _ in range(N_NUDGED)])
        same = (others == exact) | np.isnan(others) & np.isnan(exact)
        reach = np.where(same, 0, np.nan_to_num(abs(others - exact), nan=np.inf, posinf=np.inf))
    reach = 4 * reach.max(0)
    # A remainder of a huge quotient is anywhere in its range, which a few runs cannot span.
    is_wrapped = any(source == "a % b" for source, *_ in program) & (reach > abs(exact) / 100)
    return exact, np.where(is_wrapped | bool(flags), np.inf, reach)


def on_tape(program, points, steps):
    """Indexed (instruction set, step, point, entry); None if a trace could not be confirmed."""

    def function(inputs):
        with np.errstate(all="ignore"):
            return run(program, inputs["state"], inputs["step"])

    probes = [{"state": point, "step": steps[0]} for point in points[:2]]
    size = len(function(probes[0]))
    traced = trace(Target(function, size, function), probes, lambda obstacle: None)
    tape = lower(traced.graph, traced.output)
    if tape.calls or traced.guards:
        return None
    table = np.append(steps, np.zeros((16, steps.shape[1])), 0)
    states, indices = np.tile(points.T, (len(steps), 1, 1)), np.arange(len(steps))
    found = []
    for name in dispatch.supported():
        with kernels_of(name), working(1) as team:
            schedule = Schedule(table, lambda index: (Machine(tape, 1), None))
            found.append(schedule.along(indices, states, len(points), size, (0, 0), team))
    return np.transpose(found, (0, 1, 3, 2))


@settings(phases=[Phase.generate])
@given(programs, st.integers(0, 2**32))
def test_random_models_agree_with_numpy_on_every_instruction_set(program, seed):
    rng = np.random.default_rng(seed)
    points, steps = rng.normal(size=(N_POINTS, 4)), rng.normal(size=(2, 3))
    points[2:] = np.where(rng.random((N_POINTS - 2, 4)) < 0.2, points[2:].round(), points[2:])
    points[-30:] = np.where(rng.random((30, 4)) < 0.5, rng.choice(SPECIAL, (30, 4)), points[-30:])
    steps[1, rng.integers(3)] = rng.choice(SPECIAL)
    found = on_tape(program, points, steps)
    assume(found is not None)
    for lane in rng.permutation(N_POINTS)[:24]:
        row = lane % 2
        exact, reach = expected_range(program, points[lane], steps[row])
        with np.errstate(invalid="ignore"):
            actual = found[:, row, lane]
            agrees = (actual == exact) | np.isnan(actual) & np.isnan(exact) | np.isinf(reach)
            assert (agrees | (abs(actual - exact) <= reach)).all(), (points[lane], actual, exact)
