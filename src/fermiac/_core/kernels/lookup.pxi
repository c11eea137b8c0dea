# Reading tables that all lanes share. The tape rules out a bad index; here it is only made safe,
# and gives the first entry.

cdef void look_up(
    double* out, const double* index, const double* table, Py_ssize_t size, Py_ssize_t count
) noexcept nogil:
    """out[i] = table[index[i]]."""
    cdef uint64_t[BLOCK] positions
    cdef vec position, zero = splat(0.0)
    cdef Py_ssize_t i, start, lanes
    for start from 0 <= start < count by BLOCK:
        lanes = min(count - start, <Py_ssize_t>BLOCK)
        for i from 0 <= i < lanes by WIDTH:
            position = load(index + start + i)
            position = select(at_most(position, splat(size - 1.0)), larger(position, zero), zero)
            store(positions + i, from_bits(as_bits(position + WHOLE) - WHOLE_BITS))
        for i in range(lanes):
            out[start + i] = table[positions[i]]


cdef inline void choose_among(int size, const Sheets* call) noexcept nogil:
    cdef mask[4][PAD] chosen
    cdef vec[4] entries
    cdef vec value
    cdef Sheet out = call.out
    cdef const double* table = call.args[0].start
    cdef Py_ssize_t lane, row
    cdef int j, k
    for lane from 0 <= lane < call.count by PAD:
        for k in range(1, size):
            for j in range(PAD // WIDTH):
                chosen[k][j] = equal(load(call.args[1].start + lane + j * WIDTH), splat(<double>k))
        for row in range(out.rows):
            for k in range(size):
                entries[k] = splat(table[row * size + k])
            for j in range(PAD // WIDTH):
                value = entries[0]
                for k in range(1, size):
                    value = select(chosen[k][j], entries[k], value)
                store(out.start + row * out.stride + lane + j * WIDTH, value)


cdef void choose(const Sheets* call) noexcept nogil:
    """out[row, i] = table[row, index[i]]."""
    cdef Py_ssize_t row, size = call.args[0].rows // call.out.rows
    if size == 2:
        choose_among(2, call)
    elif size == 3:
        choose_among(3, call)
    elif size == 4:
        choose_among(4, call)
    else:
        for row in range(call.out.rows):
            look_up(
                call.out.start + row * call.out.stride, call.args[1].start,
                call.args[0].start + row * size, size, call.count,
            )
