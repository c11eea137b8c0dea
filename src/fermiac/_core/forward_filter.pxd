from fermiac._core.kernels.interface cimport Upcoming
from fermiac._core.lookahead cimport Lookahead
from fermiac._core.memory cimport Arena
from fermiac._core.moments cimport Moments
from fermiac._core.passage cimport Passage
from fermiac._core.pool cimport Job, Team
from fermiac._core.rejuvenation cimport Rejuvenation
from fermiac._core.resampling cimport Resampler
from fermiac._core.weights cimport Weights


cdef enum:
    N_PLANS = 6
    # The next step begins by resampling.
    RESAMPLED = 1
    # This step resampled before its Metropolis moves.
    MOVED = 2


cdef class ForwardFilter(Job):
    cdef readonly object particles, log_weights, ancestors, mean, var, ess, resampled
    cdef readonly object increments, acceptance
    # The steps done, and their log-likelihood as a sum and its rounding error.
    cdef readonly Py_ssize_t step
    cdef double total, compensation
    cdef object last_weights
    cdef Arena arena
    cdef Team team
    cdef void* plans[N_PLANS]
    cdef void** followers
    cdef Resampler resampler
    cdef Moments moments
    cdef Lookahead lookahead
    cdef Rejuvenation rejuvenation
    cdef Py_ssize_t capacity, count, stride, rows, pitch, kept, batch, n_entries, n_followers
    cdef double threshold, log_share
    cdef bint history
    cdef Py_ssize_t* observed
    cdef double* all_particles
    cdef double* all_log_weights
    cdef Py_ssize_t* all_ancestors
    cdef double* means
    cdef double* variances
    cdef double* sizes
    cdef double* gains
    cdef double* rates
    cdef Py_ssize_t* flags
    cdef Weights weights
    cdef double* corrections
    cdef double* workspace
    # The step in progress. A log-weight starts as what is inherited, if any, plus the offset.
    cdef Passage passage
    cdef void* plan
    cdef Py_ssize_t span
    cdef const double* inherited
    cdef double offset

    cdef void* plan_for(self, Py_ssize_t seen) noexcept nogil
    cdef int advance(self) except -1 nogil
    cdef bint has_failed(self) noexcept nogil
    cdef Py_ssize_t flag_for(self, double ess) noexcept nogil
    cdef void begin(self, Py_ssize_t slot) noexcept nogil
    cdef Py_ssize_t* ancestors_now(self) noexcept nogil
    cdef int choose_parents(self) except -1 nogil
    cdef int resample(self, int turn, const Weights* weights, Py_ssize_t* picks) except -1 nogil
    cdef int rejuvenate(self, bint resampling) except -1 nogil
    cdef int move(
        self, Py_ssize_t index, int worker, Py_ssize_t count, double* increments
    ) except -1 nogil
    cdef void list_upcoming(self, Upcoming* upcoming, Py_ssize_t start) noexcept nogil
    cdef bint weigh(self, Py_ssize_t block, double* increments) noexcept nogil
    cdef void inspect(self, Py_ssize_t block, double* increments) noexcept nogil
