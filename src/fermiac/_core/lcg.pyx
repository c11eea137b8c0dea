"""The linear congruential generator, for teaching. No sampler draws from it."""

import numpy as np

from libc.stdint cimport uint64_t

from fermiac._core.memory cimport data_of
from fermiac._core.platform cimport multiply_add_modulo
from fermiac._core.pool cimport Team


def advance(uint64_t a, uint64_t c, uint64_t top, uint64_t state, Py_ssize_t count, Team team):
    """The next states of x -> (a x + c) mod (top + 1); a, c and the state are at most `top`."""
    result = np.empty(count, np.uint64)
    cdef uint64_t* out = <uint64_t*>data_of(result, "u")
    cdef Py_ssize_t i
    with nogil:
        for i in range(count):
            if top & (top + 1) == 0:
                state = (a * state + c) & top
            elif top >> 32 == 0:
                state = (a * state + c) % (top + 1)
            else:
                state = multiply_add_modulo(a, state, c, top + 1)
            out[i] = state
            if i % 65536 == 0:
                team.poll()
    return result
