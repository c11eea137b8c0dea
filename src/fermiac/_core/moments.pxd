from fermiac._core.kernels.interface cimport Sums
from fermiac._core.memory cimport Arena
from fermiac._core.weights cimport Weights


cdef class Moments:
    cdef Arena arena
    cdef Py_ssize_t rows
    cdef Sums* partial

    cdef bint add(
        self, const Weights* weights, Py_ssize_t block, const double* values, Py_ssize_t stride
    ) noexcept nogil
    cdef void pool(self, const Weights* weights, double* mean, double* var) noexcept nogil
