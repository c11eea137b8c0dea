import copy

import numpy as np
import pytest
from bad_input import Call, assert_covers, assert_handles_bad_input

import fermiac as fm
from fermiac import capi
from fermiac.distributions import Normal


@capi.Callback
def zeros(n, points, n_in, out, n_out, rng, user_data):
    for k in range(n * n_out):
        out[k] = 0.0
    return n


def filter_handle(y, input):
    tracker = fm.ParticleFilter(fm.models.StochasticVolatility(), 4, rng=0)
    return capi.Handle(tracker, y=y, input=input)


CALLS = {
    "compiled": Call(fm.compiled, callback=zeros, shape=(2, 1)),
    "vectorized": Call(fm.vectorized, function=np.sin),
    "capi.Handle": Call(capi.Handle, owner=np.random.default_rng(0)),
    "capi.Handle of a filter": Call(filter_handle, y=0.0, input=[1.0, 2.0]),
    "capi.RejectionSampler": Call(
        capi.RejectionSampler, log_density=Normal().logpdf, proposal=Normal(0, 2), log_bound=1.0
    ),
    "capi.check": Call(capi.check, status=0),
}


@pytest.mark.parametrize("name", CALLS)
def test_bad_input(name):
    assert_handles_bad_input(CALLS[name])


def test_user_data_may_be_an_address_of_numpys_type():
    @capi.Callback
    def address(n, points, n_in, out, n_out, rng, user_data):
        out[0] = user_data
        return n

    data = np.zeros(1)
    assert fm.compiled(address, user_data=np.intp(data.ctypes.data))() == data.ctypes.data
    with pytest.raises(TypeError, match="user_data"):
        fm.compiled(address, user_data=data[0])


def test_a_handle_cannot_be_copied():
    with pytest.raises(TypeError, match="cannot be copied"):
        copy.copy(capi.Handle(np.random.default_rng(0)))


def test_every_callable_has_a_call():
    assert_covers(CALLS, "capi", "capi_objects", "trace")
