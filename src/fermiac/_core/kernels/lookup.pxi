# out[i] = table[index[i]], for a table that all lanes share. The tape rules out a bad index; here
# it is only made safe, and gives the first entry.

cdef inline vec within(vec index, Py_ssize_t last) noexcept nogil:
    return select(at_most(index, splat(<double>last)), larger(index, splat(0.0)), splat(0.0))


cdef inline void choose(
    double* out, const double* index, const double* table, int size, Py_ssize_t count
) noexcept nogil:
    cdef vec[4] entries
    cdef vec position, chosen
    cdef Py_ssize_t i
    cdef int k
    for k in range(size):
        entries[k] = splat(table[k])
    for i from 0 <= i < count by WIDTH:
        position, chosen = load(index + i), entries[0]
        for k in range(1, size):
            chosen = select(equal(position, splat(<double>k)), entries[k], chosen)
        store(out + i, chosen)


cdef void look_up(
    double* out, const double* index, const double* table, Py_ssize_t size, Py_ssize_t count
) noexcept nogil:
    cdef Py_ssize_t i, k
    cdef uint64_t[BLOCK] positions
    if size == 2:
        choose(out, index, table, 2, count)
    elif size == 3:
        choose(out, index, table, 3, count)
    elif size == 4:
        choose(out, index, table, 4, count)
    else:
        for k from 0 <= k < count by BLOCK:
            for i from 0 <= i < min(count - k, <Py_ssize_t>BLOCK) by WIDTH:
                store(
                    positions + i,
                    from_bits(as_bits(within(load(index + k + i), size - 1) + WHOLE) - WHOLE_BITS),
                )
            for i in range(min(count - k, <Py_ssize_t>BLOCK)):
                out[k + i] = table[positions[i]]
