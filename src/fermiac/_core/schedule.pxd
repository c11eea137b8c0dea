from fermiac._core.kernels.interface cimport Stream
from fermiac._core.machine cimport Machine
from fermiac._core.memory cimport Arena


cdef class Schedule:
    cdef Arena arena
    cdef object compile, choices
    cdef list machines
    cdef const double* table
    cdef Py_ssize_t n_steps, width, loaded
    # Whether one machine serves every step.
    cdef public bint settled
    cdef Py_ssize_t* choice
    cdef readonly Machine machine
    cdef const double* row

    cdef int select(self, Py_ssize_t step) except -1 nogil
    cdef int switch(self, Py_ssize_t step) except -1 with gil
    cdef int run(self, int worker, Py_ssize_t count, Stream* stream) except -1 nogil
    cdef bint is_native(self) noexcept nogil


cdef class RowSchedule(Schedule):
    pass
