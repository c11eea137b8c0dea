from fermiac._core.kernels.interface cimport Stream, Sums, Upcoming
from fermiac._core.memory cimport Arena
from fermiac._core.pool cimport Job, Team
from fermiac._core.resampling cimport Resampler
from fermiac._core.schedule cimport Schedule
from fermiac._core.streams cimport Key
from fermiac._core.weights cimport Weights


cdef enum Fault:
    NONE
    BAD_STATE
    BAD_WEIGHT


cdef struct Finding:
    Fault fault
    Py_ssize_t particle


cdef class ForwardFilter(Job):
    cdef readonly object particles, log_weights, ancestors, mean, var, ess, resampled
    cdef readonly object increments, spans
    # The steps done, and their log-likelihood as a sum and its rounding error.
    cdef readonly Py_ssize_t step
    cdef double total, compensation
    cdef object last_weights
    cdef Arena arena
    cdef Schedule initial, transition, observation, partial
    cdef Team team
    cdef Resampler resampler
    cdef Key key
    cdef Py_ssize_t capacity, count, stride, rows, kept, batch, n_entries
    cdef double threshold
    cdef bint history
    cdef Py_ssize_t* observed
    cdef double* all_particles
    cdef double* all_log_weights
    cdef Py_ssize_t* all_ancestors
    cdef double* means
    cdef double* variances
    cdef double* sizes
    cdef double* gains
    cdef Py_ssize_t* flags
    cdef Py_ssize_t* all_spans
    cdef Weights weights
    cdef Sums* partial_moments
    cdef Finding* findings
    cdef double* workspace
    # The step in progress. The scorer is NULL if nothing is observed.
    cdef Py_ssize_t slot, span
    cdef void* mover
    cdef void* scorer
    cdef const double* old_particles
    cdef double* new_particles
    cdef double* old_log_weights
    cdef double* new_log_weights
    cdef Py_ssize_t* parents
    cdef double offset

    cdef int advance(self) except -1 nogil
    cdef int choose_machines(self) except -1 nogil
    cdef void choose_buffers(self) noexcept nogil
    cdef void write_weights(self, double* out) noexcept nogil
    cdef int move(
        self, int worker, Py_ssize_t start, Py_ssize_t count, double* gathered, Stream* stream
    ) except -1 nogil
    cdef void look_ahead(self, Upcoming* upcoming, Py_ssize_t start) noexcept nogil
    cdef bint weigh(self, Py_ssize_t block, double* increments) noexcept nogil
    cdef void inspect(self, Py_ssize_t block, double* increments) noexcept nogil
    cdef void combine_moments(self) noexcept nogil
