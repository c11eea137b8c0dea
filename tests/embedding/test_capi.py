"""The C interface through ctypes and cffi, beside the Python calls that it must match."""

import ctypes
import re
import threading
import tracemalloc
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import cffi
import numpy as np
import pytest
from helpers import Model

import fermiac as fm
from fermiac import capi, sampling
from fermiac.distributions import Cauchy, Normal, Uniform

WEIGHTS = np.array([2.0, 0, 6, 12, 1])
Y = np.cumsum(np.cos(np.arange(20.0) ** 2))


class Options(ctypes.Structure):
    _fields_ = [
        *((name, ctypes.c_int64) for name in "n y_size input_size history scheme workers".split()),
        ("threshold", ctypes.c_double),
    ]


def address(value):
    if isinstance(value, np.ndarray):
        return value.ctypes.data
    return ctypes.addressof(value) if isinstance(value, Options) else value


def call(name, *args):
    capi.check(getattr(capi, f"fm_{name}")(*map(address, args)))


@pytest.fixture
def new():
    handles = []

    def make(name, *args):
        result = np.zeros(1, np.uintp)
        call(name, *args, result)
        handles.append(int(result[0]))
        return handles[-1]

    yield make
    for handle in handles:
        call("release", handle)


def filled(name, *args, count, dtype=float, shape=()):
    """What a function writes, and a check that it writes no more."""
    out = np.full((count + 20, *shape), 77, dtype)
    call(name, *args, out, count)
    assert (out[count:] == 77).all()
    return out[:count]


def gamma(x):
    return np.where(x > 0, 1.5 * np.log(x) - x, -np.inf)


@pytest.mark.parametrize("count", [0, 1, 21, 9001])
def test_a_sequence_of_draws_has_pythons_bits(new, count, instruction_set):
    handle, rng = new("rng_new", 5), np.random.default_rng(5)
    same = np.testing.assert_array_equal
    same(filled("uniforms", handle, count=count), Uniform().sample(count, rng=rng))
    same(filled("normals", handle, count=count), Normal().sample(count, rng=rng))
    for name, kind in (("alias", sampling.AliasTable), ("cumulative", sampling.CumulativeTable)):
        drawn = filled("table_draw", new(f"{name}_new", WEIGHTS, 5), handle, count=count, dtype=int)
        same(drawn, kind(WEIGHTS).sample(count, rng=rng))
    table = sampling.InverseCDF(gamma)
    with capi.Handle(table) as lent:
        same(filled("inverse_cdf_draw", lent, handle, count=count), table.sample(count, rng=rng))
    problem = gamma, Cauchy(1.5, 2), 1.0
    with capi.Handle(capi.RejectionSampler(*problem)) as lent:
        for _ in range(2):
            expected = sampling.rejection_sample(*problem, count, rng=rng).samples
            same(filled("rejection_draw", lent, handle, count=count), expected)
    for method in ("systematic", "stratified", "residual", "multinomial"):
        resampler = new("resampler_new", getattr(capi, f"FM_{method.upper()}"), 5, count)
        for weights in (WEIGHTS * 1e307, WEIGHTS):
            call("resample", resampler, handle, weights, out := np.empty(count, np.int64))
            same(out, sampling.resample(weights, count, method=method, rng=rng))


@pytest.mark.parametrize("m", [2**31 - 1, 2**64 - 59, 2**64])
def test_the_lcg(m):
    state, expected = np.array([9], np.uint64), sampling.LCG(16807, 3, m, 9).integers(50)
    drawn = filled("lcg", 16807, 3, m % 2**64, state, count=50, dtype=np.uint64)
    assert (drawn.tolist(), state[0]) == (expected.tolist(), expected[-1])


def test_a_filter_has_pythons_bits(new):
    model = Model(
        lambda: Normal([0.0, 1.0]),
        lambda x, step: Normal(x + step.input, np.sqrt(step.dt)),
        lambda x, step: Normal(x, 3.0),
    )
    y, times = np.stack([Y, -Y], 1), np.arange(20.0) ** 1.2
    y[[3, 9, 9, 12], [0, 0, 1, 1]] = np.nan
    rng, generator = new("rng_new", 2), np.random.default_rng(2)
    options = Options(600, 2, 1, 4, capi.FM_STRATIFIED, 2, 0.9)
    tracker = new("filter_from_model", id(model), options, rng)
    batch = fm.particle_filter(
        model, y, 600, resampling="stratified", ess_threshold=0.9, times=times, inputs=Y / 9,
        history=True, rng=generator,
    )  # fmt: skip
    total, ess, mean, var = np.empty(1), np.empty(1), np.empty(2), np.empty(2)
    for t in range(20):
        call("filter_step", tracker, None if t == 9 else y[t], times[t:], (Y / 9)[t:])
        call("filter_read", tracker, total, ess, mean, var)
        assert [*ess, *mean, *var] == [batch.ess[t], *batch.mean[t], *batch.var[t]]
    particles, weights, sizes = np.empty((600, 2)), np.empty(600), np.empty(3, np.int64)
    call("filter_particles", tracker, particles, weights)
    call("filter_sizes", tracker, sizes, sizes[1:], sizes[2:])
    assert (total[0], *sizes) == (batch.log_likelihood, 20, 600, 2)
    np.testing.assert_equal([particles, weights], [batch.particles, batch.weights])
    paths = filled("filter_smooth", tracker, rng, count=7, shape=(20, 2))
    np.testing.assert_array_equal(paths, fm.smooth(batch, 7, rng=generator).paths)


def test_python_and_c_share_a_filter():
    model = Model(observation=lambda x, step: {"a": Normal(x, 2.0)})
    tracker = fm.ParticleFilter(model, 300, history=True, rng=1)
    with pytest.raises(ValueError, match="does not know the form of y"):
        capi.Handle(tracker)
    with capi.Handle(tracker, y={"a": 0}) as handle:
        for t in range(20):
            call("filter_step", handle, Y[t:], None, None) if t % 3 else tracker.update({"a": Y[t]})
        with pytest.raises(ValueError, match="made to take none"):
            call("filter_step", handle, Y, None, Y)
    assert tracker.log_likelihood == fm.particle_filter(model, {"a": Y}, 300, rng=1).log_likelihood


def test_a_step_allocates_nothing(new):
    model, rng = fm.models.StochasticVolatility(), new("rng_new", 0)
    tracker = new("filter_from_model", id(model), Options(3000, 1, 0, 0, 2, 2, 0.5), rng)
    for t in range(2):
        call("filter_step", tracker, Y[t:], None, None)
    step, y = capi.fm_filter_step, Y.ctypes.data
    step(tracker, y, None, None)
    tracemalloc.start()
    for _ in range(200):
        assert not step(tracker, y, None, None)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 1000


def test_errors_have_codes_and_messages(new):
    rng, out, nowhere = new("rng_new", 0), np.empty(1000), np.zeros(1, np.uintp)
    bounded = Model(observation=lambda x, step: Uniform(x - 9, x + 9 * step.input))
    tracker = new("filter_from_model", id(bounded), Options(100, 1, 1, 0, 2, 1, 0.5), rng)
    with pytest.raises(ValueError, match="no particles before its first step"):
        call("filter_read", tracker, None, out, None, None)
    one, bad = np.ones(1), np.array([1, np.nan, 3])
    for _ in range(3):
        call("filter_step", tracker, one, None, one)
    low, hopeless = (capi.Handle(capi.RejectionSampler(gamma, Cauchy(), b)) for b in (0.0, 99.0))
    for kind, message, name, *args in [
        (ValueError, r"weights\[1\] is nan", "alias_new", bad, 3, nowhere),
        (ValueError, "non-empty", "cumulative_new", bad, -1, nowhere),
        (ValueError, "is NULL", "rng_new", 0, None),
        (ValueError, "not a generator", "normals", tracker, out, 5),
        (ValueError, "not a generator", "normals", None, out, 5),
        (ValueError, "negative", "uniforms", rng, out, -5),
        (ValueError, "right kind", "table_draw", rng, rng, out, 5),
        (ValueError, "below m", "lcg", 9, 0, 7, nowhere, out, 1),
        (ValueError, "log_density is NULL", "inverse_cdf_new", None, None, 0, 1, 1e-9, nowhere),
        (ValueError, "scheme must be", "resampler_new", 4, 3, 3, nowhere),
        (ValueError, r"weights\[1\]", "resample", new("resampler_new", 0, 3, 3), rng, bad, out),
        (ValueError, "exceeds the bound", "rejection_draw", low.address, rng, out, 1000),
        (fm.BudgetError, "too small", "rejection_draw", hopeless.address, rng, out, 1000),
        (fm.ZeroLikelihoodError, "time index 3", "filter_step", tracker, one * 99, None, one),
        (fm.ModelError, "time index 3", "filter_step", tracker, one, None, -5 * one),
        (ValueError, "must be finite", "filter_step", tracker, one * np.inf, None, one),
        (ValueError, "input is NULL", "filter_step", tracker, one, None, None),
        (ValueError, "always or never", "filter_step", tracker, one, one, one),
        (ValueError, "history=True", "filter_smooth", tracker, rng, out, 1),
        (TypeError, "owner of a handle", "from_python", id(out), nowhere),
        (
            MemoryError,
            "GB",
            "filter_from_model",
            id(bounded),
            Options(2**30, 1, 0, 10**5),
            rng,
            nowhere,
        ),
    ]:
        with pytest.raises(kind, match=message):
            call(name, *args)
    call("filter_sizes", tracker, steps := np.zeros(1, np.int64), None, None)
    assert steps == 3


def test_threads_share_a_table_and_keep_their_own_messages(new):
    table, barrier = new("alias_new", WEIGHTS, 5), threading.Barrier(2)

    def work(seed):
        drawn = filled("table_draw", table, new("rng_new", seed), count=10**5, dtype=int)
        capi.fm_lcg(0, 0, 0, None, None, 0) if seed else capi.fm_normals(None, None, 0)
        barrier.wait(10)
        return drawn, capi.fm_last_error()

    with ThreadPoolExecutor(2) as pool:
        for seed, (drawn, message) in enumerate(pool.map(work, range(2))):
            np.testing.assert_array_equal(
                drawn, sampling.AliasTable(WEIGHTS).sample(10**5, rng=seed)
            )
            assert (b"state" in message) == bool(seed)


def test_cffi():
    ffi, out = cffi.FFI(), np.empty(9)
    ffi.cdef(capi.CDEF)
    api, rng = ffi.cast("fm_api *", capi.ADDRESS), ffi.new("fm_rng **")
    assert (api.version, api.rng_new(3, rng)) == (capi.FM_API_VERSION, 0)
    assert api.normals(rng[0], ffi.from_buffer("double[]", out), 9) == api.release(rng[0]) == 0
    np.testing.assert_array_equal(out, Normal().sample(9, rng=3))


def test_the_cython_declarations_cover_the_header():
    declared = (Path(fm.__file__).parent / "capi.pxd").read_text()
    names = {name for name in capi.__all__ if name.lower().startswith("fm_")}
    assert len(names) > 30
    assert names <= set(re.findall(r"\w+", declared))
