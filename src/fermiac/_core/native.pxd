from libc.stdint cimport int64_t

from fermiac._core.streams cimport BitGenerator


cdef enum Kind:
    # Unlikely numbers, so that a pointer to something else is seldom taken for a handle.
    RNG = 0x666D0001
    TABLE
    INVERSE_CDF
    REJECTION
    RESAMPLER
    FILTER


cdef struct Handle:
    # What a pointer of the C interface points to. `owner` is a Python object that it keeps
    # alive, or NULL for the generator lent to a callback.
    Kind kind
    void* owner
    void* core
    BitGenerator* bits


ctypedef int64_t (*Callback)(
    int64_t n, const double* points, int64_t n_in, double* out, int64_t n_out, Handle* rng,
    void* user_data,
) noexcept nogil


cdef class Native:
    cdef Callback function
    cdef void* user_data
    cdef object owner
    cdef readonly Py_ssize_t n_out

    cdef bint call(
        self, const double* points, Py_ssize_t n_in, double* out, double* failed,
        Py_ssize_t count, double first_seed, double second_seed,
    ) noexcept nogil
