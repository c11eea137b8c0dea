# Normal draws by Marsaglia and Tsang's ziggurat, with the layer and the position from separate
# bits of one word. The curve exp(-z^2 / 2) is covered by layers of equal area. Layer k reaches out
# to EDGES[k], and is wholly under the curve as far as EDGES[k + 1], where 99.6% of draws fall.
# Layer 0 stands for the lowest rectangle and the tail.

cdef extern from *:
    """
    #define FM_TAIL_START 4.038849846109504
    #define FM_LAYER_AREA 0.001226324646353088
    """
    # The pair for which the top layer ends at height 1.
    const double TAIL_START "FM_TAIL_START"
    const double LAYER_AREA "FM_LAYER_AREA"

cdef enum:
    N_LAYERS = 1024
    # The generator runs this many lanes ahead of the table's reads, so that both keep busy.
    LEAD = 2 * PAD

cdef double[N_LAYERS + 1] EDGES


cdef void stack_layers() noexcept:
    cdef double height = libm.exp(-0.5 * TAIL_START * TAIL_START)
    cdef int k
    EDGES[0], EDGES[1], EDGES[<int>N_LAYERS] = LAYER_AREA / height, TAIL_START, 0
    for k in range(2, N_LAYERS):
        height += LAYER_AREA / EDGES[k - 1]
        EDGES[k] = libm.sqrt(-2 * libm.log(height))


stack_layers()


cdef inline void pick_layers(Generator* generator, double* shares, uint64_t* layers) noexcept nogil:
    """A vector of layers, and of shares of their widths from -1 to 1."""
    cdef bits random = next_bits(generator)
    store(layers, from_bits(random & <uint64_t>(N_LAYERS - 1)))
    store(shares, from_bits((random >> 12) | 0x4000000000000000ULL) - 3.0)


cdef inline mask widen(double* shares, const uint64_t* layers) noexcept nogil:
    """Turn shares into points, and tell which of them may be above the curve."""
    cdef vec inner
    cdef vec z = load(shares) * fetch_pairs(EDGES, layers, &inner)
    store(shares, z)
    return at_most(inner, v_absolute(z))


cdef vec draw_tail(Generator* generator, mask pending) noexcept nogil:
    """Marsaglia's exponential proposal for a normal beyond TAIL_START."""
    cdef vec excess, result = splat(libm.NAN)
    cdef mask accepted
    for _ in range(MAX_ROUNDS):
        excess = log_of_normal(next_uniform(generator)) * (-1 / TAIL_START)
        accepted = less(excess * excess, -2.0 * log_of_normal(next_uniform(generator)))
        if settle(&result, &pending, accepted, excess + TAIL_START):
            break
    return result


cdef void mend_normals(
    Generator* generator, double* points, uint64_t* layers, mask pending
) noexcept nogil:
    """Test a vector's doubtful points against the curve, and draw anew any that are above it."""
    cdef vec z, outer, inner, room, result = load(points)
    cdef mask in_tail, doubtful
    for _ in range(MAX_ROUNDS):
        z, outer = load(points), fetch_pairs(EDGES, layers, &inner)
        in_tail = pending & less(splat(TAIL_START), outer)
        if any_lane(in_tail):
            settle(&result, &pending, in_tail, v_copysign(draw_tail(generator, in_tail), z))
        room = (exp_of_moderate(-0.5 * z * z) - exp_of_moderate(-0.5 * outer * outer)) * outer
        settle(&result, &pending, less(next_uniform(generator) * LAYER_AREA, room), z)
        pick_layers(generator, points, layers)
        doubtful = widen(points, layers)
        if settle(&result, &pending, ~doubtful, load(points)):
            break
    store(points, result)


cdef inline vec next_normal(Generator* generator) noexcept nogil:
    cdef double[WIDTH] points
    cdef uint64_t[WIDTH] layers
    pick_layers(generator, points, layers)
    cdef mask doubtful = widen(points, layers)
    if any_lane(doubtful):
        mend_normals(generator, points, layers, doubtful)
    return load(points)


cdef void mend_groups(
    double* out, const uint64_t* layers, const Py_ssize_t* groups, Py_ssize_t n_groups,
    Stream* stream,
) noexcept nogil:
    """Pack the doubtful points of some groups of PAD lanes into vectors, and mend those."""
    cdef Py_ssize_t[BLOCK + WIDTH] places
    cdef double[WIDTH] points
    cdef uint64_t[WIDTH] own_layers
    cdef Py_ssize_t i, lane, place, n_places = 0
    cdef Generator generator
    for i in range(n_groups):
        for lane in range(groups[i], groups[i] + PAD):
            places[n_places] = lane
            n_places += libm.fabs(out[lane]) >= EDGES[layers[lane] + 1]
    borrow(&generator, stream)
    for i from 0 <= i < n_places by WIDTH:
        for lane in range(WIDTH):
            place = places[min(i + lane, n_places - 1)]
            points[lane], own_layers[lane] = out[place], layers[place]
        mend_normals(&generator, points, own_layers, equal(splat(0.0), splat(0.0)))
        for lane in range(WIDTH):
            out[places[min(i + lane, n_places - 1)]] = points[lane]
    give_back(&generator, stream)


cdef void fill_normals(double* out, Py_ssize_t count, Stream* stream) noexcept nogil:
    """At most BLOCK draws, in whole groups of PAD."""
    cdef uint64_t[BLOCK] layers
    cdef Py_ssize_t[BLOCK] groups
    cdef Py_ssize_t i, start, n_groups = 0
    cdef Generator generator
    cdef mask doubtful
    borrow(&generator, stream)
    for i from 0 <= i < min(count, <Py_ssize_t>LEAD) by WIDTH:
        pick_layers(&generator, out + i, layers + i)
    for start from 0 <= start < count by PAD:
        doubtful = differs(splat(0.0), splat(0.0))
        for i from 0 <= i < PAD by WIDTH:
            if start + LEAD < count:
                pick_layers(&generator, out + start + LEAD + i, layers + start + LEAD + i)
            doubtful = doubtful | widen(out + start + i, layers + start + i)
        groups[n_groups] = start
        n_groups += any_lane(doubtful)
    give_back(&generator, stream)
    if n_groups:
        mend_groups(out, layers, groups, n_groups, stream)


cdef void normal_kernel(const Call* call) noexcept nogil:
    cdef Py_ssize_t i, lanes = padded(call.count)
    for i from 0 <= i < lanes by BLOCK:
        fill_normals(call.out + i, min(<Py_ssize_t>BLOCK, lanes - i), call.stream)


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


cdef void truncated_normal_kernel(const Call* call) noexcept nogil:
    cdef Generator generator
    cdef vec low, high
    cdef Py_ssize_t i
    borrow(&generator, call.stream)
    for i from 0 <= i < call.count by WIDTH:
        low, high = argument(call, 0, i), argument(call, 1, i)
        store(call.out + i, draw_truncated_normal(&generator, low, high))
    give_back(&generator, call.stream)
