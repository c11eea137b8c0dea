from libc.stdint cimport int64_t

from fermiac._core.kernels.dispatch cimport apply_in_place, block_kernels
from fermiac._core.kernels.interface cimport Call, Stream
from fermiac._core.memory cimport Arena
from fermiac._core.pool cimport Team
from fermiac._core.streams cimport fill_uniform


cdef enum:
    STOCK = 64


cdef enum Failure:
    NO_FAILURE
    BAD_VALUE
    BAD_GRADIENT
    OUT_OF_BOUNDS
    IMPOSSIBLE
    RUNAWAY


cdef struct Dice:
    # Random numbers are made in bulk, and used from the end.
    Stream stream
    double uniforms[STOCK]
    double log_uniforms[STOCK]
    int64_t n_uniforms, n_log_uniforms, n_normals
    int64_t iteration


cdef struct Watch:
    int64_t reported
    # The work, in nanoseconds, since the last look at the clock.
    double work


cdef class Chain:
    cdef Arena arena
    cdef readonly dict arrays
    cdef Team team
    cdef int worker
    cdef Dice* dice
    cdef Watch* watch
    cdef double* stock
    cdef Py_ssize_t n_stocked
    cdef readonly bint halted
    cdef Failure failure
    cdef void* culprit
    cdef double* evidence
    cdef object point
    cdef readonly object error

    cdef double* keep(self, str name, Py_ssize_t count) except NULL
    cdef void halt(self) noexcept nogil
    cdef void fail(
        self, Failure failure, void* culprit, const double* point, Py_ssize_t count
    ) noexcept nogil
    cdef void pulse(self) noexcept nogil

    cdef inline double uniform(self) noexcept nogil:
        cdef Dice* dice = self.dice
        if not dice.n_uniforms:
            fill_uniform(&dice.stream, dice.uniforms, STOCK)
            dice.n_uniforms = STOCK
        dice.n_uniforms -= 1
        return dice.uniforms[dice.n_uniforms]

    cdef inline double log_uniform(self) noexcept nogil:
        cdef Dice* dice = self.dice
        if not dice.n_log_uniforms:
            fill_uniform(&dice.stream, dice.log_uniforms, STOCK)
            apply_in_place(block_kernels().log, dice.log_uniforms, STOCK)
            dice.n_log_uniforms = STOCK
        dice.n_log_uniforms -= 1
        return dice.log_uniforms[dice.n_log_uniforms]

    cdef inline Py_ssize_t below(self, Py_ssize_t count) noexcept nogil:
        return min(<Py_ssize_t>(self.uniform() * count), count - 1)

    cdef inline const double* normals(self, Py_ssize_t count) noexcept nogil:
        """They last until the next call."""
        cdef Call call
        if self.dice.n_normals < count:
            call.out, call.count, call.stream = self.stock, self.n_stocked, &self.dice.stream
            block_kernels().normal(&call)
            self.dice.n_normals = self.n_stocked
        self.dice.n_normals -= count
        return self.stock + self.dice.n_normals


cdef class Kernel:
    cdef readonly Chain chain
    cdef readonly Py_ssize_t n_rows, n_statistics

    cdef void place(self, const double* state) noexcept nogil
    cdef void step(self) noexcept nogil
    cdef void record(self, double* state, double* statistics) noexcept nogil
