from libc.stdint cimport int64_t


cdef class Job:
    cdef int task(self, Py_ssize_t index, int worker) except -1 nogil


cdef class Team:
    cdef readonly int workers
    cdef int most
    cdef bint crowded
    cdef double next_poll
    cdef object progress
    cdef readonly int64_t steps_done
    cdef int64_t stopped
    cdef object interruption

    cdef int run(self, Job job, Py_ssize_t n_tasks, bint threads) except -1 nogil
    cdef int share(self, Job job, Py_ssize_t n_tasks, int workers) except -1 nogil
    cdef int poll(self) except -1 nogil
    cdef int raise_interruption(self) except -1 with gil
    cdef bint pulse(self, int worker) noexcept nogil
    cdef void stop(self) noexcept nogil
    cdef void attend(self) noexcept with gil
