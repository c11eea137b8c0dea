from fermiac._core.kernels.dispatch cimport block_kernels
from fermiac._core.kernels.interface cimport Call, Stretch
from fermiac._core.memory cimport Arena
from fermiac._core.pool cimport Team


cdef extern from *:
    """
    #define FM_LEAST_PLAIN 1e-110
    """
    # Terms under exp(-300) are dropped, which cannot change a sum of this size.
    const double LEAST_PLAIN "FM_LEAST_PLAIN"


cdef inline void advance(
    double* out, const double* weights, const double* matrix, Py_ssize_t count
) noexcept nogil:
    """out = weights @ matrix, with room for a kernel to run past the end."""
    cdef Call call
    call.out, call.count, call.inner = out, count, count
    call.args[0], call.args[1] = matrix, weights
    block_kernels().combine(&call)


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
    cdef Stretch rows
    cdef double* log_predicted
    cdef bint predicted_in_logs

    cdef inline const double* transition(self, Py_ssize_t time) noexcept nogil:
        """The matrix that leads out of a row."""
        return self.transitions + time * self.transition_stride

    cdef double origins(
        self, double* weights, Py_ssize_t time, Py_ssize_t state, double* log_unit
    ) noexcept nogil
    cdef double careful_step(self, Py_ssize_t time, double offset) except? -1 nogil
    cdef int make_room_for_logs(self) except -1 with gil
    cdef bint weigh(self, Py_ssize_t start, Py_ssize_t n_rows) noexcept nogil
    cdef bint take_steps(self, Py_ssize_t start, Py_ssize_t n_rows) except -1 nogil
