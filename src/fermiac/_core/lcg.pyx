"""The linear congruential generator, for teaching. No sampler draws from it."""

import numpy as np

from fermiac._core.memory cimport data_of
from fermiac._core.platform cimport multiply_add_modulo
from fermiac._core.pool cimport Team


cdef uint64_t fill_states(
    uint64_t* out, Py_ssize_t count, uint64_t a, uint64_t c, uint64_t top, uint64_t state
) noexcept nogil:
    """Iterate x -> (a x + c) mod (top + 1), where a, c and the state are at most `top`."""
    cdef Py_ssize_t i
    for i in range(count):
        if top & (top + 1) == 0:
            state = (a * state + c) & top
        elif top >> 32 == 0:
            state = (a * state + c) % (top + 1)
        else:
            state = multiply_add_modulo(a, state, c, top + 1)
        out[i] = state
    return state


def advance(uint64_t a, uint64_t c, uint64_t top, uint64_t state, Py_ssize_t count, Team team):
    """The next states, in a new array."""
    result = np.empty(count, np.uint64)
    cdef uint64_t* out = <uint64_t*>data_of(result, "u")
    cdef Py_ssize_t start, stride = 2**16
    with nogil:
        for start from 0 <= start < count by stride:
            state = fill_states(out + start, min(stride, count - start), a, c, top, state)
            team.poll()
    return result
