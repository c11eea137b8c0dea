from libc.stdint cimport uint64_t

from fermiac._core.kernels.interface cimport Stream
from fermiac._core.memory cimport Arena
from fermiac._core.streams cimport Key


cdef class Table:
    cdef Arena arena
    # Whether the draws are 64-bit integers, or else doubles.
    cdef readonly bint whole

    cdef void transform(self, uint64_t* words, Py_ssize_t count) noexcept nogil
    cdef void draw(self, void* out, Py_ssize_t count, Stream* stream) noexcept nogil
    cdef void fill_span(self, char* out, Py_ssize_t count, Key key, Py_ssize_t span) noexcept nogil
    cdef void fill_alone(self, void* out, Py_ssize_t count, Key key) noexcept nogil


cdef void apportion(uint64_t* shares, const double* weights, Py_ssize_t count) noexcept nogil
