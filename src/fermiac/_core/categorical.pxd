from fermiac._core.weights cimport sum_of


cdef inline Py_ssize_t invert(const double* row, Py_ssize_t count, double uniform) noexcept nogil:
    """The index whose share of (0, 1) holds `uniform`; never one of zero weight."""
    cdef double part, rest = uniform * sum_of(row, count)
    cdef Py_ssize_t i, index = 0
    while index + 32 < count:
        part = sum_of(row + index, 32)
        if rest < part:
            break
        rest -= part
        index += 32
    for i in range(index, min(index + 32, count) - 1):
        rest -= row[i]
        index += rest >= 0
    # Rounding may have carried the search past the last positive weight.
    while row[index] == 0:
        index -= 1
    return index
