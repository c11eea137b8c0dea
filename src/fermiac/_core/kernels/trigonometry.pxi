# Trigonometry within 4 ulp, and the tangent within 5. Huge angles and special values go to libm.

# (sin(r) / r - 1) / r^2 in powers of r^2, for |r| <= pi / 4, to 2.1e-17.
cdef double[6] SIN_SERIES = [
    1.5918095236696272e-10, -2.5051131372218632e-08, 2.7557316100283695e-06,
    -0.000198412698367542, 0.008333333333330946, -0.16666666666666666,
]

# cos(r) in powers of r^2, for |r| <= pi / 4, to 2e-19.
cdef double[8] COS_SERIES = [
    -1.1367973821512816e-11, 2.0875886316733245e-09, -2.755731556368349e-07,
    2.4801587293685802e-05, -0.0013888888888880764, 0.04166666666666664, -0.5, 1.0,
]

# tan(r) / r as a ratio of polynomials in r^2, for |r| <= pi / 4, to 1e-18. This one is Lambert's
# continued fraction, cut after nine terms.
cdef double[5] TAN_NUMERATOR = [1.0 / 34459425, -2.0 / 69615, 1.0 / 255, -7.0 / 51, 1.0]
cdef double[5] TAN_DENOMINATOR = [1.0 / 765765, -4.0 / 9945, 7.0 / 255, -8.0 / 17, 1.0]

# (atan(t) / t - 1) / t^2 in powers of t^2, for |t| <= tan(pi / 8), to 3.2e-17.
cdef double[11] ARCTAN_SERIES = [
    -0.019174543572021332, 0.03922974453661223, -0.05085383488842831, 0.058581362519061465,
    -0.06664509989818045, 0.07692183087342026, -0.0909090457366906, 0.11111111015146714,
    -0.1428571428466518, 0.19999999999995513, -0.3333333333333333,
]


cdef inline vec small_sin(vec r) noexcept nogil:
    cdef vec square = r * r
    return r * fma(square, polynomial(square, SIN_SERIES, 6), splat(1.0))


cdef inline vec small_cos(vec r) noexcept nogil:
    return polynomial(r * r, COS_SERIES, 8)


cdef inline vec reduce_angle(vec x, bits* quadrant) noexcept nogil:
    """The r with x = k pi / 2 + r. The parts of pi / 2 have 33 bits, so |x| <= 1e6 is safe."""
    cdef vec rounded = fma(x, splat(libm.M_2_PI), splat(ROUNDER))
    cdef vec k = rounded - ROUNDER
    quadrant[0] = as_bits(rounded)
    cdef vec r = fma(-k, splat(6.077100506303966e-11), fma(-k, splat(1.5707963267341256), x))
    r = r - fma(k, splat(2.0222662487111665e-21), k * 8.4784276603689e-32)
    return select(equal(k, splat(0.0)), x, r)


cdef inline vec sin_in_quadrant(vec r, bits quadrant) noexcept nogil:
    cdef vec size = select(has_bit(quadrant, 1), small_cos(r), small_sin(r))
    return from_bits(as_bits(size) ^ (quadrant >> 1 << 63))


cdef inline vec unless_huge(vec result, ScalarUnary exact, vec x) noexcept nogil:
    cdef mask huge = less(splat(1e6), v_absolute(x))
    if any_lane(huge):
        return select(huge, lanewise1(exact, x), result)
    return result


cdef inline vec v_sin(vec x) noexcept nogil:
    cdef bits quadrant
    cdef vec r = reduce_angle(x, &quadrant)
    return unless_huge(sin_in_quadrant(r, quadrant), libm.sin, x)


cdef inline vec v_cos(vec x) noexcept nogil:
    cdef bits quadrant
    cdef vec r = reduce_angle(x, &quadrant)
    return unless_huge(sin_in_quadrant(r, quadrant + 1), libm.cos, x)


cdef inline vec v_tan(vec x) noexcept nogil:
    cdef bits quadrant
    cdef vec r = reduce_angle(x, &quadrant)
    cdef vec square = r * r
    cdef vec above = fma(r * square, polynomial(square, TAN_NUMERATOR, 4), r)
    cdef vec below = polynomial(square, TAN_DENOMINATOR, 5)
    cdef mask odd = has_bit(quadrant, 1)
    cdef vec result = select(odd, -below, above) / select(odd, above, below)
    return unless_huge(select(equal(x, splat(0.0)), x, result), libm.tan, x)


cdef inline vec v_arctan2(vec y, vec x) noexcept nogil:
    """n pi / 4 +- atan(t), where symmetry brings t within tan(pi / 8) for one division."""
    cdef vec across = v_absolute(x), up = v_absolute(y)
    cdef vec low = smaller(across, up), high = larger(across, up)
    cdef mask turned = less(high * 0.41421356237309503, low)
    cdef vec t = select(turned, low - high, low) / select(turned, low + high, high)
    cdef vec eighths = truth(turned)
    cdef mask steep = less(across, up), behind = less(x, splat(0.0))
    eighths = select(steep, 2.0 - eighths, eighths)
    eighths = select(behind, 4.0 - eighths, eighths)
    t = select(steep ^ behind, -t, t)
    cdef vec square = t * t
    cdef vec small = fma(t * square, polynomial(square, ARCTAN_SERIES, 11), t)
    cdef vec angle = fma(eighths, splat(3.061616997868383e-17), small)
    angle = v_copysign(fma(eighths, splat(libm.M_PI_4), angle), y)
    cdef mask ordinary = between(across + up, 1e-300, 1e300)
    if any_lane(~ordinary):
        return select(ordinary, angle, lanewise2(libm.atan2, y, x))
    return angle


cdef inline vec v_arctan(vec x) noexcept nogil:
    return v_arctan2(x, splat(1.0))


cdef inline vec v_arcsin(vec x) noexcept nogil:
    return v_arctan2(x, square_root((1.0 - x) * (1.0 + x)))


cdef inline vec v_arccos(vec x) noexcept nogil:
    return v_arctan2(square_root((1.0 - x) * (1.0 + x)), x)


cdef inline vec v_hypot(vec a, vec b) noexcept nogil:
    cdef vec square = fma(a, a, b * b)
    cdef mask ordinary = between(square, 1e-290, 1e300)
    if any_lane(~ordinary):
        return select(ordinary, square_root(square), lanewise2(libm.hypot, a, b))
    return square_root(square)
