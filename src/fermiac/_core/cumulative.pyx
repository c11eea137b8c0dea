"""Inversion of prefix sums, with Chen and Asau's guide table to start each search.

There are at least as many guides as indices, so a search takes under two steps on average.
"""

import numpy as np

from fermiac._core.kernels.interface cimport CACHED_BITS
from fermiac._core.memory cimport data_of
from fermiac._core.platform cimport prefetch
from fermiac._core.table cimport apportion


cdef int make_sums(PrefixSums* sums, Arena arena, Py_ssize_t capacity) except -1:
    # While the guides fit in the cache, spare ones make the search's branch predictable.
    cdef int bits = int(capacity - 1).bit_length()
    bits = max(bits, min(bits + 5, 13))
    sums.shift = 63 - bits
    sums.bounds = <uint64_t*>arena.allocate(capacity + 1, sizeof(uint64_t))
    sums.guide = <uint32_t*>arena.allocate((1LL << bits) + 1, sizeof(uint32_t))
    return 0


cdef void accumulate(PrefixSums* sums, const double* weights, Py_ssize_t count) noexcept nogil:
    """Tabulate valid weights, no more of them than the capacity."""
    cdef uint64_t* bounds = sums.bounds
    cdef uint32_t* guide = sums.guide
    cdef Py_ssize_t i, n_guides = 1LL << (63 - sums.shift)
    cdef uint64_t round_up = (1ULL << sums.shift) - 1, reached = 0
    cdef uint32_t latest = 0
    cdef int shift = sums.shift
    apportion(bounds + 1, weights, count)
    for i in range(n_guides):
        guide[i] = 0
    # Each index marks the first guide at or after its start, and the marks are then spread.
    for i in range(count):
        guide[(reached + round_up) >> shift] = i
        reached += bounds[i + 1]
        bounds[i + 1] = reached
    for i in range(n_guides):
        latest = max(latest, guide[i])
        guide[i] = latest


cdef void find_owners(
    uint64_t* owners, const uint64_t* words, const PrefixSums* sums, Py_ssize_t count
) noexcept nogil:
    """The index that owns the top 63 bits of each word. `owners` may be `words`."""
    cdef const uint32_t* guide = sums.guide
    cdef const uint64_t* ends = sums.bounds + 1
    cdef int shift = sums.shift
    cdef uint64_t point, index
    cdef Py_ssize_t i
    if 63 - shift > CACHED_BITS:
        for i in range(count):
            prefetch(guide + (words[i] >> 1 >> shift))
        for i in range(count):
            prefetch(ends + guide[words[i] >> 1 >> shift])
    for i in range(count):
        point = words[i] >> 1
        index = guide[point >> shift]
        # One step is common, and as a branch would be mispredicted.
        index += ends[index] <= point
        while ends[index] <= point:
            index += 1
        owners[i] = index


cdef class Cumulative(Table):
    """Draws indices in proportion to valid weights; a larger word never gives a smaller one."""

    def __init__(self, weights):
        self.whole, self.count = True, len(weights)
        make_sums(&self.sums, self.arena, self.count)
        cdef const double* values = <double*>data_of(weights, "f")
        with nogil:
            accumulate(&self.sums, values, self.count)

    cdef void transform(self, uint64_t* words, Py_ssize_t count) noexcept nogil:
        find_owners(words, words, &self.sums, count)

    def shares(self):
        """How many of the 2^63 values give each index."""
        result = np.empty(self.count, np.uint64)
        cdef uint64_t* shares = <uint64_t*>data_of(result, "u")
        cdef Py_ssize_t i
        for i in range(self.count):
            shares[i] = self.sums.bounds[i + 1] - self.sums.bounds[i]
        return result
