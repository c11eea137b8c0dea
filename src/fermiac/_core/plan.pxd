from fermiac._core.kernels.interface cimport Stream
from fermiac._core.schedule cimport Schedule


cdef struct Rows:
    # Values indexed (row, lane).
    double* start
    Py_ssize_t stride


cdef class Plan:
    cdef readonly Schedule mover, scorer, lookahead
    cdef readonly Plan walk
    cdef double defence

    cdef int select(self, Py_ssize_t step) except -1 nogil
    cdef bint is_native(self) noexcept nogil
    cdef int propose(
        self, int worker, Rows old, Rows new, double* increments, Py_ssize_t rows, Py_ssize_t count,
        Stream* stream,
    ) except -1 nogil
