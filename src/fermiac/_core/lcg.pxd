from libc.stdint cimport uint64_t


cdef uint64_t fill_states(
    uint64_t* out, Py_ssize_t count, uint64_t a, uint64_t c, uint64_t top, uint64_t state
) noexcept nogil
