# Loops that turn a function of vectors into a kernel, and helpers for such functions.
# Everything here is inlined, so the function pointers and `scalars` flags are constants.

cdef extern from *:
    """
    #define FM_WHOLE 4503599627370496.0
    #define FM_WHOLE_BITS 0x4330000000000000ULL
    """
    # 2^52 and its bits. The bits of 2^52 + k, for a whole k below 2^52, are those plus k.
    const double WHOLE "FM_WHOLE"
    const uint64_t WHOLE_BITS "FM_WHOLE_BITS"

ctypedef vec (*Unary)(vec) noexcept nogil
ctypedef vec (*Binary)(vec, vec) noexcept nogil
ctypedef vec (*Ternary)(vec, vec, vec) noexcept nogil
ctypedef double (*ScalarUnary)(double) noexcept nogil
ctypedef double (*ScalarBinary)(double, double) noexcept nogil


cdef inline vec argument(const Call* call, int k, Py_ssize_t i) noexcept nogil:
    """Lanes i, i + 1, ... of argument k, for kernels too heavy to gain from specialising."""
    if call.scalars >> k & 1:
        return splat(call.args[k][0])
    return load(call.args[k] + i)


cdef inline void map1(Unary f, const Call* call) noexcept nogil:
    cdef double* out = call.out
    cdef const double* a = call.args[0]
    cdef Py_ssize_t i, count = call.count
    cdef vec constant, first, second
    if call.scalars:
        constant = f(splat(a[0]))
        for i from 0 <= i < count by WIDTH:
            store(out + i, constant)
    else:
        for i from 0 <= i < count by 2 * WIDTH:
            first, second = f(load(a + i)), f(load(a + i + WIDTH))
            store(out + i, first)
            store(out + i + WIDTH, second)


cdef inline void loop2(Binary f, const Call* call, int scalars) noexcept nogil:
    cdef double* out = call.out
    cdef const double* a = call.args[0]
    cdef const double* b = call.args[1]
    cdef vec x = splat(a[0]), y = splat(b[0])
    cdef Py_ssize_t i, count = call.count
    for i from 0 <= i < count by WIDTH:
        if not scalars & 1:
            x = load(a + i)
        if not scalars & 2:
            y = load(b + i)
        store(out + i, f(x, y))


cdef inline void map2(Binary f, const Call* call) noexcept nogil:
    if call.scalars == 0:
        loop2(f, call, 0)
    elif call.scalars == 2:
        loop2(f, call, 2)
    else:
        loop2(f, call, call.scalars | 1)


cdef inline void loop3(Ternary f, const Call* call, int scalars) noexcept nogil:
    cdef double* out = call.out
    cdef const double* a = call.args[0]
    cdef const double* b = call.args[1]
    cdef const double* c = call.args[2]
    cdef vec x = splat(a[0]), y = splat(b[0]), z = splat(c[0])
    cdef Py_ssize_t i, count = call.count
    for i from 0 <= i < count by WIDTH:
        if not scalars & 1:
            x = load(a + i)
        if not scalars & 2:
            y = load(b + i)
        if not scalars & 4:
            z = load(c + i)
        store(out + i, f(x, y, z))


cdef inline void map3(Ternary f, const Call* call) noexcept nogil:
    if call.scalars == 0:
        loop3(f, call, 0)
    elif call.scalars == 1:
        loop3(f, call, 1)
    elif call.scalars == 2:
        loop3(f, call, 2)
    elif call.scalars == 4:
        loop3(f, call, 4)
    elif call.scalars == 5:
        loop3(f, call, 5)
    elif call.scalars == 6:
        loop3(f, call, 6)
    else:
        loop3(f, call, call.scalars | 3)


cdef vec lanewise1(ScalarUnary f, vec x) noexcept nogil:
    """Apply a libm function to each lane: for rare arguments and rare functions."""
    cdef double[8] lanes
    cdef int i
    store(lanes, x)
    for i in range(WIDTH):
        lanes[i] = f(lanes[i])
    return load(lanes)


cdef vec lanewise2(ScalarBinary f, vec x, vec y) noexcept nogil:
    cdef double[8] first, second
    cdef int i
    store(first, x)
    store(second, y)
    for i in range(WIDTH):
        first[i] = f(first[i], second[i])
    return load(first)


cdef inline vec polynomial(vec x, const double* coefficients, int count) noexcept nogil:
    """Horner's rule, highest power first, in two interleaved chains to halve the latency.

    The last term is added alone, so that the rounding is that of the plain rule.
    """
    cdef vec square = x * x, first = splat(coefficients[0]), second = splat(coefficients[1])
    cdef int i
    for i in range(2, count - 1):
        first, second = second, fma(first, square, splat(coefficients[i]))
    return fma(fma(first, x, second), x, splat(coefficients[count - 1]))


cdef inline mask between(vec x, double low, double high) noexcept nogil:
    return at_most(splat(low), x) & at_most(x, splat(high))


cdef inline mask is_nan(vec x) noexcept nogil:
    return differs(x, x)
