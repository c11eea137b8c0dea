# Poisson and binomial draws, whose parameters may differ in every lane. Small counts are found by
# inversion, for a whole block at once. For a large one, a proposal is repeated for the whole vector
# until every lane has accepted once. A lane with invalid parameters gives NaN.

cdef enum:
    # Counts with a smaller mean are drawn by inversion, and the others by rejection.
    INVERSION_MEAN = 100
    # Such a count exceeds this with probability below 1e-35.
    MAX_COUNT = 256
    # The vectors that climb together, and the counts between two looks at whether they are done.
    CLIMBERS = 4
    RUNGS = 4

cdef double[MAX_COUNT] RECIPROCALS = [1.0 / (k + 1) for k in range(MAX_COUNT)]


cdef struct Ladders:
    # P(0) = exp(start), and P(k + 1) = P(k) (ratio / (k + 1) + slope). The counts replace `starts`.
    double starts[BLOCK]
    double ratios[BLOCK]
    double slopes[BLOCK]


cdef inline bint climb(Ladders* ladders, Py_ssize_t lane, Generator* generator) noexcept nogil:
    """Add up masses until they pass a uniform, unless rounding leaves their sum short of one."""
    cdef vec[CLIMBERS] mass, excess
    cdef bits[CLIMBERS] count
    cdef bits short
    cdef int j, k, first
    for j in range(CLIMBERS):
        mass[j] = load(ladders.starts + lane + j * WIDTH)
        excess[j], count[j] = mass[j] - next_uniform(generator), as_bits(splat(WHOLE))
    for first from 0 <= first < MAX_COUNT by RUNGS:
        short = as_bits(excess[0])
        for j in range(1, CLIMBERS):
            short = short | as_bits(excess[j])
        if not any_negative(from_bits(short)):
            for j in range(CLIMBERS):
                store(ladders.starts + lane + j * WIDTH, from_bits(count[j]) - WHOLE)
            return True
        for k in range(RUNGS):
            for j in range(CLIMBERS):
                count[j] = count[j] + (as_bits(excess[j]) >> 63)
                mass[j] = mass[j] * fma(
                    load(ladders.ratios + lane + j * WIDTH), splat(RECIPROCALS[first + k]),
                    load(ladders.slopes + lane + j * WIDTH),
                )
                excess[j] = excess[j] + mass[j]
    return False


cdef void invert_counts(Ladders* ladders, Py_ssize_t count, Stream* stream) noexcept nogil:
    cdef Generator generator
    cdef Call call
    cdef Py_ssize_t i, group = CLIMBERS * WIDTH, lanes = (count + group - 1) // group * group
    for i in range(count, padded(lanes)):
        ladders.starts[i] = ladders.ratios[i] = ladders.slopes[i] = 0
    call.out, call.args[0], call.count, call.scalars = ladders.starts, ladders.starts, lanes, 0
    exp_kernel(&call)
    borrow(&generator, stream)
    for i from 0 <= i < lanes by CLIMBERS * WIDTH:
        for _ in range(MAX_ROUNDS):
            if climb(ladders, i, &generator):
                break
    give_back(&generator, stream)


cdef inline vec log_poisson_shape(vec k, vec mean) noexcept nogil:
    """log(sqrt(2 pi mean) Poisson(k; mean)), without cancellation for a large mean."""
    cdef vec excess = (k - mean) + 1.0
    return excess - (k + 0.5) * v_log1p(excess / mean) - stirling_tail(k + 1.0, 4)


cdef vec reject_poisson(Generator* generator, mask pending, vec mean) noexcept nogil:
    """Hörmann's transformed rejection with squeeze (PTRS), for a mean of at least 10."""
    cdef vec spread = square_root(mean)
    cdef vec b = 0.931 + 2.53 * spread
    cdef vec a = -0.059 + 0.02483 * b
    cdef vec height = (1.1239 + splat(1.1328) / (b - 3.4)) * spread * 2.5066282746310002
    cdef vec squeeze = 0.9277 - splat(3.6224) / (b - 2.0)
    cdef vec result = splat(libm.NAN)
    cdef vec u, v, edge, k, level
    cdef mask accepted, possible
    for _ in range(MAX_ROUNDS):
        u = next_uniform(generator) - 0.5
        v = next_uniform(generator)
        edge = 0.5 - v_absolute(u)
        k = v_floor((2.0 * a / edge + b) * u + mean + 0.43)
        possible = at_most(splat(0.0), k)
        accepted = at_most(splat(0.07), edge) & at_most(v, squeeze)
        if any_lane(pending & possible & ~accepted):
            level = v_log(v * height / (a / (edge * edge) + b))
            accepted = accepted | at_most(level, log_poisson_shape(k, mean))
        if settle(&result, &pending, accepted & possible, k):
            break
    return result


cdef void fill_poissons(const Call* call, Py_ssize_t start, Py_ssize_t count) noexcept nogil:
    cdef Ladders ladders
    cdef Generator generator
    cdef vec mean, result
    cdef mask small, large
    cdef Py_ssize_t i
    for i from 0 <= i < count by WIDTH:
        mean = argument(call, 0, start + i)
        mean = select(between(mean, 0.0, INVERSION_MEAN), mean, splat(0.0))
        store(ladders.starts + i, -mean)
        store(ladders.ratios + i, mean)
        store(ladders.slopes + i, splat(0.0))
    invert_counts(&ladders, count, call.stream)
    borrow(&generator, call.stream)
    for i from 0 <= i < count by WIDTH:
        mean = argument(call, 0, start + i)
        small = between(mean, 0.0, INVERSION_MEAN)
        large = between(mean, INVERSION_MEAN, DBL_MAX) & ~small
        result = select(small, load(ladders.starts + i), splat(libm.NAN))
        if any_lane(large):
            mean = select(large, mean, splat(INVERSION_MEAN))
            result = select(large, reject_poisson(&generator, large, mean), result)
        store(call.out + start + i, result)
    give_back(&generator, call.stream)


cdef void poisson_kernel(const Call* call) noexcept nogil:
    cdef Py_ssize_t start
    for start from 0 <= start < call.count by BLOCK:
        fill_poissons(call, start, min(<Py_ssize_t>BLOCK, call.count - start))


cdef inline vec log_binomial_shape(vec k, vec n, vec mean) noexcept nogil:
    """log Binomial(k; n, mean / n), less a term that is free of k."""
    return log_poisson_shape(k, mean) + log_poisson_shape(n - k, n - mean)


cdef vec reject_binomial(Generator* generator, mask pending, vec n, vec p) noexcept nogil:
    """Hörmann's transformed rejection with squeeze (BTRS), for p <= 1/2 and n p >= 10."""
    cdef vec mean = n * p
    cdef vec spread = square_root(mean * (1.0 - p))
    cdef vec b = 1.15 + 2.53 * spread
    cdef vec a = -0.0873 + 0.0248 * b + 0.01 * p
    cdef vec height = (2.83 + splat(5.1) / b) * spread
    cdef vec squeeze = 0.92 - splat(4.2) / b
    cdef vec peak = log_binomial_shape(v_floor(mean + p), n, mean)
    cdef vec result = splat(libm.NAN)
    cdef vec u, v, edge, k, level
    cdef mask accepted, possible
    for _ in range(MAX_ROUNDS):
        u = next_uniform(generator) - 0.5
        v = next_uniform(generator)
        edge = 0.5 - v_absolute(u)
        k = v_floor((2.0 * a / edge + b) * u + mean + 0.5)
        possible = at_most(splat(0.0), k) & at_most(k, n)
        accepted = at_most(splat(0.07), edge) & at_most(v, squeeze)
        if any_lane(pending & possible & ~accepted):
            level = v_log(v * height / (a / (edge * edge) + b))
            accepted = accepted | at_most(level, log_binomial_shape(k, n, mean) - peak)
        if settle(&result, &pending, accepted & possible, k):
            break
    return result


cdef inline vec rarer(vec p) noexcept nogil:
    """The chance of the rarer outcome, or 0 if p is invalid."""
    return larger(smaller(p, 1.0 - p), splat(0.0))


cdef inline vec log_of_failure(vec p) noexcept nogil:
    """log(1 - p) for p from 0 to 1/2."""
    cdef vec q = 1.0 - p
    return log_of_normal(q) + log1p_correction(-p, q)


cdef void fill_binomials(const Call* call, Py_ssize_t start, Py_ssize_t count) noexcept nogil:
    cdef Ladders ladders
    cdef Generator generator
    cdef vec n, given, result, p = rarer(splat(call.args[1][0]))
    cdef vec log_failure = log_of_failure(p), slope = p / (p - 1.0)
    cdef mask valid, large
    cdef Py_ssize_t i
    for i from 0 <= i < count by WIDTH:
        if not call.scalars & 2:
            p = rarer(load(call.args[1] + start + i))
            log_failure, slope = log_of_failure(p), p / (p - 1.0)
        n = argument(call, 0, start + i)
        n = select(at_most(n * p, splat(INVERSION_MEAN)) & less(splat(0.0), n), n, splat(0.0))
        store(ladders.starts + i, n * log_failure)
        store(ladders.ratios + i, (-1.0 - n) * slope)
        store(ladders.slopes + i, slope)
    invert_counts(&ladders, count, call.stream)
    borrow(&generator, call.stream)
    for i from 0 <= i < count by WIDTH:
        n, given = argument(call, 0, start + i), argument(call, 1, start + i)
        p, result = smaller(given, 1.0 - given), smaller(n, load(ladders.starts + i))
        valid = at_most(splat(0.0), p) & between(n, 0.0, DBL_MAX) & equal(n, v_rint(n))
        large = valid & less(splat(INVERSION_MEAN), n * p)
        if any_lane(large):
            result = select(large, reject_binomial(
                &generator, large, select(large, n, splat(2 * INVERSION_MEAN)),
                select(large, p, splat(0.5)),
            ), result)
        result = select(less(splat(0.5), given), n - result, result)
        store(call.out + start + i, select(valid, result, splat(libm.NAN)))
    give_back(&generator, call.stream)


cdef void binomial_kernel(const Call* call) noexcept nogil:
    cdef Py_ssize_t start
    for start from 0 <= start < call.count by BLOCK:
        fill_binomials(call, start, min(<Py_ssize_t>BLOCK, call.count - start))
