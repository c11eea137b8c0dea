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
    LOOKAHEAD
    MUTATE
    ADDITIVE
    CHAIN


# NumPy's published bitgen_t, declared here so that the build needs none of its headers.
cdef struct BitGenerator:
    void* state
    void* other_outputs[3]
    uint64_t (*next_raw)(void* state) noexcept nogil


cdef inline uint64_t absorb(uint64_t state, uint64_t word) noexcept nogil:
    """Output number `word` of the SplitMix64 generator whose seed is `state`."""
    cdef uint64_t z = state + (word + 1) * 0x9E3779B97F4A7C15ULL
    z = (z ^ (z >> 30)) * 0xBF58476D1CE4E5B9ULL
    z = (z ^ (z >> 27)) * 0x94D049BB133111EBULL
    return z ^ (z >> 31)


cdef BitGenerator* bits_of(object bit_generator) except NULL
cdef Key next_key(BitGenerator* source) noexcept nogil
cdef Key key_from(object rng) except *
cdef Key as_key(object words) except *
cdef void open_stream(
    Stream* stream, Key key, Purpose purpose, Py_ssize_t step, Py_ssize_t block
) noexcept nogil
cdef void fill_bits(Stream* stream, uint64_t* out, Py_ssize_t count) noexcept nogil
cdef void fill_uniform(Stream* stream, double* out, Py_ssize_t count) noexcept nogil


cdef class RandomStream:
    cdef Stream stream
