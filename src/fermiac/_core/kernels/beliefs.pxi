# A Kalman filter in each lane. Links would load two operands for every product; these hold one in
# registers. A belief's rows are n means, n variances, and the lower triangle row by row.
# statespace/_belief.py has the same algebra in NumPy, and says what comes here.

cdef enum:
    # A step has two stages, so that each fits in the registers and is short enough for the
    # processor to overlap with the next vector's. This many vectors go through a stage together.
    SIDE_BY_SIDE = 4


cdef struct Product:
    vec matrix[MOST_STATES * MOST_STATES]
    vec times_cov[MOST_STATES * MOST_STATES]


cdef struct Surprise:
    # What a reading says to one vector of beliefs. Its *spread* is its predicted variance.
    vec miss
    vec minus_precision
    vec towards[MOST_STATES]
    # Over the readings so far, the log-density is -(log(spreads) + squares) / 2.
    vec squares
    vec spreads


cdef inline Sheet from_lane(Sheet sheet, Py_ssize_t lane) noexcept nogil:
    if sheet.varying:
        sheet.start += lane
    return sheet


cdef inline vec read(Sheet* sheet) noexcept nogil:
    sheet.start += sheet.stride
    return load(sheet.start - sheet.stride)


cdef inline void write(Sheet* sheet, vec values) noexcept nogil:
    store(sheet.start, values)
    sheet.start += sheet.stride


cdef inline void read_vector(Sheet* sheet, vec* vector, int n) noexcept nogil:
    cdef int a
    for a in range(n):
        vector[a] = read(sheet)


cdef inline void read_cov(Sheet* sheet, vec cov[MOST_STATES][MOST_STATES], int n) noexcept nogil:
    cdef int a, b
    for a in range(n):
        cov[a][a] = read(sheet)
    for a in range(n):
        for b in range(a):
            cov[a][b] = cov[b][a] = read(sheet)


cdef inline vec inner(const vec* a, const vec* b, int n) noexcept nogil:
    cdef vec total = a[0] * b[0]
    cdef int k
    for k in range(1, n):
        total = fma(a[k], b[k], total)
    return total


cdef inline void multiply(Sheet old, Sheet matrix, Product* product, int n) noexcept nogil:
    cdef vec[MOST_STATES][MOST_STATES] cov
    cdef vec[MOST_STATES] sums
    cdef vec entry
    cdef int a, b, k
    old.start += n * old.stride
    read_cov(&old, cov, n)
    for a in range(n):
        for k in range(n):
            entry = product.matrix[a * n + k] = read(&matrix)
            for b in range(n):
                sums[b] = fma(entry, cov[k][b], sums[b]) if k else entry * cov[k][b]
        for b in range(n):
            product.times_cov[a * n + b] = sums[b]


cdef inline void predict(
    Sheet old, Sheet added, const Product* product, Sheet new, int n
) noexcept nogil:
    cdef const vec* matrix = product.matrix
    cdef vec[MOST_STATES] mean
    cdef int a, b
    read_vector(&old, mean, n)
    for a in range(n):
        write(&new, inner(mean, matrix + a * n, n) + read(&added))
    for a in range(n):
        write(&new, inner(product.times_cov + a * n, matrix + a * n, n) + read(&added))
    for a in range(n):
        for b in range(a):
            write(&new, inner(product.times_cov + a * n, matrix + b * n, n) + read(&added))


cdef inline Py_ssize_t vectors_from(const Sheets* call, Py_ssize_t start) noexcept nogil:
    return min((call.count - start - 1) // WIDTH + 1, <Py_ssize_t>SIDE_BY_SIDE)


cdef inline void predict_lanes(const Sheets* call, int n) noexcept nogil:
    cdef Product[SIDE_BY_SIDE] products
    cdef Py_ssize_t start, lane, j
    for start from 0 <= start < call.count by SIDE_BY_SIDE * WIDTH:
        for j in range(vectors_from(call, start)):
            lane = start + j * WIDTH
            multiply(from_lane(call.args[0], lane), from_lane(call.args[1], lane), products + j, n)
        for j in range(vectors_from(call, start)):
            lane = start + j * WIDTH
            predict(
                from_lane(call.args[0], lane), from_lane(call.args[2], lane), products + j,
                from_lane(call.out, lane), n,
            )


cdef inline void compare(Sheet belief, Sheet reading, Surprise* surprise, int n) noexcept nogil:
    """A reading's rows are n coefficients, the value, and the variance of its noise."""
    cdef vec[MOST_STATES][MOST_STATES] cov
    cdef vec[MOST_STATES] row, mean, towards
    cdef int a
    read_vector(&reading, row, n)
    read_vector(&belief, mean, n)
    cdef vec miss = inner(row, mean, n) - read(&reading)
    read_cov(&belief, cov, n)
    for a in range(n):
        surprise.towards[a] = towards[a] = inner(cov[a], row, n)
    cdef vec spread = larger(splat(0.0), inner(towards, row, n)) + read(&reading)
    cdef vec minus_precision = splat(-1.0) / spread, spreads = spread * surprise.spreads
    # One logarithm serves for all the spreads whose product is in range.
    if any_lane(~between(spreads, DBL_MIN, DBL_MAX)):
        surprise.squares, spreads = surprise.squares + v_log(surprise.spreads), spread
    surprise.squares = surprise.squares - miss * miss * minus_precision
    surprise.miss, surprise.minus_precision, surprise.spreads = miss, minus_precision, spreads


cdef inline void take_in(
    Sheet old, Sheet reading, const Surprise* surprise, Sheet new, int n
) noexcept nogil:
    """Joseph's form of the update. `new` may be `old`."""
    cdef vec[MOST_STATES][MOST_STATES] cov
    cdef vec[MOST_STATES] gain, row, left
    cdef int a, b
    for a in range(n):
        gain[a] = surprise.towards[a] * surprise.minus_precision
        write(&new, fma(gain[a], surprise.miss, read(&old)))
    read_cov(&old, cov, n)
    for a in range(n):
        for b in range(a + 1):
            cov[a][b] = cov[b][a] = fma(gain[a], surprise.towards[b], cov[a][b])
    read_vector(&reading, row, n)
    for a in range(n):
        left[a] = fma(gain[a], load(reading.start + reading.stride), inner(cov[a], row, n))
        write(&new, fma(left[a], gain[a], cov[a][a]))
    for a in range(n):
        for b in range(a):
            write(&new, fma(left[a], gain[b], cov[a][b]))


cdef inline void update_lanes(const Sheets* call, int n) noexcept nogil:
    cdef Surprise[SIDE_BY_SIDE] surprises
    cdef Sheet old, reading, new
    cdef vec total
    cdef Py_ssize_t start, lane, j, count, n_readings = call.args[1].rows // (n + 2)
    for start from 0 <= start < call.count by SIDE_BY_SIDE * WIDTH:
        count = vectors_from(call, start)
        old, reading = from_lane(call.args[0], start), from_lane(call.args[1], start)
        new = from_lane(call.out, start)
        for j in range(count):
            surprises[j].squares = splat(n_readings * libm.log(2 * libm.M_PI))
            surprises[j].spreads = splat(1.0)
        for _ in range(n_readings):
            for j in range(count):
                compare(from_lane(old, j * WIDTH), from_lane(reading, j * WIDTH), surprises + j, n)
            for j in range(count):
                lane = j * WIDTH
                take_in(
                    from_lane(old, lane), from_lane(reading, lane), surprises + j,
                    from_lane(new, lane), n,
                )
            old = new
            reading.start += (n + 2) * reading.stride
        for j in range(count):
            total = surprises[j].squares + v_log(surprises[j].spreads)
            store(new.start + (new.rows - 1) * new.stride + j * WIDTH, total * -0.5)


cdef inline void all_lanes(bint updates, const Sheets* call, int n) noexcept nogil:
    if updates:
        update_lanes(call, n)
    else:
        predict_lanes(call, n)


cdef inline void by_size(bint updates, const Sheets* given) noexcept nogil:
    """Give uniform values a whole vector for each row, and the usual sizes unrolled loops."""
    cdef vec[4][MOST_STATES * (MOST_STATES + 2)] wide
    cdef Sheets call = given[0]
    cdef int k, row, n = 1
    for k in range(3):
        if not call.args[k].varying:
            for row in range(call.args[k].rows):
                wide[k][row] = splat(call.args[k].start[row])
            call.args[k].start, call.args[k].stride = <double*>wide[k], WIDTH
    if not call.out.varying:
        call.out.start, call.out.stride = <double*>wide[3], WIDTH
    while n * (n + 3) < 2 * call.args[0].rows:
        n += 1
    if n == 2:
        all_lanes(updates, &call, 2)
    elif n == 3:
        all_lanes(updates, &call, 3)
    elif n == 4:
        all_lanes(updates, &call, 4)
    elif n == 5:
        all_lanes(updates, &call, 5)
    elif n == 6:
        all_lanes(updates, &call, 6)
    else:
        all_lanes(updates, &call, n)
    for row in range(0 if call.out.varying else call.out.rows):
        given.out.start[row] = call.out.start[row * WIDTH]


cdef void kalman_predict(const Sheets* call) noexcept nogil:
    """From a belief, a square matrix, and the offset and noise as another belief."""
    by_size(False, call)


cdef void kalman_update(const Sheets* call) noexcept nogil:
    """From a belief and at most MOST_STATES readings. A last row has their log-density."""
    by_size(True, call)
