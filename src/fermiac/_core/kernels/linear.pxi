# Kernels that relate the entries of a vector, for functions of a single point. A result has
# `count` entries and the last operand `inner`. Matrices are row by row, with no padding, so
# whatever is read past the end of a row is masked or lands past the end of the result.

cdef double[8] LANE_POSITIONS = [0, 1, 2, 3, 4, 5, 6, 7]


cdef inline vec first_lanes(vec x, Py_ssize_t count) noexcept nogil:
    return select(less(load(LANE_POSITIONS), splat(<double>count)), x, splat(0.0))


cdef inline vec term(const double* row, const double* vector, Py_ssize_t i) noexcept nogil:
    return load(row + i) if vector == NULL else load(row + i) * load(vector + i)


cdef inline double dot(const double* row, const double* vector, Py_ssize_t size) noexcept nogil:
    """A NULL vector is all ones."""
    cdef vec[4] sums
    cdef vec total = splat(0.0)
    cdef Py_ssize_t i, j, whole = size - size % (4 * WIDTH)
    if whole:
        for j in range(4):
            sums[j] = total
        for i from 0 <= i < whole by 4 * WIDTH:
            for j in range(4):
                sums[j] = sums[j] + term(row, vector, i + j * WIDTH)
        total = (sums[0] + sums[1]) + (sums[2] + sums[3])
    for i from whole <= i < size by WIDTH:
        total = total + first_lanes(term(row, vector, i), size - i)
    return sum_of_lanes(total)


cdef void sum_kernel(const Call* call) noexcept nogil:
    call.out[0] = dot(call.args[0], NULL, call.inner)


cdef void dots_kernel(const Call* call) noexcept nogil:
    """The product of each row with a vector, in pieces that keep the vector in the cache."""
    cdef Py_ssize_t row, start, size = call.inner
    cdef double part
    for start from 0 <= start < size by 4 * BLOCK:
        for row in range(call.count):
            part = dot(
                call.args[0] + row * size + start, call.args[1] + start,
                min(size - start, <Py_ssize_t>(4 * BLOCK)),
            )
            call.out[row] = call.out[row] + part if start else part


cdef inline void combine_columns(
    const Call* call, Py_ssize_t column, Py_ssize_t first, Py_ssize_t last, int n_vectors
) noexcept nogil:
    """A few columns take their rows two at a time, so that a sum waits half as long."""
    cdef vec[8] sums
    cdef const double* matrix = call.args[0] + column
    cdef const double* weights = call.args[1]
    cdef double* out = call.out + column
    cdef Py_ssize_t row, size = call.count, paired = (last - first) // 2 * (n_vectors <= 4)
    cdef int j
    for j in range(n_vectors):
        sums[j] = load(out + j * WIDTH) if first else splat(0.0)
    for row from first <= row < first + 2 * paired by 2:
        for j in range(n_vectors):
            sums[j] = sums[j] + fma(
                load(matrix + row * size + j * WIDTH), splat(weights[row]),
                load(matrix + (row + 1) * size + j * WIDTH) * weights[row + 1],
            )
    for row in range(first + 2 * paired, last):
        for j in range(n_vectors):
            sums[j] = fma(load(matrix + row * size + j * WIDTH), splat(weights[row]), sums[j])
    for j in range(n_vectors):
        store(out + j * WIDTH, sums[j])


cdef void combine_kernel(const Call* call) noexcept nogil:
    """The sum of the rows, each times its weight. Few long rows are read at once."""
    cdef Py_ssize_t start, stop, column, first, last, size = call.count
    cdef Py_ssize_t group = 4 if size > BLOCK else 64
    for start from 0 <= start < size by 4 * BLOCK:
        stop = min(size, start + 4 * BLOCK)
        for first from 0 <= first < call.inner by group:
            last, column = min(call.inner, first + group), start
            while stop - column > 7 * WIDTH:
                combine_columns(call, column, first, last, 8)
                column += 8 * WIDTH
            while stop - column > 3 * WIDTH:
                combine_columns(call, column, first, last, 4)
                column += 4 * WIDTH
            if stop - column > 2 * WIDTH:
                combine_columns(call, column, first, last, 3)
            elif stop - column > WIDTH:
                combine_columns(call, column, first, last, 2)
            elif column < stop:
                combine_columns(call, column, first, last, 1)


cdef void scatter_kernel(const Call* call) noexcept nogil:
    """Add each value into the place that an index gives, if that is in range."""
    cdef const double* values = call.args[0]
    cdef const double* index = call.args[1]
    cdef double* out = call.out
    cdef double size = call.count
    cdef Py_ssize_t i
    memset(out, 0, call.count * sizeof(double))
    for i in range(call.inner):
        if 0 <= index[i] < size:
            out[<Py_ssize_t>index[i]] += values[i]


cdef void cumsum_kernel(const Call* call) noexcept nogil:
    cdef double total = -0.0
    cdef Py_ssize_t i
    for i in range(call.count):
        total += call.args[0][i]
        call.out[i] = total
