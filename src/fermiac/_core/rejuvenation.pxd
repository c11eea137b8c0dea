from fermiac._core.memory cimport Arena
from fermiac._core.passage cimport Passage
from fermiac._core.plan cimport Plan, Rows
from fermiac._core.pool cimport Job, Team


cdef class Rejuvenation(Job):
    cdef Arena arena
    cdef Py_ssize_t n_moves, batch
    # Filled by the filter: each particle's log-weight for this step, and the resampling's picks.
    cdef double* increments
    cdef Py_ssize_t* picks
    cdef double* unmoved
    cdef Py_ssize_t* first_parents
    cdef Py_ssize_t* accepted
    cdef double* workspace
    # The pass in progress.
    cdef const Passage* passage
    cdef void* plan
    cdef const Py_ssize_t* parents
    cdef bint walking, resampled
    cdef Py_ssize_t span

    cdef double run(
        self, Plan plan, Passage* passage, Py_ssize_t* ancestors, Team team
    ) except -1 nogil
    cdef bint inspect(
        self, Py_ssize_t start, Py_ssize_t count, Rows proposed, double* scores
    ) noexcept nogil
