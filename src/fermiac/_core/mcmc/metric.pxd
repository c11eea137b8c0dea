from libc.stdint cimport int64_t

from fermiac._core.mcmc.chain cimport Chain


cdef struct Window:
    # The present one follows step `start`, and has `count` positions so far.
    int64_t start, count
    double length, first_value


cdef enum Lesson:
    NOTHING
    # The shape has changed, but not the size.
    TURNED
    REPLACED


cdef class Metric:
    cdef Chain chain
    cdef Py_ssize_t size, stop
    cdef bint dense
    cdef double growth, caution, steepest
    cdef Window* window
    cdef object array
    cdef double* axes
    cdef double* origin
    cdef double* mean
    cdef double* scatter
    cdef double* gap

    cdef void spread(self, const double* white, double* out) noexcept nogil
    cdef void project(self, const double* gradient, double* out) noexcept nogil
    cdef Lesson learn(
        self, const double* position, double value, double beta, Py_ssize_t age
    ) noexcept nogil
    cdef void add(self, const double* position) noexcept nogil
    cdef bint estimate(self, bint climbing) noexcept nogil
    cdef void refresh(self) noexcept nogil
