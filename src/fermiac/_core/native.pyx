"""Calls of a user's compiled function, on any thread."""

import numpy as np

from cpython.pycapsule cimport PyCapsule_GetContext, PyCapsule_GetName, PyCapsule_GetPointer
from libc.math cimport NAN
from libc.stdint cimport uint64_t
from libc.string cimport memcpy

from fermiac._core.memory cimport data_of
from fermiac._core.streams cimport absorb


cdef struct Counter:
    uint64_t[2] seeds
    uint64_t count


cdef uint64_t next_count(void* state) noexcept nogil:
    cdef Counter* counter = <Counter*>state
    counter.count += 1
    return absorb(absorb(counter.seeds[0], counter.count), counter.seeds[1])


def open_capsule(capsule):
    """The address, the name and the context of a capsule."""
    cdef const char* name = PyCapsule_GetName(capsule)
    address = <size_t>PyCapsule_GetPointer(capsule, name)
    return address, name.decode() if name != NULL else "", <size_t>PyCapsule_GetContext(capsule)


cdef class Native:
    """A function with the C interface's callback signature. `owner` keeps it and its data alive."""

    def __init__(self, size_t address, size_t user_data, Py_ssize_t n_out, owner):
        self.function, self.user_data = <Callback>address, <void*>user_data
        self.n_out, self.owner = n_out, owner

    cdef bint call(
        self, const double* points, Py_ssize_t n_in, double* out, double* failed,
        Py_ssize_t count, double first_seed, double second_seed,
    ) noexcept nogil:
        """Fill `out`, and mark where the function failed. Return whether it drew any numbers.

        Success is the count and not zero, since Numba and ctypes return zero for an exception.
        """
        cdef Counter counter
        cdef BitGenerator bits
        cdef Handle rng = Handle(RNG, NULL, NULL, &bits)
        cdef Py_ssize_t i, n_out = self.n_out, first_failure = 0
        memcpy(&counter.seeds[0], &first_seed, 8)
        memcpy(&counter.seeds[1], &second_seed, 8)
        counter.count, bits.state, bits.next_raw = 0, &counter, next_count
        for i in range(count * n_out):
            out[i] = NAN
        for i in range(count):
            failed[i] = 0
        if self.function(count, points, n_in, out, n_out, &rng, self.user_data) != count:
            # Find a point that fails by itself, for the error message. The later ones are lost.
            for i in range(count if count > 1 else 0):
                point, result = points + i * n_in, out + i * n_out
                if self.function(1, point, n_in, result, n_out, &rng, self.user_data) != 1:
                    first_failure = i
                    break
            for i in range(first_failure, count):
                failed[i] = 1
        return counter.count > 0

    def at(self, point, seeds):
        """The results at one point and then whether it failed, and whether it drew any numbers."""
        point, result = np.array(point, np.float64).reshape(-1), np.empty(self.n_out + 1)
        cdef const double* given = <double*>data_of(point, "f")
        cdef double* out = <double*>data_of(result, "f")
        cdef Py_ssize_t n_in = len(point)
        cdef double first = seeds[0], second = seeds[1]
        cdef bint drew
        with nogil:
            drew = self.call(given, n_in, out, out + self.n_out, 1, first, second)
        return result, drew

    def __call__(self, arrays):
        # As a tape's call at one lane: the operands are the point, if any, and two seeds.
        return self.at(arrays[:-1], arrays[-1][:, 0])[0]
