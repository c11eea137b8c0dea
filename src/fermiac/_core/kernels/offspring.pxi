# The inner loop of systematic resampling, with no branch that depends on a weight.

cdef void fill_from_grid(
    Py_ssize_t* ancestors, Py_ssize_t end, const double* weights, Py_ssize_t particle,
    Py_ssize_t last, int64_t position, double factor, int fraction_bits,
) noexcept nogil:
    """Write the offspring of a block's particles, from `particle` to `last`, below slot `end`.

    Each particle advances the fixed-point `position` by its weight times `factor`. It is marked
    at its first slot, where the next overwrites it if it has no offspring, and then spread. A mark
    takes two bytes, and they wait at the far end of the slots that they will fill.
    """
    cdef int64_t[BLOCK] strides
    cdef int64_t[WIDTH] totals
    cdef Py_ssize_t i, k, count = last - particle + 1, whole = count - count % WIDTH
    cdef Py_ssize_t first = position >> fraction_bits, n_slots = end - first
    cdef char* marks = <char*>(ancestors + end) - 2 * n_slots
    cdef bits own, total = as_bits(splat(0.0))
    position -= <int64_t>first << fraction_bits
    cdef int64_t reached = position
    for i from 0 <= i < whole by WIDTH:
        own = as_bits(load(weights + particle + i) * factor + WHOLE) - WHOLE_BITS
        store(strides + i, from_bits(own))
        total = total + own
    for i in range(whole, count):
        strides[i] = <int64_t>(weights[particle + i] * factor + 0.5)
        reached += strides[i]
    store(totals, from_bits(total))
    for i in range(WIDTH):
        reached += totals[i]
    while (reached - strides[count - 1]) >> fraction_bits >= n_slots:
        count -= 1
        reached -= strides[count]
    memset(marks, 0, 2 * n_slots)
    for i in range(0, count - count % 8, 8):
        for k in range(8):
            put_mark(marks, position >> fraction_bits, i + k)
            position += strides[i + k]
    for i in range(count - count % 8, count):
        put_mark(marks, position >> fraction_bits, i)
        position += strides[i]
    spread_marks(ancestors + first, marks, n_slots, particle)
