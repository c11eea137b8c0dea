from libc.stdint cimport int64_t

from fermiac._core.kernels.interface cimport Stream
from fermiac._core.memory cimport Arena
from fermiac._core.pool cimport Job, Team
from fermiac._core.streams cimport Key
from fermiac._core.weights cimport Weights


cdef enum Scheme:
    MULTINOMIAL
    STRATIFIED
    SYSTEMATIC
    RESIDUAL


cdef class Resampler(Job):
    cdef Arena arena
    cdef Scheme scheme
    cdef Py_ssize_t n_out, n_sure
    cdef double* points
    cdef Weights leftover
    # The draw in progress.
    cdef const Weights* weights
    cdef Py_ssize_t* ancestors
    cdef Py_ssize_t n_points, last_block
    cdef double start, grid_unit
    cdef int fraction_bits

    cdef int draw(
        self, Team team, const Weights* weights, Py_ssize_t* ancestors, Key key, Py_ssize_t step
    ) except -1 nogil
    cdef void copy_sure(self) noexcept nogil
    cdef void place_points(self, Stream* stream) noexcept nogil
    cdef int invert(self, Team team) except -1 nogil
    cdef int64_t grid_position(self, Py_ssize_t block) noexcept nogil
    cdef Py_ssize_t first_slot(self, Py_ssize_t block) noexcept nogil


cdef class Picker(Resampler):
    cdef Team team
    cdef Weights given
    cdef double* rescaled

    cdef bint take(self, const double* values) noexcept nogil
    cdef int pick(self, Py_ssize_t* ancestors, Key key) except -1 nogil
