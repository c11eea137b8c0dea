# Exact samplers whose parameters may differ in every lane. Each repeats its proposal for
# the whole vector until every lane has accepted once. A lane with invalid parameters gives
# NaN, and so would one that spent the budget, though no acceptance rate is below 1/3.

cdef enum:
    MAX_ROUNDS = 1000
    # Counts with a smaller mean are drawn by inversion, and the others by rejection.
    INVERSION_MEAN = 30
    # Such a count exceeds this with probability below 1e-35.
    MAX_COUNT = 128

ctypedef vec (*Sampler)(Generator*, vec, vec) noexcept nogil

cdef double[MAX_COUNT] RECIPROCALS = [1.0 / (k + 1) for k in range(MAX_COUNT)]


cdef inline void map_sampler(Sampler draw, const Call* call, int last) noexcept nogil:
    """Fill the output with draws; `last` is the index of the last parameter."""
    cdef Generator generator
    cdef Py_ssize_t i
    borrow(&generator, call.stream)
    for i from 0 <= i < call.count by WIDTH:
        store(call.out + i, draw(&generator, argument(call, 0, i), argument(call, last, i)))
    give_back(&generator, call.stream)


cdef inline bint settle(vec* result, mask* pending, mask accepted, vec proposal) noexcept nogil:
    """Keep the proposal in pending lanes that accept it; true when none is left."""
    result[0] = select(pending[0] & accepted, proposal, result[0])
    pending[0] = pending[0] & ~accepted
    return not any_lane(pending[0])


cdef inline vec invert_counts(
    Generator* generator, mask pending, vec mass, vec ratio, vec slope
) noexcept nogil:
    """Inversion for P(0) = mass and P(k + 1) = P(k) (ratio - slope k) / (k + 1)."""
    cdef vec result = splat(libm.NAN), zero = splat(0.0)
    cdef vec rest, term, count
    cdef mask further
    cdef int k
    for _ in range(MAX_ROUNDS):
        rest = select(pending, next_uniform(generator), zero)
        term = select(pending, mass, zero)
        count = zero
        for k in range(MAX_COUNT):
            rest = rest - term
            further = less(zero, rest)
            if not any_lane(further):
                break
            count = count + truth(further)
            term = term * (larger(fma(slope, splat(-k), ratio), zero) * RECIPROCALS[k])
        # Rounding can leave the masses' sum just short of the uniform: draw again.
        if settle(&result, &pending, ~further, count):
            break
    return result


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


cdef inline vec draw_poisson(Generator* generator, vec mean, vec _unused) noexcept nogil:
    cdef mask small = between(mean, 0.0, INVERSION_MEAN)
    cdef mask large = between(mean, INVERSION_MEAN, DBL_MAX) & ~small
    cdef vec result = splat(libm.NAN)
    cdef vec rate = select(small, mean, splat(0.0))
    if any_lane(small):
        result = invert_counts(generator, small, v_exp(-rate), rate, splat(0.0))
    if any_lane(large):
        mean = select(large, mean, splat(INVERSION_MEAN))
        result = select(large, reject_poisson(generator, large, mean), result)
    return result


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


cdef inline vec draw_binomial(Generator* generator, vec n, vec p) noexcept nogil:
    cdef mask valid = between(p, 0.0, 1.0) & between(n, 0.0, DBL_MAX) & equal(n, v_rint(n))
    cdef mask mirrored = less(splat(0.5), p)
    p = select(mirrored, 1.0 - p, p)
    cdef mask small = valid & at_most(n * p, splat(INVERSION_MEAN))
    cdef mask large = valid & ~small
    cdef vec result = splat(libm.NAN)
    cdef vec odds, trials
    if any_lane(small):
        odds = p / (1.0 - p)
        trials = select(small, n, splat(0.0))
        result = invert_counts(generator, small, v_exp(trials * v_log1p(-p)), trials * odds, odds)
        result = smaller(n, result)
    if any_lane(large):
        trials = select(large, n, splat(2 * INVERSION_MEAN))
        p = select(large, p, splat(0.5))
        result = select(large, reject_binomial(generator, large, trials, p), result)
    return select(mirrored, n - result, result)


cdef inline vec draw_truncated_normal(Generator* generator, vec low, vec high) noexcept nogil:
    """A standard normal on [low, high], mirrored so that most of the interval is positive.

    An interval that covers [-1/2, 1/2] takes normal proposals. Any other takes Robert's
    exponential proposal, cut off at `high`, which serves far tails and narrow intervals.
    """
    cdef mask pending = less(low, high), mirrored = less(high, -low)
    cdef vec a = select(mirrored, -high, low), b = select(mirrored, -low, high)
    cdef mask central = less(a, splat(-0.5))
    cdef vec start = select(central, splat(0.0), a)
    cdef vec rate = 0.5 * start + 0.5 * v_hypot(start, splat(2.0))
    cdef vec reach = v_expm1(rate * (start - b))
    cdef vec best = smaller(rate, b)
    cdef vec result = splat(libm.NAN)
    cdef vec z, bound
    cdef mask accepted
    for _ in range(MAX_ROUNDS):
        z = smaller(b, start - v_log1p(next_uniform(generator) * reach) / rate)
        bound = 0.5 * (best - z) * ((best - rate) + (z - rate))
        accepted = at_most(log_of_normal(next_uniform(generator)), bound)
        if any_lane(central):
            z = select(central, next_normal(generator), z)
            accepted = (accepted & ~central) | (central & at_most(a, z) & at_most(z, b))
        if settle(&result, &pending, accepted, z):
            break
    return select(mirrored, -result, result)
