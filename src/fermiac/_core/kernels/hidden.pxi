# The steps of a hidden Markov model's forward pass that need no logarithms.

cdef void shift_rows(const Stretch* rows, const double* given, Py_ssize_t n_rows) noexcept nogil:
    """Subtract each row's largest entry. A row gets a NaN unless that is finite and it has none."""
    cdef Py_ssize_t row, k, count = rows.n_states, last = count - WIDTH
    cdef double* out = rows.likelihoods
    cdef double top
    cdef vec tops
    for row in range(n_rows):
        if last < 0:
            top = given[0]
            for k in range(1, count):
                top = max(given[k], top)
            for k in range(count):
                out[k] = given[k] - top
        else:
            # The last vector overlaps the one before, since nothing may be read past the data.
            tops = load(given + last)
            for k from 0 <= k < last by WIDTH:
                tops = larger(load(given + k), tops)
            top = largest_lane(tops)
            for k from 0 <= k < last by WIDTH:
                store(out + k, load(given + k) - top)
            store(out + last, load(given + last) - top)
        rows.offsets[row] = top
        given, out = given + count, out + count


cdef Py_ssize_t narrow_steps(const Stretch* rows, Py_ssize_t first, Py_ssize_t end) noexcept nogil:
    """`plain_steps` for states that fit one vector.

    The predicted probabilities are `ahead` times `unit`, so a step need not wait for a division.
    """
    cdef Py_ssize_t i, row = first, count = rows.n_states
    cdef mask inside = less(load(LANE_POSITIONS), splat(<double>count))
    cdef vec terms, following, ahead = load(rows.predicted)
    cdef const double* matrix
    cdef double[8] joint
    cdef double total, unit = 1
    while row < end:
        terms = ahead * select(inside, load(rows.likelihoods + row * count), splat(0.0))
        store(joint, terms)
        matrix = rows.transitions + row * rows.transition_stride
        following, total = load(matrix) * joint[0], joint[0]
        for i in range(1, count):
            following = fma(load(matrix + i * count), splat(joint[i]), following)
            total += joint[i]
        following = following * unit
        if any_lane(less(following, splat(rows.least)) & inside):
            break
        store(rows.filtered + row * count, terms * (1 / total))
        rows.totals[row] = total * unit
        ahead, unit = following, 1 / rows.totals[row]
        row += 1
    store(rows.predicted, ahead * unit)
    return row


cdef Py_ssize_t plain_steps(const Stretch* rows, Py_ssize_t first, Py_ssize_t end) noexcept nogil:
    """Filter some rows, and return the first that predicts less than `least` for some state."""
    if rows.n_states <= WIDTH:
        return narrow_steps(rows, first, end)
    cdef Py_ssize_t row, k, count = rows.n_states, last = (count - 1) // WIDTH * WIDTH
    cdef double* predicted = rows.predicted
    cdef double* joint = rows.joint
    cdef double* following = rows.following
    cdef mask inside = less(load(LANE_POSITIONS), splat(<double>(count - last)))
    cdef vec terms, sums, lowest, inverse
    cdef Call call
    call.out, call.count, call.inner, call.args[1] = following, count, count, joint
    for row in range(first, end):
        sums = load(predicted + last) * load(rows.likelihoods + row * count + last)
        sums = select(inside, sums, splat(0.0))
        store(joint + last, sums)
        for k from 0 <= k < last by WIDTH:
            terms = load(predicted + k) * load(rows.likelihoods + row * count + k)
            store(joint + k, terms)
            sums = sums + terms
        call.args[0] = rows.transitions + row * rows.transition_stride
        combine_kernel(&call)
        lowest = select(inside, load(following + last), splat(1.0))
        for k from 0 <= k < last by WIDTH:
            lowest = smaller(load(following + k), lowest)
        if any_lane(less(lowest, splat(rows.least))):
            return row
        rows.totals[row] = sum_of_lanes(sums)
        inverse = splat(1 / rows.totals[row])
        for k from 0 <= k < count by WIDTH:
            store(predicted + k, load(following + k) * inverse)
            store(rows.filtered + row * count + k, load(joint + k) * inverse)
    return end
