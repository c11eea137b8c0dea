from fermiac._core.kernels.dispatch cimport block_kernels
from fermiac._core.kernels.interface cimport Call
from fermiac._core.memory cimport Arena
from fermiac._core.pool cimport Team


cdef extern from *:
    """
    #define FM_LEAST_PLAIN 1e-110
    """
    # Terms under exp(-300) are dropped, which cannot change a sum of this size.
    const double LEAST_PLAIN "FM_LEAST_PLAIN"


cdef enum:
    # Up to this many states, a plain loop beats the call of a kernel.
    FEW_STATES = 6


cdef inline void advance(
    double* out, const double* weights, const double* matrix, Py_ssize_t count
) noexcept nogil:
    """out = weights @ matrix, with room for a kernel to run past the end."""
    cdef Call call
    cdef Py_ssize_t i, j
    cdef double total
    if count > FEW_STATES:
        call.out, call.count, call.inner = out, count, count
        call.args[0], call.args[1] = matrix, weights
        block_kernels().combine(&call)
        return
    for j in range(count):
        total = weights[0] * matrix[j]
        for i in range(1, count):
            total += weights[i] * matrix[i * count + j]
        out[j] = total


cdef class Forward:
    cdef Arena arena
    cdef Py_ssize_t n_steps, n_states
    cdef const double* log_likelihoods
    cdef const double* transitions
    cdef Py_ssize_t transition_stride
    cdef readonly object probabilities, increments
    cdef readonly Py_ssize_t invalid_row, impossible_row
    cdef double* filtered
    # Only the rows that are marked `in_logs` have their logarithms stored.
    cdef double* log_filtered
    cdef char* in_logs
    cdef double* predicted
    cdef double* log_predicted
    cdef bint predicted_in_logs
    cdef double* joint
    cdef double* following

    cdef inline const double* transition(self, Py_ssize_t time) noexcept nogil:
        """The matrix that leads out of a row."""
        return self.transitions + time * self.transition_stride

    cdef double origins(
        self, double* weights, Py_ssize_t time, Py_ssize_t state, double* log_unit
    ) noexcept nogil
    cdef double careful_step(self, Py_ssize_t time, double offset) noexcept nogil
    cdef int run(self, double* increments, double* scaled, Team team) except -1 nogil
