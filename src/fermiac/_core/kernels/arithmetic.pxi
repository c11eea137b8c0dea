# Operations whose results are NumPy's to the bit. The combined ones round twice, as NumPy
# would, so that `floor(0.1 * x + 0.5)` and `1 - 0.1 * x >= 0` never change their answer.
# Truth is 1.0 and falsehood 0.0.

cdef inline vec v_copy(vec x) noexcept nogil:
    return x


cdef inline vec v_absolute(vec x) noexcept nogil:
    return from_bits(as_bits(x) & 0x7FFFFFFFFFFFFFFFULL)


cdef inline vec v_copysign(vec x, vec sign) noexcept nogil:
    return from_bits(as_bits(v_absolute(x)) | (as_bits(sign) & 0x8000000000000000ULL))


cdef inline vec v_sign(vec x) noexcept nogil:
    return select(less(splat(0.0), v_absolute(x)), v_copysign(splat(1.0), x), x + 0.0)


cdef inline vec v_sqrt(vec x) noexcept nogil:
    return square_root(x)


cdef inline vec truth(mask condition) noexcept nogil:
    return select(condition, splat(1.0), splat(0.0))


cdef inline vec v_rint(vec x) noexcept nogil:
    # From 2^52 on every double is whole, so adding it rounds the fraction away.
    cdef vec size = v_absolute(x), whole = splat(4503599627370496.0)
    return select(less(size, whole), v_copysign((size + whole) - whole, x), x)


cdef inline vec v_floor(vec x) noexcept nogil:
    cdef vec nearest = v_rint(x)
    return nearest - truth(less(x, nearest))


cdef inline vec v_ceil(vec x) noexcept nogil:
    return -v_floor(-x)


cdef inline vec v_trunc(vec x) noexcept nogil:
    return v_copysign(v_floor(v_absolute(x)), x)


cdef inline vec v_add(vec a, vec b) noexcept nogil:
    return a + b


cdef inline vec v_subtract(vec a, vec b) noexcept nogil:
    return a - b


cdef inline vec v_multiply(vec a, vec b) noexcept nogil:
    return a * b


cdef inline vec v_chain(vec a, vec b) noexcept nogil:
    """A product in which a zero wins, so that a branch not taken has no derivative."""
    return select(equal(a, splat(0.0)), a, select(equal(b, splat(0.0)), b, a * b))


cdef inline vec v_divide(vec a, vec b) noexcept nogil:
    return a / b


cdef inline vec v_maximum(vec a, vec b) noexcept nogil:
    return select(is_nan(a), a, larger(a, b))


cdef inline vec v_minimum(vec a, vec b) noexcept nogil:
    return select(is_nan(a), a, smaller(a, b))


cdef inline vec v_less(vec a, vec b) noexcept nogil:
    return truth(less(a, b))


cdef inline vec v_less_equal(vec a, vec b) noexcept nogil:
    return truth(at_most(a, b))


cdef inline vec v_equal(vec a, vec b) noexcept nogil:
    return truth(equal(a, b))


cdef inline vec v_not_equal(vec a, vec b) noexcept nogil:
    return truth(differs(a, b))


cdef inline vec v_outside(vec x, vec low, vec high) noexcept nogil:
    return truth(~(at_most(low, x) & at_most(x, high)))


cdef inline vec v_where(vec condition, vec a, vec b) noexcept nogil:
    return select(differs(condition, splat(0.0)), a, b)


cdef inline vec v_multiply_add(vec a, vec b, vec c) noexcept nogil:
    return a * b + c


cdef inline vec v_subtract_multiply(vec a, vec b, vec c) noexcept nogil:
    return (a - b) * c


cdef inline vec v_square_multiply_add(vec a, vec b, vec c) noexcept nogil:
    return a * a * b + c


cdef double scalar_remainder(double a, double b) noexcept nogil:
    cdef double rest = libm.fmod(a, b)
    if rest == 0:
        return libm.copysign(0.0, b)
    return rest + b if (rest < 0) != (b < 0) else rest


cdef double scalar_floor_divide(double a, double b) noexcept nogil:
    if b == 0:
        return a / b
    cdef double rest = libm.fmod(a, b)
    cdef double quotient = (a - rest) / b
    if rest != 0 and (rest < 0) != (b < 0):
        quotient -= 1
    if quotient == 0:
        return libm.copysign(0.0, a / b)
    return libm.floor(quotient) + (quotient - libm.floor(quotient) > 0.5)


cdef inline bint needs_fmod(vec quotient, vec b) noexcept nogil:
    """Whether a - quotient * b might not be exact."""
    return not FUSED or any_lane(
        ~(between(quotient, -1e15, 1e15) & between(v_absolute(b), 1e-150, 1e150))
    )


cdef inline mask overshot(vec rest, vec b) noexcept nogil:
    """Lanes in which a / b was rounded up to a whole number."""
    return less(rest * v_copysign(splat(1.0), b), splat(0.0))


cdef inline vec v_remainder(vec a, vec b) noexcept nogil:
    cdef vec quotient = v_floor(a / b)
    if needs_fmod(quotient, b):
        return lanewise2(scalar_remainder, a, b)
    cdef vec rest = fma(-quotient, b, a)
    return v_copysign(select(overshot(rest, b), rest + b, rest), b)


cdef inline vec v_floor_divide(vec a, vec b) noexcept nogil:
    cdef vec quotient = v_floor(a / b)
    if needs_fmod(quotient, b):
        return lanewise2(scalar_floor_divide, a, b)
    return quotient - truth(overshot(fma(-quotient, b, a), b))


cdef inline bint suits_reciprocal(double divisor) noexcept nogil:
    return FUSED and 1e-50 < libm.fabs(divisor) < 1e50


cdef inline mask suits_product(vec size) noexcept nogil:
    return between(size, 1e-200, 1e200)


cdef inline vec by_reciprocal(vec a, vec b, vec reciprocal) noexcept nogil:
    """a / b as a multiplication and a correction, for operands that suit.

    q + (a - q b) / b, with the reciprocal and a fused remainder, is correctly rounded
    (Brisebarre, Muller and Raina, 2004) so long as nothing overflows or underflows.
    """
    cdef vec quotient = a * reciprocal
    return fma(fma(-quotient, b, a), reciprocal, quotient)


cdef void divide_kernel(const Call* call) noexcept nogil:
    cdef double divisor = call.args[1][0]
    if not (call.scalars == 2 and suits_reciprocal(divisor)):
        map2(v_divide, call)
        return
    cdef vec a, b = splat(divisor), reciprocal = splat(1 / divisor)
    cdef const double* source = call.args[0]
    cdef double* out = call.out
    cdef Py_ssize_t i, count = call.count
    for i from 0 <= i < count by WIDTH:
        a = load(source + i)
        if any_lane(~suits_product(v_absolute(a))):
            store(out + i, a / b)
        else:
            store(out + i, by_reciprocal(a, b, reciprocal))
