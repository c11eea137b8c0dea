from fermiac._core.memory cimport Arena
from fermiac._core.passage cimport Passage
from fermiac._core.pool cimport Job


cdef class Follower(Job):
    cdef Arena arena
    cdef readonly dict carried, by_step
    cdef bint reads_shares

    cdef double* carry(self, str name, shape) except NULL
    cdef Py_ssize_t* carry_indices(self, str name, shape) except NULL
    cdef double* report(self, str name, shape) except NULL
    cdef bint is_native(self) noexcept nogil
    cdef int follow(self, const Passage* passage) except -1 nogil
