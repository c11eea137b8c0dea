# Draws from tables. The top 63 bits of a random word are its point, so the top bit of a
# difference says which of two points is lower. Counts are multiples of PAD.

cdef void pick_aliases(
    uint64_t* words, const uint64_t* columns, int n_bits, Py_ssize_t count
) noexcept nogil:
    """Replace each word by its column's own index or its alias."""
    cdef uint64_t low = (1ULL << n_bits) - 1
    cdef bits point, column
    cdef Py_ssize_t i
    if n_bits > CACHED_BITS:
        for i in range(count):
            prefetch(columns + (words[i] >> 1 & low))
    for i from 0 <= i < count by WIDTH:
        point = as_bits(load(words + i)) >> 1
        column = gather(columns, point & low)
        point = (point ^ column) & -(((point | low) - column) >> 63)
        store(words + i, from_bits((point ^ column) & low))


cdef void quintics(
    uint64_t* words, const uint64_t* owners, const Quintic* pieces, Py_ssize_t count,
    double low, double high,
) noexcept nogil:
    """Replace each word by its owner's polynomial at its point, kept from low to high."""
    cdef vec[8] fields
    cdef vec upper, lower, value, t
    cdef bits offset
    cdef Py_ssize_t i
    cdef int k
    for i from 0 <= i < count by WIDTH:
        for k from 0 <= k < 8 by WIDTH:
            transpose(fields + k, <const double*>pieces + k, owners + i)
        # Each half of the offset converts exactly, by way of the bits of 2^52 plus it.
        offset = (as_bits(load(words + i)) >> 1) - as_bits(fields[0])
        upper = from_bits((offset >> 32) | WHOLE_BITS) - WHOLE
        lower = from_bits((offset & 0xFFFFFFFFULL) | WHOLE_BITS) - WHOLE
        value, t = fields[7], fma(upper, splat(4294967296.0), lower) * fields[1]
        for k in range(6, 1, -1):
            value = fma(value, t, fields[k])
        store(words + i, smaller(splat(high), larger(splat(low), value)))
