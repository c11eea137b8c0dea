from fermiac._core.kernels.interface cimport Stream
from fermiac._core.memory cimport Arena
from fermiac._core.pool cimport Job, Team
from fermiac._core.schedule cimport Schedule
from fermiac._core.weights cimport Weights


cdef class Pairs(Job):
    cdef Arena arena
    cdef Schedule density
    cdef Team team
    cdef Py_ssize_t count, stride, batch, span
    # A density draws nothing, but a call into Python is handed a seed all the same.
    cdef Stream idle
    # One for each worker.
    cdef Weights* weights
    cdef double* scores
    cdef double* prepared
    cdef Py_ssize_t prepared_rows
    cdef const double* states
    cdef const double* log_weights

    cdef int prepare(
        self, Py_ssize_t step, const double* states, const double* log_weights
    ) except -1 nogil
    cdef int make_room(self, Py_ssize_t rows) except -1 with gil
    cdef Py_ssize_t weigh(self, int worker, const double* point) except -1 nogil
