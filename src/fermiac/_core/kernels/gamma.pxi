# Marsaglia and Tsang's gamma sampler; below shape 1, Gamma(a) = Gamma(a + 1) U^(1/a).
# At least 95% of its proposals are accepted, so every lane makes one attempt in bulk, and the
# few that fail are packed together for the next. An invalid shape gives NaN.

cdef double[BLOCK] ZEROS


cdef inline vec gamma_centre(vec shape) noexcept nogil:
    cdef vec centre = shape + truth(less(shape, splat(1.0))) - 1.0 / 3
    return select(between(shape, 5e-324, DBL_MAX), centre, splat(libm.NAN))


cdef inline vec gamma_spread(vec centre) noexcept nogil:
    return splat(1.0 / 3) / square_root(centre)


cdef void attempt_gamma(
    double* out, const double* shapes, bint one_shape, Py_ssize_t count, Stream* stream
) noexcept nogil:
    """Write a draw at the raised shape, or -1, in each of at most BLOCK lanes."""
    cdef double[BLOCK] bounds
    cdef vec centre = gamma_centre(splat(shapes[0])), spread = gamma_spread(centre)
    cdef vec z, step, root, cube, bound, series
    cdef Generator generator
    cdef Py_ssize_t i
    cdef Call call
    call.out, call.count, call.stream = out, count, stream
    normal_kernel(&call)
    for i from 0 <= i < count by WIDTH:
        if not one_shape:
            centre = gamma_centre(load(shapes + i))
            spread = gamma_spread(centre)
        z = load(out + i)
        root = larger(splat(0.0), fma(spread, z, splat(1.0)))
        step = root - 1.0
        cube = step * fma(step, step + 3.0, splat(3.0))
        bound = fma(centre, 3.0 * log_of_normal(larger(root, splat(1e-300))) - cube, 0.5 * z * z)
        # At a large shape those terms cancel, and the series of their sum takes over.
        series = fma(step, fma(step, splat(-0.5), splat(0.6)), splat(-0.75))
        series = (centre * (step * step)) * (step * step) * series
        store(bounds + i, select(less(splat(1e6), centre), series, bound))
        store(out + i, centre * root * root * root)
    borrow(&generator, stream)
    for i from 0 <= i < count by WIDTH:
        z = v_exp(load(bounds + i))
        store(out + i, select(less(z, next_uniform(&generator)), splat(-1.0), load(out + i)))
    give_back(&generator, stream)


cdef void fill_gamma(
    double* out, const double* shapes, bint one_shape, Py_ssize_t count, Stream* stream
) noexcept nogil:
    cdef double[BLOCK] retried, their_shapes
    cdef Py_ssize_t[BLOCK] failed
    cdef Py_ssize_t i, n_tried, n_failed
    attempt_gamma(out, shapes, one_shape, count, stream)
    n_failed = find_below(failed, out, ZEROS, count)
    for _ in range(MAX_ROUNDS):
        if not n_failed:
            return
        for i in range(padded(n_failed)):
            their_shapes[i] = shapes[0 if one_shape else failed[min(i, n_failed - 1)]]
        attempt_gamma(retried, their_shapes, one_shape, padded(n_failed), stream)
        n_tried, n_failed = n_failed, 0
        for i in range(n_tried):
            out[failed[i]] = libm.NAN if retried[i] < 0 else retried[i]
            failed[n_failed] = failed[i]
            n_failed += retried[i] < 0


cdef void gamma_kernel(const Call* call) noexcept nogil:
    cdef bint one_shape = call.scalars & 1
    cdef Py_ssize_t i, lanes = padded(call.count)
    cdef Generator generator
    cdef vec shape, factor
    for i from 0 <= i < lanes by BLOCK:
        fill_gamma(
            call.out + i, call.args[0] + (0 if one_shape else i), one_shape,
            min(<Py_ssize_t>BLOCK, lanes - i), call.stream,
        )
    borrow(&generator, call.stream)
    for i from 0 <= i < lanes by WIDTH:
        shape = argument(call, 0, i)
        if any_lane(less(shape, splat(1.0))):
            factor = v_exp(log_of_normal(next_uniform(&generator)) / shape)
            factor = select(less(shape, splat(1.0)), factor, splat(1.0))
            store(call.out + i, load(call.out + i) * factor)
    give_back(&generator, call.stream)
