"""Code that is compiled against the C interface, and compiled callbacks of every origin."""

import ctypes
import faulthandler
from ctypes import c_double, c_int64, c_void_p

import cffi
import numba
import numpy as np
import pytest
from helpers import Model, assert_mean, assert_uniform
from numba import types
from scipy import LowLevelCallable, special, stats

import fermiac as fm
from fermiac import capi
from fermiac.distributions import Exponential, Normal
from fermiac.sampling import AdaptiveRejection, InverseCDF, expectation, importance_sample

Y = np.cumsum(np.cos(np.arange(30.0) ** 2))
WALK = fm.LinearGaussian(1.0, 1.0, 1.0, 1.0, initial_mean=0.0, initial_cov=1.0)
DOUBLES, COUNT = types.CPointer(types.float64), types.int64
cfunc = numba.cfunc(COUNT(COUNT, DOUBLES, COUNT, DOUBLES, COUNT, types.voidptr, types.voidptr))


@pytest.fixture(scope="module")
def walk(built):
    built("walk")
    return ctypes.PyDLL(built("walk", False))


def test_the_manuals_cython_example(built):
    model, tracking = fm.models.StochasticVolatility(), built("tracking")
    assert (
        tracking.log_likelihood(model, Y, 3) == fm.particle_filter(model, Y, rng=3).log_likelihood
    )
    with pytest.raises(RuntimeError, match="y must be finite"):
        tracking.log_likelihood(model, np.array([0, 1, 2, np.inf]), 3)


def test_the_manuals_c_example(built):
    library, out = ctypes.CDLL(built("quartic", False)), np.empty(1000)
    library.draw.argtypes = [c_void_p, c_int64, c_void_p, c_int64]
    older = c_int64(0)
    assert library.draw(ctypes.addressof(older), 4, out.ctypes.data, 1000) == capi.FM_ERROR_VERSION
    assert library.draw(capi.ADDRESS, 4, out.ctypes.data, 1000) == 0
    np.testing.assert_allclose(out, InverseCDF(lambda x: x - x**4).sample(1000, rng=4), atol=1e-7)


def test_a_filter_in_c_steps_while_the_gil_is_held_elsewhere(walk, rng):
    walk.filter.argtypes = [c_int64, c_void_p, c_int64, c_void_p, c_void_p, c_int64]
    totals, paths, exact = np.empty(8), np.empty((8, 200, 30)), fm.kalman_smoother(WALK, Y)
    faulthandler.dump_traceback_later(120, exit=True, file=2)
    for k, seed in enumerate(rng.integers(2**60, size=8).tolist()):
        pointers = totals[k:].ctypes.data, paths[k].ctypes.data
        assert walk.filter(seed, Y.ctypes.data, 30, *pointers, 200) == 0
    faulthandler.cancel_dump_traceback_later()
    assert_mean(np.exp(totals - exact.log_likelihood), 1)
    assert_mean(paths.mean((1, 2)), exact.mean.mean(), 0.001)


def test_rejection_in_c(walk, rng):
    walk.tail.argtypes, out = [c_int64, c_double, c_void_p, c_int64], np.empty(20_000)
    assert walk.tail(int(rng.integers(2**60)), 0.5, out.ctypes.data, len(out)) == 0
    assert_uniform(stats.truncnorm(0.5, np.inf).cdf(out))


def test_a_compiled_model(walk, rng):
    start, move, score = (capi.Callback((name, walk)) for name in ("start", "move", "score"))
    model = fm.CompiledModel(start, move, score, transition_density=score, observation=move)
    assert fm.explain(model).slow == ()
    one, two = (fm.particle_filter(model, Y, 3000, history=True, workers=k, rng=1) for k in (1, 2))
    assert (two.workers, two.log_likelihood) == (2, one.log_likelihood)
    assert fm.smooth(two, 10).method == "exact"
    states, observations = model.simulate(3000, rng=rng)
    assert_uniform(stats.norm.cdf(np.r_[np.diff(states), observations - states]))
    no_density = fm.particle_filter(fm.CompiledModel(start, move, score), Y, history=True)
    assert fm.smooth(no_density, 10).method == "ancestors"


def in_python(n, x, n_in, out, n_out, rng, data):
    for i in range(n):
        out[i] = 1.5 * np.log(x[i]) - x[i]
    return n


ORIGINS = {
    "numba": lambda built: cfunc(in_python),
    "ctypes": lambda built: capi.Callback(in_python),
    "scipy": lambda built: LowLevelCallable(capi.Callback(in_python)),
    "cffi": lambda built: cffi.FFI().callback(
        "long long (size_t, double *, int64_t, double *, ssize_t, void *, void *)", in_python
    ),
    "capsule": lambda built: built("tracking").__pyx_capi__["gamma"],
    "from_cython": lambda built: LowLevelCallable.from_cython(built("tracking"), "gamma"),
}


@pytest.mark.parametrize("origin", ORIGINS)
def test_a_log_density_of_any_origin(origin, built, rng):
    callback = ORIGINS[origin](built)
    sample = importance_sample(callback, Exponential(2.5), 3000, workers=2, rng=rng)
    expected = stats.gamma(2.5).logpdf(sample.samples) - stats.expon(0, 2.5).logpdf(sample.samples)
    np.testing.assert_allclose(sample.log_weights, expected + special.gammaln(2.5), atol=1e-12)
    if origin in ("numba", "capsule"):
        assert InverseCDF(callback, (0, np.inf)).cdf(2.0) == pytest.approx(special.gammainc(2.5, 2))
        draws = AdaptiveRejection(callback, (0, np.inf)).sample(20_000, rng=rng)
        assert_uniform(stats.gamma(2.5).cdf(draws))


def test_a_wrong_signature_is_refused():
    doubles = ctypes.POINTER(c_double)
    right = [c_int64, c_int64, doubles, c_int64, doubles, c_int64, c_void_p, c_void_p]
    wrong = [(0, None), (0, ctypes.c_int), (1, ctypes.c_int), (2, ctypes.POINTER(ctypes.c_float))]
    for place, kind in [*wrong, (3, c_double), (4, c_void_p)]:
        with pytest.raises(TypeError, match=r"must be int64_t .* but this one is"):
            fm.compiled(ctypes.CFUNCTYPE(*right[:place], kind, *right[place + 1 :])(in_python))
    scalar = numba.cfunc("float64(float64)")(lambda x: x)
    for callback in (scalar, LowLevelCallable(scalar.ctypes)):
        with pytest.raises(TypeError, match=r"but this one is 'double \(double\)'"):
            InverseCDF(callback)
    with pytest.raises(TypeError, match=r"must be a scipy.LowLevelCallable"):
        fm.compiled(in_python)
    with pytest.raises(ValueError, match="null pointer"):
        fm.compiled(capi.Callback())


@pytest.mark.filterwarnings("ignore::pytest.PytestUnraisableExceptionWarning")
def test_a_swallowed_exception_is_a_failure():
    @cfunc
    def fragile(n, x, n_in, out, n_out, rng, data):
        for i in range(n):
            if x[i] > 3.5:
                raise ValueError
            out[i] = 0.0
        return n

    hidden = fm.compiled(fragile)
    for function in (fragile, lambda x: np.where(hidden(x) == 0, 1.0, 2.0)):
        with pytest.raises(ValueError, match=r"reported a failure.* at \[[34]\.\d+\]"):
            expectation(function, Normal(), 10**5, workers=2, rng=0)
    model = Model(observation=lambda x, step: Normal(x + hidden(x)))
    with pytest.raises(fm.ModelError, match=r"observation\(\) is invalid \(.* reported a failure"):
        fm.particle_filter(model, [0.0], 10**5, rng=0)


def test_arguments_shapes_and_user_data():
    def affine(n, x, n_in, out, n_out, rng, data):
        offsets = ctypes.cast(data, ctypes.POINTER(c_double))
        for i, k in np.ndindex(n, n_out):
            out[i * n_out + k] = x[i * n_in + k] * x[i * n_in + n_in - 1] + offsets[k]
        return n

    offsets = np.array([10.0, 20, 30])
    by_scipy = LowLevelCallable(capi.Callback(affine), c_void_p(offsets.ctypes.data))
    array = (c_double * 3)(*offsets)
    given = [
        fm.compiled(capi.Callback(affine), 3, user_data=data)
        for data in (offsets, array, ctypes.byref(array))
    ]
    for f in (*given, fm.compiled(by_scipy, 3)):
        assert f({"a": 1, "b": [2, 3]}, 2.0).tolist() == [12, 24, 36]
        model = Model(lambda: np.ones(3), lambda x, step, f=f: f(x, step.index))
        assert model.simulate(3)[0][2].tolist() == [32, 62, 92]
    with pytest.raises(TypeError, match="user_data must be"):
        fm.compiled(capi.Callback(affine), user_data="text")
