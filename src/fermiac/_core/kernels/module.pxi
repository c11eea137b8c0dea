# The body of every instruction set's module: all kernels, and the tables that export them.

cimport libc.math as libm
from libc.float cimport DBL_MAX, DBL_MIN
from libc.stdint cimport int64_t, uint64_t
from libc.string cimport memset

from fermiac._core.kernels.interface cimport (
    BLOCK,
    CACHED_BITS,
    MOST_STATES,
    PAD,
    STRIP_VECTORS,
    BlockKernels,
    Call,
    Kernel,
    Link,
    Quintic,
    Sheet,
    Sheets,
    Source,
    Stream,
    Stretch,
    Sums,
    Tally,
    Upcoming,
    padded,
)
from fermiac._core.kernels.simd cimport *
from fermiac._core.platform cimport prefetch

include "loops.pxi"
include "arithmetic.pxi"
include "links.pxi"
include "exponential.pxi"
include "trigonometry.pxi"
include "special.pxi"
include "generator.pxi"
include "normal.pxi"
include "counts.pxi"
include "reductions.pxi"
include "linear.pxi"
include "beliefs.pxi"
include "lookup.pxi"
include "gamma.pxi"
include "offspring.pxi"
include "tables.pxi"
include "hidden.pxi"

cdef void copy_kernel(const Call* call) noexcept nogil:
    map1(v_copy, call)

cdef void absolute_kernel(const Call* call) noexcept nogil:
    map1(v_absolute, call)

cdef void sign_kernel(const Call* call) noexcept nogil:
    map1(v_sign, call)

cdef void sqrt_kernel(const Call* call) noexcept nogil:
    map1(v_sqrt, call)

cdef void rint_kernel(const Call* call) noexcept nogil:
    map1(v_rint, call)

cdef void floor_kernel(const Call* call) noexcept nogil:
    map1(v_floor, call)

cdef void ceil_kernel(const Call* call) noexcept nogil:
    map1(v_ceil, call)

cdef void trunc_kernel(const Call* call) noexcept nogil:
    map1(v_trunc, call)

cdef void expm1_kernel(const Call* call) noexcept nogil:
    map1(v_expm1, call)

cdef void log_kernel(const Call* call) noexcept nogil:
    map1(v_log, call)

cdef void log1p_kernel(const Call* call) noexcept nogil:
    map1(v_log1p, call)

cdef void expit_kernel(const Call* call) noexcept nogil:
    map1(v_expit, call)

cdef void tanh_kernel(const Call* call) noexcept nogil:
    map1(v_tanh, call)

cdef void sinh_kernel(const Call* call) noexcept nogil:
    map1(v_sinh, call)

cdef void cosh_kernel(const Call* call) noexcept nogil:
    map1(v_cosh, call)

cdef void log2_kernel(const Call* call) noexcept nogil:
    map1(v_log2, call)

cdef void log10_kernel(const Call* call) noexcept nogil:
    map1(v_log10, call)

cdef void sin_kernel(const Call* call) noexcept nogil:
    map1(v_sin, call)

cdef void cos_kernel(const Call* call) noexcept nogil:
    map1(v_cos, call)

cdef void tan_kernel(const Call* call) noexcept nogil:
    map1(v_tan, call)

cdef void arctan_kernel(const Call* call) noexcept nogil:
    map1(v_arctan, call)

cdef void arcsin_kernel(const Call* call) noexcept nogil:
    map1(v_arcsin, call)

cdef void arccos_kernel(const Call* call) noexcept nogil:
    map1(v_arccos, call)

cdef void gammaln_kernel(const Call* call) noexcept nogil:
    map1(v_gammaln, call)

cdef void digamma_kernel(const Call* call) noexcept nogil:
    map1(v_digamma, call)

cdef void erf_kernel(const Call* call) noexcept nogil:
    map1(v_erf, call)

cdef void erfc_kernel(const Call* call) noexcept nogil:
    map1(v_erfc, call)

cdef void ndtr_kernel(const Call* call) noexcept nogil:
    map1(v_ndtr, call)

cdef void log_ndtr_kernel(const Call* call) noexcept nogil:
    map1(v_log_ndtr, call)

cdef void log1p_square_kernel(const Call* call) noexcept nogil:
    map1(v_log1p_square, call)

cdef void log_rising_kernel(const Call* call) noexcept nogil:
    map2(v_log_rising, call)

cdef void add_kernel(const Call* call) noexcept nogil:
    map2(v_add, call)

cdef void subtract_kernel(const Call* call) noexcept nogil:
    map2(v_subtract, call)

cdef void multiply_kernel(const Call* call) noexcept nogil:
    map2(v_multiply, call)

cdef void chain_kernel(const Call* call) noexcept nogil:
    map2(v_chain, call)

cdef void maximum_kernel(const Call* call) noexcept nogil:
    map2(v_maximum, call)

cdef void minimum_kernel(const Call* call) noexcept nogil:
    map2(v_minimum, call)

cdef void copysign_kernel(const Call* call) noexcept nogil:
    map2(v_copysign, call)

cdef void less_kernel(const Call* call) noexcept nogil:
    map2(v_less, call)

cdef void less_equal_kernel(const Call* call) noexcept nogil:
    map2(v_less_equal, call)

cdef void equal_kernel(const Call* call) noexcept nogil:
    map2(v_equal, call)

cdef void not_equal_kernel(const Call* call) noexcept nogil:
    map2(v_not_equal, call)

cdef void remainder_kernel(const Call* call) noexcept nogil:
    map2(v_remainder, call)

cdef void floor_divide_kernel(const Call* call) noexcept nogil:
    map2(v_floor_divide, call)

cdef void logaddexp_kernel(const Call* call) noexcept nogil:
    map2(v_logaddexp, call)

cdef void power_kernel(const Call* call) noexcept nogil:
    map2(v_power, call)

cdef void arctan2_kernel(const Call* call) noexcept nogil:
    map2(v_arctan2, call)

cdef void hypot_kernel(const Call* call) noexcept nogil:
    map2(v_hypot, call)

cdef void where_kernel(const Call* call) noexcept nogil:
    map3(v_where, call)

cdef void outside_kernel(const Call* call) noexcept nogil:
    map3(v_outside, call)

cdef void multiply_add_kernel(const Call* call) noexcept nogil:
    map3(v_multiply_add, call)

cdef void subtract_multiply_kernel(const Call* call) noexcept nogil:
    map3(v_subtract_multiply, call)

cdef void square_multiply_add_kernel(const Call* call) noexcept nogil:
    map3(v_square_multiply_add, call)


cdef object address(Kernel kernel):
    return <size_t>kernel


cdef BlockKernels block_kernels = BlockKernels(
    STRIP_VECTORS * WIDTH, run_links, seed_lanes, raw_bits_kernel, uniform_kernel, normal_kernel,
    log_kernel, exp_kernel, sum_kernel, dots_kernel, combine_kernel, add_and_max, exponentiate,
    moments, tally, find_below, pick_aliases, quintics, fill_from_grid, shift_rows, plain_steps,
    look_up,
)

LANES = WIDTH
BLOCK_KERNELS = <size_t>&block_kernels
KERNELS = {
    "copy": address(copy_kernel),
    "absolute": address(absolute_kernel),
    "sign": address(sign_kernel),
    "sqrt": address(sqrt_kernel),
    "rint": address(rint_kernel),
    "floor": address(floor_kernel),
    "ceil": address(ceil_kernel),
    "trunc": address(trunc_kernel),
    "exp": address(exp_kernel),
    "expm1": address(expm1_kernel),
    "log": address(log_kernel),
    "log1p": address(log1p_kernel),
    "expit": address(expit_kernel),
    "tanh": address(tanh_kernel),
    "sinh": address(sinh_kernel),
    "cosh": address(cosh_kernel),
    "log2": address(log2_kernel),
    "log10": address(log10_kernel),
    "sin": address(sin_kernel),
    "cos": address(cos_kernel),
    "tan": address(tan_kernel),
    "arctan": address(arctan_kernel),
    "arcsin": address(arcsin_kernel),
    "arccos": address(arccos_kernel),
    "gammaln": address(gammaln_kernel),
    "digamma": address(digamma_kernel),
    "erf": address(erf_kernel),
    "erfc": address(erfc_kernel),
    "ndtr": address(ndtr_kernel),
    "log_ndtr": address(log_ndtr_kernel),
    "log1p_square": address(log1p_square_kernel),
    "log_rising": address(log_rising_kernel),
    "add": address(add_kernel),
    "subtract": address(subtract_kernel),
    "multiply": address(multiply_kernel),
    "chain": address(chain_kernel),
    "maximum": address(maximum_kernel),
    "minimum": address(minimum_kernel),
    "copysign": address(copysign_kernel),
    "less": address(less_kernel),
    "less_equal": address(less_equal_kernel),
    "equal": address(equal_kernel),
    "not_equal": address(not_equal_kernel),
    "remainder": address(remainder_kernel),
    "floor_divide": address(floor_divide_kernel),
    "logaddexp": address(logaddexp_kernel),
    "power": address(power_kernel),
    "arctan2": address(arctan2_kernel),
    "hypot": address(hypot_kernel),
    "divide": address(divide_kernel),
    "where": address(where_kernel),
    "outside": address(outside_kernel),
    "multiply_add": address(multiply_add_kernel),
    "subtract_multiply": address(subtract_multiply_kernel),
    "square_multiply_add": address(square_multiply_add_kernel),
    "sum": address(sum_kernel),
    "dots": address(dots_kernel),
    "combine": address(combine_kernel),
    "scatter": address(scatter_kernel),
    "cumsum": address(cumsum_kernel),
    "choose": <size_t>choose,
    "kalman_predict": <size_t>kalman_predict,
    "kalman_update": <size_t>kalman_update,
    "uniform": address(uniform_kernel),
    "normal": address(normal_kernel),
    "gamma": address(gamma_kernel),
    "poisson": address(poisson_kernel),
    "binomial": address(binomial_kernel),
    "truncated_normal": address(truncated_normal_kernel),
}
