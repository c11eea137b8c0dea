from libc.stdint cimport int64_t

from fermiac._core.forward_filter cimport ForwardFilter


cdef enum Clock:
    # How steps are timed: by their index, by numbers, or by labels that only Python can read.
    UNSET
    INDICES
    NUMBERS
    LABELS


cdef class OnlineFilter(ForwardFilter):
    cdef public Clock clock
    cdef public bint stale
    cdef readonly Py_ssize_t collapses
    cdef double collapse_size
    cdef double largest_gain
    cdef int64_t busy
    cdef double* table
    cdef Py_ssize_t width, n_inputs
    cdef object explain, y_form, input_form

    cdef double last_time(self) noexcept nogil
    cdef bint accepts(self, const double* y, const double* time, const double* given) noexcept nogil
    cdef bint push_without_python(
        self, const double* y, const double* time, const double* given
    ) noexcept nogil
    cdef void read(
        self, double* log_likelihood, double* ess, double* mean, double* var
    ) noexcept nogil
    cdef void read_particles(self, double* particles, double* weights) noexcept nogil
    cdef int push(
        self, const double* y, const double* time, const double* given, bint quiet
    ) except -1 nogil
    cdef int commit(
        self, const double* y, double time, double gap, const double* given, bint quiet
    ) except -1 nogil
    cdef void reweigh(self) noexcept nogil
