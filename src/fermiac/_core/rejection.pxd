from fermiac._core.kernels.interface cimport Kernel
from fermiac._core.proposals cimport Proposer
from fermiac._core.streams cimport Key


cdef struct Outcome:
    Py_ssize_t n_accepted
    # The sum of the probabilities of acceptance, and the logarithm of the largest.
    double expected
    double closest


cdef class Rejection(Proposer):
    cdef readonly Py_ssize_t n_accepted, n_proposals
    cdef readonly double expected, closest
    cdef readonly bint faulty
    cdef Kernel subtract
    cdef double log_bound, slack
    cdef Py_ssize_t size, most_blocks, least_budget
    cdef double* samples
    # For each block of a round: its outcome, and its accepted lanes and points.
    cdef Outcome* outcomes
    cdef Py_ssize_t* lanes
    cdef double* points

    cdef Py_ssize_t collect(self, double* samples, Py_ssize_t size) except -1 nogil
    cdef Py_ssize_t collect_anew(self, double* samples, Py_ssize_t size, Key key) except -1 nogil
    cdef bint read_blocks(self, Py_ssize_t n_blocks) noexcept nogil
