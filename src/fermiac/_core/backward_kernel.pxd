from fermiac._core.cumulative cimport PrefixSums
from fermiac._core.kernels.interface cimport Stream
from fermiac._core.memory cimport Arena
from fermiac._core.plan cimport Rows
from fermiac._core.schedule cimport Schedule
from fermiac._core.weights cimport Weights


cdef struct Chains:
    # One Markov chain on the earlier particles for each of `count` later states.
    int worker
    Py_ssize_t count
    Rows later
    Py_ssize_t* chosen
    # The earlier particle that gave an invalid density, plus 2; else left as it was.
    Py_ssize_t* culprits
    Stream stream


cdef class BackwardKernel:
    cdef Arena arena
    cdef Schedule density
    cdef Py_ssize_t rows, stride, batch, span
    cdef Weights weights
    cdef PrefixSums sums
    cdef double* workspace
    cdef Py_ssize_t* proposals
    cdef const double* states

    cdef void tabulate(self, const double* states, const double* log_weights) noexcept nogil
    cdef int select(self, Py_ssize_t step) except -1 nogil
    cdef void propose(self, Py_ssize_t* out, Py_ssize_t count, Stream* stream) noexcept nogil
    cdef double* levels(self, int worker) noexcept nogil
    cdef double* gathered(self, int worker) noexcept nogil
    cdef int score(self, Chains* chains, const Py_ssize_t* particles, double* out) except -1 nogil
    cdef int start(self, Chains* chains) except -1 nogil
    cdef int move(self, Chains* chains) except -1 nogil
