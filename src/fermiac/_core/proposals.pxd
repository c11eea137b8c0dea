from fermiac._core.kernels.interface cimport Stream
from fermiac._core.machine cimport Machine
from fermiac._core.memory cimport Arena
from fermiac._core.pool cimport Job, Team
from fermiac._core.streams cimport Key


cdef class Proposer(Job):
    cdef Arena arena
    cdef Team team
    cdef Machine proposal, function
    cdef Key key
    cdef readonly Py_ssize_t span, limit
    cdef Py_ssize_t rows, n_columns, first_block
    cdef double* buffers
    # Each worker's earliest faulty block, and the point and values that were at fault.
    cdef Py_ssize_t* faulty_blocks
    cdef double* faults

    cdef void restart(self, Key key, Py_ssize_t limit) noexcept nogil
    cdef bint calls_python(self) noexcept nogil
    cdef Py_ssize_t block_size(self, Py_ssize_t index) noexcept nogil
    cdef double* propose(self, Py_ssize_t index, int worker, Stream* stream) except NULL nogil
    cdef void blame(self, Py_ssize_t index, int worker, Py_ssize_t lane) noexcept nogil
    cdef Py_ssize_t first_fault(self) noexcept nogil
    cdef int run_blocks(self, Py_ssize_t first, Py_ssize_t count) except -1 nogil
