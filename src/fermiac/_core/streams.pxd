from libc.stdint cimport uint64_t

from fermiac._core.kernels.interface cimport Stream


cdef struct Key:
    uint64_t first
    uint64_t second


cdef enum Purpose:
    DIRECT
    MOVE
    RESAMPLE
    BACKWARD


cdef Key key_from(object rng) except *
cdef Key as_key(object words) except *
cdef void open_stream(
    Stream* stream, Key key, Purpose purpose, Py_ssize_t step, Py_ssize_t block
) noexcept nogil
cdef void fill_bits(Stream* stream, uint64_t* out, Py_ssize_t count) noexcept nogil
cdef void fill_uniform(Stream* stream, double* out, Py_ssize_t count) noexcept nogil


cdef class RandomStream:
    cdef Stream stream
