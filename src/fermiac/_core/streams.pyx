"""Random streams addressed by (key, purpose, step, block).

The address is hashed to 128 bits, from which SplitMix64 fills one xoshiro256++ state for
each lane. Nothing depends on which thread opens a stream, or when.
"""

import os

import numpy as np

from cpython.pycapsule cimport PyCapsule_GetPointer
from libc.string cimport memcpy

from fermiac._core.kernels.dispatch cimport block_kernels
from fermiac._core.kernels.interface cimport PAD, Call, padded
from fermiac._core.memory cimport data_of


cdef BitGenerator* bits_of(object bit_generator) except NULL:
    return <BitGenerator*>PyCapsule_GetPointer(bit_generator.capsule, "BitGenerator")


cdef Key next_key(BitGenerator* source) noexcept nogil:
    cdef uint64_t[4] halves
    cdef int i
    # Some bit generators fill only the low half of a word.
    for i in range(4):
        halves[i] = source.next_raw(source.state) & 0xFFFFFFFFULL
    return Key(halves[0] << 32 | halves[1], halves[2] << 32 | halves[3])


cdef Key key_from(object rng) except *:
    cdef Key key
    cdef bytes entropy
    if rng is None:
        entropy = os.urandom(sizeof(Key))
        memcpy(&key, <char*>entropy, sizeof(Key))
        return key
    try:
        bit_generator = np.random.default_rng(rng).bit_generator
    except (TypeError, ValueError) as error:
        raise type(error)(f"rng={rng!r} is not a seed or a generator: {error}") from None
    with bit_generator.lock:
        return next_key(bits_of(bit_generator))


def take_key(rng):
    """Take the 128 bits from which all the streams of one call derive."""
    cdef Key key = key_from(rng)
    return key.first, key.second


cdef Key as_key(object words) except *:
    return Key(words[0], words[1])


cdef void open_stream(
    Stream* stream, Key key, Purpose purpose, Py_ssize_t step, Py_ssize_t block
) noexcept nogil:
    block_kernels().seed(
        stream,
        absorb(absorb(absorb(key.first, purpose), step), block),
        absorb(absorb(absorb(key.second, block), step), purpose),
    )


cdef void fill_bits(Stream* stream, uint64_t* out, Py_ssize_t count) noexcept nogil:
    """Write the generators' outputs; `out` must have room for a padded count."""
    cdef Call call
    call.out, call.count, call.stream = <double*>out, count, stream
    block_kernels().raw_bits(&call)


cdef void fill_uniform(Stream* stream, double* out, Py_ssize_t count) noexcept nogil:
    """Write uniforms on (0, 1); `out` must have room for a padded count."""
    cdef Call call
    call.out, call.count, call.stream = out, count, stream
    block_kernels().uniform(&call)


cdef class RandomStream:
    """One stream, for draws made from Python."""

    def __init__(self, key):
        open_stream(&self.stream, as_key(key), DIRECT, 0, 0)

    def seed_lanes(self, uint64_t first, uint64_t second):
        """Fill the state from two SplitMix64 generators, with no hashing."""
        block_kernels().seed(&self.stream, first, second)

    @property
    def state(self):
        """The generators' words, indexed (word, lane)."""
        words = np.empty((4, 8), np.uint64)
        memcpy(data_of(words, "u"), &self.stream, sizeof(Stream))
        return words

    @state.setter
    def state(self, words):
        words = np.ascontiguousarray(words, np.uint64).reshape(4, 8)
        memcpy(&self.stream, data_of(words, "u"), sizeof(Stream))

    def raw(self, Py_ssize_t count):
        """The next 64-bit outputs, lane by lane."""
        words = np.empty(padded(count), np.uint64)
        fill_bits(&self.stream, <uint64_t*>data_of(words, "u"), count)
        return words[:count]


def neighbours(key, str part, Py_ssize_t first, Py_ssize_t count):
    """For tests of randomness: the first PAD words of streams whose "step" or "block" counts up."""
    cdef Key words = as_key(key)
    cdef bint by_step = part == "step"
    cdef Stream stream
    cdef Py_ssize_t i
    result = np.empty((count, PAD), np.uint64)
    cdef uint64_t* out = <uint64_t*>data_of(result, "u")
    for i in range(first, first + count):
        open_stream(&stream, words, MOVE, i if by_step else 0, 0 if by_step else i)
        fill_bits(&stream, out + (i - first) * PAD, PAD)
    return result
