"""Walker's alias method, in integers.

The columns number a power of two, so the low bits of a draw's 63 pick one without bias and
the others are its height there. A column is one word, with its threshold in the place of the
height and its alias in the place of the column: a draw is one load and one comparison.
"""

import numpy as np

from libc.stdint cimport uint64_t

from fermiac._core.kernels.dispatch cimport block_kernels
from fermiac._core.memory cimport data_of
from fermiac._core.table cimport Table, apportion


cdef void pair_columns(uint64_t* columns, uint64_t* order, int bits) noexcept nogil:
    """Turn shares of 2^63 into columns, topping up each short one from a tall one."""
    cdef uint64_t size = 1ULL << bits, full = 1ULL << (63 - bits)
    cdef uint64_t i, small, large, spare, n_short = 0, tall = size
    # Short columns are listed from the front and tall ones from the back, without a branch.
    for i in range(size):
        order[n_short] = order[tall - 1] = i
        n_short += columns[i] < full
        tall = size - (i + 1 - n_short)
    # The shares add up exactly, so the tall columns last as long as the short ones.
    i = 0
    while tall < size:
        large = order[tall]
        spare = columns[large]
        while spare >= full and i < tall:
            small = order[i]
            spare -= full - columns[small]
            columns[small] = columns[small] << bits | large
            i += 1
        columns[large] = spare
        if spare == full:
            columns[large] = large
            i += 1
        tall += 1


cdef class Alias(Table):
    """Draws indices in proportion to valid weights."""

    cdef const uint64_t* columns
    cdef Py_ssize_t count
    cdef int bits

    def __init__(self, weights):
        self.whole, self.count = True, len(weights)
        self.bits = int(self.count - 1).bit_length()
        cdef uint64_t* columns = <uint64_t*>self.arena.allocate(1LL << self.bits, 8)
        scratch = np.empty(1LL << self.bits, np.uint64)
        cdef uint64_t* order = <uint64_t*>data_of(scratch, "u")
        cdef const double* values = <double*>data_of(weights, "f")
        with nogil:
            apportion(columns, values, self.count)
            pair_columns(columns, order, self.bits)
        self.columns = columns

    cdef void transform(self, uint64_t* words, Py_ssize_t count) noexcept nogil:
        block_kernels().pick_aliases(words, self.columns, self.bits, count)

    def shares(self):
        """How many of the 2^63 values give each index, counted from the finished columns."""
        cdef uint64_t i, own, size = 1ULL << self.bits
        result = np.zeros(size, np.uint64)
        cdef uint64_t* shares = <uint64_t*>data_of(result, "u")
        for i in range(size):
            own = self.columns[i] >> self.bits
            shares[i] += own
            shares[self.columns[i] & (size - 1)] += (1ULL << (63 - self.bits)) - own
        return result[:self.count]
