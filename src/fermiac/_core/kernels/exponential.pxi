# Exponentials, logarithms and powers, within 4 ulp. Each table of coefficients, here and in
# the other kernels, is the Chebyshev interpolant of the function named above it.

cdef extern from *:
    """
    #define FM_LN2_HIGH 0.6931471803691238
    #define FM_LN2_LOW 1.9082149292705877e-10
    #define FM_ABREAST (FM_WIDTH == 8 ? 2 : 4)
    #define FM_ROUNDER 6755399441055744.0
    """
    # The first 32 bits of log 2, whose product with an exponent is exact, and the rest.
    const double LN2_HIGH "FM_LN2_HIGH"
    const double LN2_LOW "FM_LN2_LOW"
    # 1.5 * 2^52: adding it rounds to a whole number, which lands in the sum's low bits.
    const double ROUNDER "FM_ROUNDER"
    # The vectors in one group, which is never more than PAD lanes.
    enum: ABREAST "FM_ABREAST"

# (exp(r) - 1 - r) / r^2 for |r| <= log(2) / 2, to 1.1e-16.
cdef double[10] EXP_SERIES = [
    2.51004110820149e-08, 2.7620121717381933e-07, 2.7557268406190795e-06,
    2.4801521225986432e-05, 0.00019841269863088255, 0.0013888888917258759,
    0.008333333333330055, 0.04166666666662404, 0.16666666666666669, 0.5000000000000001,
]

# The same for |r| <= log(2) / 32, to 5.9e-14, and the powers 2^(j / 16).
cdef double[5] SHORT_EXP_SERIES = [
    0.0013889034471524727, 0.008333449799593924, 0.041666666664957566, 0.16666666665299382,
    0.5,
]
cdef double[16] SIXTEENTH_POWERS = [
    1.0, 1.0442737824274138, 1.0905077326652577, 1.1387886347566916,
    1.189207115002721, 1.241857812073484, 1.2968395546510096, 1.3542555469368927,
    1.4142135623730951, 1.4768261459394993, 1.5422108254079407, 1.6104903319492543,
    1.681792830507429, 1.7562521603732995, 1.8340080864093424, 1.9152065613971474,
]

# (2 atanh(s) / s - 2) / s^2 in powers of s^2, for s^2 <= 0.02944, to 3.2e-16.
cdef double[7] LOG_SERIES = [
    0.14616576421644387, 0.15331711346672997, 0.18182889433757515, 0.22222211130560726,
    0.28571428626001427, 0.3999999999989945, 0.666666666666667,
]

# (log(1 + r) - r) / r^2 for -1/34 <= r <= 1/32, to 5.7e-16. Then the reciprocals of the centres
# 24/32, ..., 31/32, 16/16, ..., 23/16, and minus the logarithms of those reciprocals as rounded.
cdef double[8] SHORT_LOG_SERIES = [
    0.1105446149435719, -0.12518152172040803, 0.1428580541043905, -0.16666656339986657,
    0.19999999963304793, -0.2500000000188649, 0.3333333333333681, -0.49999999999999944,
]
cdef double[16] INVERSE_CENTRES = [
    1.3333333333333333, 1.28, 1.2307692307692308, 1.1851851851851851, 1.1428571428571428,
    1.103448275862069, 1.0666666666666667, 1.032258064516129, 1.0, 0.9411764705882353,
    0.8888888888888888, 0.8421052631578947, 0.8, 0.7619047619047619, 0.7272727272727273,
    0.6956521739130435,
]
cdef double[16] LOG_CENTRES = [
    -0.28768207245178085, -0.2468600779315258, -0.20763936477824455, -0.16989903679539742,
    -0.13353139262452257, -0.09844007281325251, -0.06453852113757116, -0.03174869831458027, 0.0,
    0.060624621816434854, 0.11778303565638351, 0.17185025692665928, 0.2231435513142097,
    0.2719337154836418, 0.3184537311185346, 0.3629054936893685,
]


cdef inline vec split_exponent(vec x, vec* k) noexcept nogil:
    """The r with x = k log 2 + r, k whole and |r| <= log(2) / 2. Ties go as in exp_abreast."""
    k[0] = fma(x, splat(libm.M_LOG2E), splat(ROUNDER + 1023.0)) - (ROUNDER + 1023.0)
    return fma(k[0], splat(-LN2_LOW), fma(k[0], splat(-LN2_HIGH), x))


cdef inline vec exp_by_table(vec x) noexcept nogil:
    """exp(x) = 2^floor(k) 2^(j / 16) exp(r), where k is a whole number of sixteenths."""
    cdef vec rounded = fma(x, splat(libm.M_LOG2E), splat(ROUNDER / 16))
    cdef vec k = rounded - ROUNDER / 16
    cdef vec r = fma(k, splat(-LN2_LOW), fma(k, splat(-LN2_HIGH), x))
    cdef vec power = one_of_sixteen(SIXTEENTH_POWERS, as_bits(rounded))
    cdef vec series = splat(SHORT_EXP_SERIES[0])
    cdef int i
    for i in range(1, 5):
        series = fma(series, r, splat(SHORT_EXP_SERIES[i]))
    return scale(fma(fma(series, r, splat(1.0)), r * power, power), k)


cdef inline vec expm1_of_small(vec r) noexcept nogil:
    """exp(r) - 1 = p / (q - p / 2), with p odd and q even, for |r| <= log(2) / 2, to 1.1e-17.

    A processor's divider works beside its multipliers, so this beats a polynomial.
    """
    cdef vec square = r * r, constant = splat(15132.642352360455)
    cdef vec odd = r * fma(square + 420.3009652316316, square, constant)
    cdef vec even = fma(square, splat(15.007521616399503), splat(1681.3544945949352))
    return odd / fma(odd, splat(-0.5), fma(even, square, constant))


cdef inline vec exp_in_range(vec x) noexcept nogil:
    """exp(x) = 2^k exp(r), for |x| < 1000."""
    if WIDTH == 8:
        return exp_by_table(x)
    cdef vec k
    cdef vec r = split_exponent(x, &k)
    return scale(expm1_of_small(r) + 1.0, k)


cdef inline void exp_abreast(vec* x, int count, double floor) noexcept nogil:
    """The same bits, in place, for a few vectors within ±700, where 2^k is a normal number.

    If there is a floor, anything below it gives 0. The vectors go through each stage together,
    since a processor sees too few of these long chains ahead.
    """
    cdef vec[ABREAST] powers
    cdef vec k
    cdef mask negligible
    cdef int j
    for j in range(count):
        negligible = less(x[j], splat(floor))
        if floor:
            x[j] = larger(splat(floor), x[j])
        if WIDTH == 8:
            powers[j] = exp_by_table(x[j])
        else:
            k = fma(x[j], splat(libm.M_LOG2E), splat(ROUNDER + 1023.0))
            powers[j], k = from_bits(as_bits(k) << 52), k - (ROUNDER + 1023.0)
            x[j] = fma(k, splat(-LN2_LOW), fma(k, splat(-LN2_HIGH), x[j]))
        if floor:
            powers[j] = select(negligible, splat(0.0), powers[j])
    for j in range(count):
        if WIDTH == 8:
            x[j] = powers[j]
        elif FUSED:
            x[j] = fma(expm1_of_small(x[j]), powers[j], powers[j])
        else:
            x[j] = (expm1_of_small(x[j]) + 1.0) * powers[j]


cdef inline vec exp_of_moderate(vec x) noexcept nogil:
    exp_abreast(&x, 1, 0)
    return x


cdef inline vec v_exp(vec x) noexcept nogil:
    return exp_in_range(smaller(splat(710.0), larger(splat(-746.0), x)))


cdef void exp_kernel(const Call* call) noexcept nogil:
    cdef vec[ABREAST] x
    cdef double* out = call.out
    cdef const double* given = call.args[0]
    cdef Py_ssize_t i, count = call.count
    cdef vec size
    cdef int j
    if call.scalars or WIDTH == 8:
        map1(v_exp, call)
        return
    for i from 0 <= i < count by ABREAST * WIDTH:
        size = splat(0.0)
        for j in range(ABREAST):
            x[j] = load(given + i + j * WIDTH)
            size = larger(v_absolute(x[j]), size)
        if any_lane(less(splat(700.0), size)):
            for j in range(ABREAST):
                x[j] = v_exp(x[j])
        else:
            exp_abreast(x, ABREAST, 0)
        for j in range(ABREAST):
            store(out + i + j * WIDTH, x[j])


cdef inline vec v_expm1(vec x) noexcept nogil:
    # 2 (h expm1(r) + h - 1/2) with h = 2^(k-1), which is finite whenever the result is.
    cdef vec k
    cdef vec r = split_exponent(smaller(splat(710.0), larger(splat(-40.0), x)), &k)
    cdef vec half = scale(splat(0.5), k)
    cdef vec small = fma(polynomial(r, EXP_SERIES, 10), r * r, r)
    return select(between(x, -1e-20, 1e-20), x, 2.0 * fma(half, small, half - 0.5))


cdef inline vec log_mantissa(vec x, vec* k) noexcept nogil:
    """log m, where x = 2^k m is a positive normal number and 0.7 < m < 1.5.

    With AVX-512's tables, m = centre (1 + r). Otherwise, with f = m - 1 and s = f / (2 + f),
    log m = 2 atanh(s) = f - s (f - s^2 P(s^2)).
    """
    cdef uint64_t lowest = 0x3FE7800000000000ULL if WIDTH == 8 else 0x3FE6A09E667F3BCDULL
    cdef bits shifted = as_bits(x) + <uint64_t>(0x3FF0000000000000ULL - lowest)
    k[0] = from_bits((shifted >> 52) | as_bits(splat(ROUNDER))) - (ROUNDER + 1023.0)
    cdef vec r, m = from_bits((shifted & 0x000FFFFFFFFFFFFFULL) + lowest)
    if WIDTH == 8:
        r = fma(m, one_of_sixteen(INVERSE_CENTRES, shifted >> 48), splat(-1.0))
        r = fma(r * r, polynomial(r, SHORT_LOG_SERIES, 8), r)
        return r + one_of_sixteen(LOG_CENTRES, shifted >> 48)
    cdef vec f = m - 1.0
    cdef vec s = f / (f + 2.0)
    cdef vec square = s * s
    return fma(s, fma(square, polynomial(square, LOG_SERIES, 7), -f), f)


cdef inline vec log_of_normal(vec x) noexcept nogil:
    cdef vec k
    cdef vec fraction = log_mantissa(x, &k)
    return fma(k, splat(LN2_HIGH), fma(k, splat(LN2_LOW), fraction))


cdef vec log_of_any(vec x) noexcept nogil:
    cdef mask subnormal = less(x, splat(DBL_MIN))
    cdef vec result = log_of_normal(select(subnormal, x * 18014398509481984.0, x))
    result = select(subnormal, result - 54 * libm.M_LN2, result)
    result = select(less(x, splat(libm.INFINITY)), result, x)
    result = select(equal(x, splat(0.0)), splat(-libm.INFINITY), result)
    return select(less(x, splat(0.0)), splat(libm.NAN), result)


cdef inline vec v_log(vec x) noexcept nogil:
    # Negative numbers are common, as in where(x > 0, log(x), -inf), so they take no branch.
    if any_lane(~between(v_absolute(x), DBL_MIN, DBL_MAX)):
        return log_of_any(x)
    return select(less(x, splat(0.0)), splat(libm.NAN), log_of_normal(x))


cdef inline vec log1p_correction(vec x, vec total) noexcept nogil:
    """What log(total) lacks, to first order, where total is 1 + x rounded.

    Negating the bits gives a reciprocal that is exact at 1 and good enough away from it.
    """
    return (x - (total - 1.0)) * from_bits(0x7FE0000000000000ULL - as_bits(total))


cdef inline vec v_log1p(vec x) noexcept nogil:
    cdef vec total = x + 1.0
    cdef vec result = v_log(total)
    result = select(between(total, DBL_MIN, 1e17), result + log1p_correction(x, total), result)
    return select(equal(total, splat(1.0)), x, result)


cdef inline vec v_logaddexp(vec a, vec b) noexcept nogil:
    cdef vec gap = select(equal(a, b), splat(0.0), -v_absolute(a - b))
    return larger(a, b) + v_log1p(v_exp(gap))


cdef inline vec v_expit(vec x) noexcept nogil:
    return splat(1.0) / (1.0 + v_exp(-x))


cdef inline vec v_tanh(vec x) noexcept nogil:
    cdef vec grown = v_expm1(2.0 * smaller(splat(20.0), v_absolute(x)))
    return v_copysign(grown / (grown + 2.0), x)


cdef inline vec v_power(vec x, vec y) noexcept nogil:
    """2^(y k) m^y for x = 2^k m. The error grows with |y log m|, so libm takes |y| > 3."""
    cdef vec k
    cdef vec fraction = log_mantissa(x, &k)
    cdef vec y_high = from_bits(as_bits(y) & 0xFFFFFFFFF8000000ULL)
    cdef vec whole = (y_high * k + ROUNDER) - ROUNDER
    cdef vec rest = (y_high * k - whole) + (y - y_high) * k
    cdef vec result = scale(exp_in_range(fma(y, fraction, rest * libm.M_LN2)), whole)
    cdef mask ordinary = between(x, 1e-100, 1e100) & between(y, -3.0, 3.0)
    if any_lane(~ordinary):
        return select(ordinary, result, lanewise2(libm.pow, x, y))
    return result


cdef inline vec v_sinh(vec x) noexcept nogil:
    return lanewise1(libm.sinh, x)


cdef inline vec v_cosh(vec x) noexcept nogil:
    return lanewise1(libm.cosh, x)


cdef inline vec v_log2(vec x) noexcept nogil:
    return lanewise1(libm.log2, x)


cdef inline vec v_log10(vec x) noexcept nogil:
    return lanewise1(libm.log10, x)
