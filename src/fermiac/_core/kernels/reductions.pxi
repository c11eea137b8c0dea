# Passes over a block of weights or values. Counts are multiples of PAD, and two running
# vectors hide the latency of addition.

cdef inline double sum_of_lanes(vec x) noexcept nogil:
    """By pairs, whose sums go after the lanes and are paired in turn."""
    cdef double[2 * WIDTH] lanes
    cdef int i
    store(lanes, x)
    for i in range(WIDTH - 1):
        lanes[WIDTH + i] = lanes[2 * i] + lanes[2 * i + 1]
    return lanes[2 * WIDTH - 2]


cdef inline double largest_lane(vec x) noexcept nogil:
    cdef double[8] lanes
    cdef int i
    store(lanes, x)
    for i in range(1, WIDTH):
        lanes[0] = max(lanes[0], lanes[i])
    return lanes[0]


cdef inline vec updated(
    double* out, const double* previous, vec offset, const double* increments, Py_ssize_t i
) noexcept nogil:
    cdef vec result = offset
    if previous != NULL:
        result = load(previous + i) + offset
    result = result + load(increments + i)
    store(out + i, result)
    return result


cdef double add_and_max(
    double* out, const double* previous, double offset, const double* increments,
    Py_ssize_t count,
) noexcept nogil:
    """Set out = previous + offset + increments (NULL is zero); return its largest number."""
    cdef vec even = splat(-libm.INFINITY), odd = even, shift = splat(offset)
    cdef Py_ssize_t i
    for i from 0 <= i < count by 2 * WIDTH:
        even = larger(updated(out, previous, shift, increments, i), even)
        odd = larger(updated(out, previous, shift, increments, i + WIDTH), odd)
    return largest_lane(larger(even, odd))


cdef Sums exponentiate(
    double* weights, const double* log_weights, double shift, Py_ssize_t count,
    const Upcoming* upcoming,
) noexcept nogil:
    """Set weights = exp(log_weights - shift); return their sum and their sum of squares.

    A weight below exp(-300) becomes zero. It could not change a sum, and its square would
    be subnormal, which some processors take a hundred times longer to compute.
    """
    cdef vec total = splat(0.0), squares = total
    cdef vec[ABREAST] powers
    cdef Py_ssize_t i
    cdef int k, n_upcoming = 0 if upcoming == NULL else upcoming.count
    for i from 0 <= i < count by ABREAST * WIDTH:
        for k in range(0 if i % PAD else n_upcoming):
            prefetch(<const double*>upcoming.rows[k] + i)
            prefetch(<const double*>upcoming.rows[k] + i + 8)
        for k in range(ABREAST):
            powers[k] = load(log_weights + i + k * WIDTH) - shift
        exp_abreast(powers, ABREAST, -300)
        for k in range(ABREAST):
            store(weights + i + k * WIDTH, powers[k])
            total, squares = total + powers[k], fma(powers[k], powers[k], squares)
    return Sums(sum_of_lanes(total), sum_of_lanes(squares))


cdef inline void add_moments(vec weight, vec gap, vec* first, vec* second) noexcept nogil:
    cdef vec weighted = weight * gap
    first[0] = first[0] + weighted
    second[0] = fma(weighted, gap, second[0])


cdef Sums moments(
    const double* weights, const double* values, double centre, Py_ssize_t count
) noexcept nogil:
    """The weighted sums of (values - centre) and of its square."""
    cdef vec first = splat(0.0), second = first, odd_first = first, odd_second = first
    cdef Py_ssize_t i, j
    for i from 0 <= i < count by 2 * WIDTH:
        j = i + WIDTH
        add_moments(load(weights + i), load(values + i) - centre, &first, &second)
        add_moments(load(weights + j), load(values + j) - centre, &odd_first, &odd_second)
    return Sums(sum_of_lanes(first + odd_first), sum_of_lanes(second + odd_second))


cdef Tally tally(double* values, Py_ssize_t count) noexcept nogil:
    """Summarise any number of values, overwriting their padding.

    The scale keeps the powers in range. The mean is not finite unless every value is.
    """
    cdef vec total = splat(0.0), widest = total, squares = total, cubes = total, fourths = total
    cdef vec gap, square
    cdef double first = values[0]
    cdef Py_ssize_t i, lanes = padded(count)
    cdef Tally result
    for i in range(count, lanes):
        values[i] = first
    for i from 0 <= i < lanes by WIDTH:
        gap = load(values + i) - first
        total, widest = total + gap, larger(widest, v_absolute(gap))
    result.count, result.mean = count, first + sum_of_lanes(total) / count
    result.scale = max(largest_lane(widest), DBL_MIN)
    for i in range(count, lanes):
        values[i] = result.mean
    cdef double inverse = 1 / result.scale
    for i from 0 <= i < lanes by WIDTH:
        gap = (load(values + i) - result.mean) * inverse
        square = gap * gap
        squares = squares + square
        cubes, fourths = fma(square, gap, cubes), fma(square, square, fourths)
    result.sums = [sum_of_lanes(squares), sum_of_lanes(cubes), sum_of_lanes(fourths)]
    return result


cdef Py_ssize_t[8] LANE_NUMBERS = [0, 1, 2, 3, 4, 5, 6, 7]


cdef Py_ssize_t find_below(
    Py_ssize_t* positions, const double* a, const double* b, Py_ssize_t count
) noexcept nogil:
    """List where a < b, in room for `count` positions, and return the length of the list."""
    cdef bits lanes = as_bits(load(LANE_NUMBERS))
    cdef Py_ssize_t i, found = 0
    for i from 0 <= i < count by WIDTH:
        found += compress(positions + found, less(load(a + i), load(b + i)), from_bits(lanes))
        lanes = lanes + <uint64_t>WIDTH
    return found
