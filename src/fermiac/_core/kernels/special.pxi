# The log-gamma and error functions, and two helpers for log-densities.

# Stirling's series, B(2k) / (2k (2k - 1)) in powers of 1 / z^2: exact to 1e-16 from z = 8.
cdef double[8] STIRLING_SERIES = [
    -3617.0 / 122400, 1.0 / 156, -691.0 / 360360, 1.0 / 1188, -1.0 / 1680, 1.0 / 1260,
    -1.0 / 360, 1.0 / 12,
]

# Likewise B(2k) / 2k, for the digamma function.
cdef double[8] DIGAMMA_SERIES = [
    -3617.0 / 8160, 1.0 / 12, -691.0 / 32760, 1.0 / 132, -1.0 / 240, 1.0 / 252, -1.0 / 120,
    1.0 / 12,
]

# erf(x) / x in powers of x^2, for |x| <= 1, to 7.4e-18.
cdef double[12] ERF_SERIES = [
    -7.795898827002142e-10, 1.3720064546777686e-08, -1.6208483801871705e-07,
    1.6447424703317362e-06, -1.492473690741966e-05, 0.00012055294904839707,
    -0.0008548325975389692, 0.0052239776071164225, -0.02686617064323777,
    0.11283791670945006, -0.37612638903183543, 1.1283791670955126,
]

# (1 + 2x) exp(x^2) erfc(x) in powers of (x - 3.75) / (x + 3.75), for x >= 0, to 5.6e-17.
cdef double[24] ERFCX_SERIES = [
    3.2052623379289157e-10, -2.618520156503145e-09, -3.798189797736207e-09,
    3.195398612057818e-08, 2.3398534313040898e-08, -2.4851108650210706e-07,
    -5.741076073013916e-08, 1.7419011945194367e-06, -9.733875167494142e-07,
    -1.1437980374495534e-05, 2.2384138525656757e-05, 5.164649341002877e-05,
    -0.00029015404203352704, 0.000293714390578856, 0.001755625843431864,
    -0.00974657968596217, 0.028362277420377335, -0.05869339857631061, 0.09230432116025894,
    -0.10880393014246645, 0.08227673849014977, 0.003585415485479575, -0.14024059858554702,
    1.2375126308378275,
]


cdef inline vec stirling_tail(vec z, int terms) noexcept nogil:
    """log Gamma(z) - (z - 1/2) log z + z - log(2 pi) / 2, from its first few terms."""
    cdef vec inverse = splat(1.0) / z
    return inverse * polynomial(inverse * inverse, &STIRLING_SERIES[8 - terms], terms)


cdef vec v_gammaln(vec x) noexcept nogil:
    """Stirling's series after Gamma(z + 1) = z Gamma(z); error 1e-14 + 4 ulp for x > 0."""
    cdef mask negative = less(x, splat(0.0))
    cdef vec z = select(negative, 1.0 - x, x), product = splat(1.0)
    cdef mask small = less(z, splat(8.0))
    cdef bint shifted = any_lane(small)
    for _ in range(8 if shifted else 0):
        product = select(small, product * z, product)
        z = z + truth(small)
        small = less(z, splat(8.0))
    cdef vec result = fma(z - 0.5, v_log(z) - 1.0, stirling_tail(z, 8) + 0.4189385332046727)
    if shifted:
        result = result - v_log(product)
        result = select(equal(x, splat(1.0)) | equal(x, splat(2.0)), splat(0.0), result)
    if any_lane(negative):
        # Reflection: Gamma(x) Gamma(1 - x) = pi / sin(pi x).
        z = v_log(v_absolute(v_sin(libm.M_PI * (x - v_rint(x)))))
        result = select(negative, 1.1447298858494002 - z - result, result)
        result = select(negative & equal(x, v_rint(x)), splat(libm.INFINITY), result)
    return select(between(x, -DBL_MAX, DBL_MAX), result, x)


cdef vec v_digamma(vec x) noexcept nogil:
    """The asymptotic series after psi(z + 1) = psi(z) + 1 / z; error 2e-15 + 4 ulp for x > 0."""
    cdef mask negative = less(x, splat(0.0))
    cdef vec z = select(negative, 1.0 - x, x), top = splat(0.0), bottom = splat(1.0)
    cdef mask small = less(z, splat(8.0))
    for _ in range(8 if any_lane(small) else 0):
        top, bottom = select(small, fma(top, z, bottom), top), select(small, bottom * z, bottom)
        z = z + truth(small)
        small = less(z, splat(8.0))
    cdef vec inverse = splat(1.0) / z
    cdef vec series = polynomial(inverse * inverse, DIGAMMA_SERIES, 8)
    cdef vec result = v_log(z) - inverse * fma(inverse, series, splat(0.5)) - top / bottom
    if any_lane(negative):
        z = splat(libm.M_PI) / v_tan(libm.M_PI * (x - v_rint(x)))
        return select(negative, result - z, result)
    return result


cdef inline vec v_log_rising(vec a, vec k) noexcept nogil:
    """log Gamma(a + k) - log Gamma(a) for a > 0 and k >= 0, without cancellation."""
    cdef vec b = a + k
    cdef vec result = fma(a - 0.5, v_log1p(k / a), k * (v_log(b) - 1.0))
    result = result + (stirling_tail(b, 8) - stirling_tail(a, 8))
    cdef mask small = less(a, splat(8.0))
    if any_lane(small):
        return select(small, v_gammaln(b) - v_gammaln(a), result)
    return result


cdef inline vec v_log1p_square(vec x) noexcept nogil:
    """log(1 + x^2), without overflow."""
    cdef mask huge = ~at_most(v_absolute(x), splat(1e150))
    cdef vec square = x * x, total = square + 1.0
    cdef vec result = log_of_normal(total) + log1p_correction(square, total)
    if any_lane(huge):
        return select(huge, 2.0 * log_of_any(v_absolute(x)), result)
    return result


cdef inline vec scaled_erfc(vec x) noexcept nogil:
    """exp(x^2) erfc(x) for x >= 0."""
    x = smaller(splat(1e300), x)
    return polynomial((x - 3.75) / (x + 3.75), ERFCX_SERIES, 24) / (1.0 + 2.0 * x)


cdef inline vec exp_of_square(vec x, double factor) noexcept nogil:
    """exp(factor x^2), with x split so that the square's rounding is not magnified."""
    x = smaller(splat(40.0), x)
    cdef vec high = from_bits(as_bits(x) & 0xFFFFFFFFF8000000ULL)
    return v_exp(factor * high * high) * v_exp(factor * (x - high) * (x + high))


cdef vec v_erfc(vec x) noexcept nogil:
    cdef vec tail = scaled_erfc(v_absolute(x)) * exp_of_square(v_absolute(x), -1.0)
    return select(less(x, splat(0.0)), 2.0 - tail, tail)


cdef inline vec v_erf(vec x) noexcept nogil:
    cdef vec result = x * polynomial(x * x, ERF_SERIES, 12)
    cdef mask far = less(splat(1.0), v_absolute(x))
    if any_lane(far):
        return select(far, v_copysign(1.0 - v_erfc(v_absolute(x)), x), result)
    return result


cdef inline vec v_ndtr(vec x) noexcept nogil:
    cdef vec size = v_absolute(x)
    cdef vec tail = 0.5 * scaled_erfc(size * libm.M_SQRT1_2) * exp_of_square(size, -0.5)
    return select(less(splat(0.0), x), 1.0 - tail, tail)


cdef vec v_log_ndtr(vec x) noexcept nogil:
    cdef vec size = v_absolute(x)
    cdef vec scaled = 0.5 * scaled_erfc(size * libm.M_SQRT1_2)
    return select(
        less(splat(0.0), x),
        v_log1p(-scaled * exp_of_square(size, -0.5)),
        v_log(scaled) - 0.5 * x * x,
    )
