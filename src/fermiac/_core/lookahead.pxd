from fermiac._core.kernels.interface cimport Kernel
from fermiac._core.memory cimport Arena
from fermiac._core.passage cimport Passage
from fermiac._core.plan cimport Plan
from fermiac._core.pool cimport Job, Team
from fermiac._core.weights cimport Weights


cdef class Lookahead(Job):
    cdef Arena arena
    cdef Kernel log_add
    cdef Weights weights
    cdef double* scores
    cdef Py_ssize_t batch
    # The pass in progress.
    cdef const Passage* passage
    cdef void* plan
    cdef Py_ssize_t span
    cdef bint mixing
    cdef double shift, floor

    cdef int weigh(self, Plan plan, const Passage* passage, Team team) except -1 nogil
    cdef bint weigh_scores(self, Py_ssize_t block) noexcept nogil
    cdef void mix(self, Py_ssize_t start, Py_ssize_t count) noexcept nogil
    cdef void inspect(self, Py_ssize_t block) noexcept nogil
