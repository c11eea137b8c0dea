from libc.stdint cimport uint32_t, uint64_t

from fermiac._core.memory cimport Arena
from fermiac._core.table cimport Table


cdef struct PrefixSums:
    # Index i owns the points from bounds[i] up to bounds[i + 1], out of 2^63.
    uint64_t* bounds
    # guide[k] is the owner of the point k << shift.
    uint32_t* guide
    int shift


cdef int make_sums(PrefixSums* sums, Arena arena, Py_ssize_t capacity) except -1
cdef void accumulate(PrefixSums* sums, const double* weights, Py_ssize_t count) noexcept nogil
cdef void find_owners(
    uint64_t* owners, const uint64_t* words, const PrefixSums* sums, Py_ssize_t count
) noexcept nogil


cdef class Cumulative(Table):
    cdef PrefixSums sums
    cdef Py_ssize_t count
