from libc.math cimport INFINITY

from fermiac._core.kernels.interface cimport BLOCK, Upcoming
from fermiac._core.memory cimport Arena


cdef struct BlockSummary:
    double shift  # The block's values are exp(log-weight - shift).
    double total
    double squares
    double factor  # A value times this is a normalised weight.
    double below  # The normalised weight of all earlier blocks.


cdef struct Weights:
    Py_ssize_t count
    Py_ssize_t n_blocks
    double* values
    BlockSummary* blocks
    double log_total
    double ess


cdef inline Py_ssize_t block_size(const Weights* weights, Py_ssize_t block) noexcept nogil:
    return min(<Py_ssize_t>BLOCK, weights.count - block * BLOCK)


cdef inline double sum_of(const double* values, Py_ssize_t count) noexcept nogil:
    cdef double[4] partial = [0, 0, 0, 0]
    cdef Py_ssize_t i, k, whole = count - count % 4
    for i in range(0, whole, 4):
        for k in range(4):
            partial[k] += values[i + k]
    for i in range(whole, count):
        partial[0] += values[i]
    return (partial[0] + partial[1]) + (partial[2] + partial[3])


cdef inline double largest_of(const double* values, Py_ssize_t count, double floor) noexcept nogil:
    """The largest value, or +inf if any is NaN or below the floor."""
    cdef double even = floor, odd = floor
    cdef bint valid = values[count - 1] >= floor
    cdef Py_ssize_t i
    for i in range(0, count - 1, 2):
        even, odd = max(values[i], even), max(values[i + 1], odd)
        valid &= (values[i] >= floor) & (values[i + 1] >= floor)
    return max(values[count - 1], max(even, odd)) if valid else INFINITY


cdef int make_weights(Weights* weights, Arena arena, Py_ssize_t count, double* values) except -1
cdef void weigh_block(
    Weights* weights, Py_ssize_t block, double* log_weights, const double* previous,
    double offset, double* increments, const Upcoming* upcoming=*,
) noexcept nogil
cdef void sum_block(Weights* weights, Py_ssize_t block) noexcept nogil
cdef void combine(Weights* weights) noexcept nogil
cdef void weigh_logs(Weights* weights, const double* log_weights) noexcept nogil
cdef void write_weights(const Weights* weights, double* out) noexcept nogil
cdef Py_ssize_t pick(const Weights* weights, double uniform) noexcept nogil
