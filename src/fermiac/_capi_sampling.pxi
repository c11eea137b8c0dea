# The C interface to the generators, tables, rejection samplers and resamplers.

from fermiac._core.direct cimport fill_from_stream
from fermiac._core.kernels.dispatch cimport block_kernels
from fermiac._core.kernels.interface cimport Kernel, Stream
from fermiac._core.lcg cimport fill_states
from fermiac._core.rejection cimport Rejection
from fermiac._core.streams cimport DIRECT, next_key, open_stream
from fermiac._core.table cimport Table
from fermiac.capi cimport fm_callback, fm_inverse_cdf, fm_rejection, fm_resampler, fm_table


cdef int fill(Kernel kernel, fm_rng* rng, double* out, int64_t n) noexcept nogil:
    cdef Stream stream
    if check_draw(rng, out, n):
        return FM_ERROR_ARGUMENT
    open_stream(&stream, next_key((<Handle*>rng).bits), DIRECT, 0, 0)
    fill_from_stream(kernel, out, n, &stream)
    return FM_OK


cdef int uniforms "fm_do_uniforms"(fm_rng* rng, double* out, int64_t n) noexcept nogil:
    return fill(block_kernels().uniform, rng, out, n)


cdef int normals "fm_do_normals"(fm_rng* rng, double* out, int64_t n) noexcept nogil:
    return fill(block_kernels().normal, rng, out, n)


cdef int lcg "fm_do_lcg"(
    uint64_t a, uint64_t c, uint64_t m, uint64_t* state, uint64_t* out, int64_t n
) noexcept nogil:
    if state == NULL or n < 0 or out == NULL and n:
        return refuse("n must not be negative, and state and out must not be NULL")
    if max(a, c, state[0]) > m - 1:
        return refuse("a, c and the state must be below m, where an m of 0 stands for 2^64")
    state[0] = fill_states(out, n, a, c, m - 1, state[0])
    return FM_OK


cdef int new_table(const double* weights, int64_t n, bint is_alias, void* table) noexcept with gil:
    try:
        return build(objects.table, (copy_of(weights, n), is_alias), table)
    except BaseException as error:
        return report(error)


cdef int alias_new "fm_do_alias_new"(
    const double* weights, int64_t n, fm_table** table
) noexcept nogil:
    return new_table(weights, n, True, table)


cdef int cumulative_new "fm_do_cumulative_new"(
    const double* weights, int64_t n, fm_table** table
) noexcept nogil:
    return new_table(weights, n, False, table)


cdef int draw_from(void* table, Kind kind, fm_rng* rng, void* out, int64_t n) noexcept nogil:
    if not is_a(table, kind):
        return refuse("table is not a handle of the right kind")
    if check_draw(rng, out, n):
        return FM_ERROR_ARGUMENT
    (<Table>(<Handle*>table).core).fill_alone(out, n, next_key((<Handle*>rng).bits))
    return FM_OK


cdef int table_draw "fm_do_table_draw"(
    fm_table* table, fm_rng* rng, int64_t* out, int64_t n
) noexcept nogil:
    return draw_from(table, TABLE, rng, out, n)


cdef int inverse_cdf_new "fm_do_inverse_cdf_new"(
    fm_callback log_density, void* user_data, double low, double high, double u_error,
    fm_inverse_cdf** table,
) noexcept with gil:
    args = <size_t>log_density, <size_t>user_data, low, high, u_error
    return build(objects.inverse_cdf, args, table)


cdef int inverse_cdf_draw "fm_do_inverse_cdf_draw"(
    fm_inverse_cdf* table, fm_rng* rng, double* out, int64_t n
) noexcept nogil:
    return draw_from(table, INVERSE_CDF, rng, out, n)


cdef int rejection_new "fm_do_rejection_new"(
    fm_callback log_density, fm_callback propose, fm_callback proposal_density, void* user_data,
    int64_t size, double log_bound, fm_rejection** sampler,
) noexcept with gil:
    addresses = <size_t>log_density, <size_t>propose, <size_t>proposal_density
    return build(objects.rejection, (addresses, <size_t>user_data, size, log_bound), sampler)


cdef int finish_rejection(Handle* handle, Handle* rng, double* out, int64_t n) noexcept with gil:
    """Draw if the tapes call Python, and explain any shortfall."""
    cdef Rejection core = <Rejection>handle.core
    try:
        if not core.calls_python() or core.collect_anew(out, n, next_key(rng.bits)) < n:
            owner_of(handle)._refuse(core, n)
        return FM_OK
    except BaseException as error:
        return report(error)


cdef int rejection_draw "fm_do_rejection_draw"(
    fm_rejection* sampler, fm_rng* rng, double* out, int64_t n
) noexcept nogil:
    cdef Handle* handle = <Handle*>sampler
    if not is_a(handle, REJECTION):
        return refuse("sampler is not a rejection sampler's handle")
    if check_draw(rng, out, n):
        return FM_ERROR_ARGUMENT
    if not (<Rejection>handle.core).calls_python():
        if (<Rejection>handle.core).collect_anew(out, n, next_key((<Handle*>rng).bits)) == n:
            return FM_OK
    return finish_rejection(handle, <Handle*>rng, out, n)


cdef int resampler_new "fm_do_resampler_new"(
    int64_t scheme, int64_t n_weights, int64_t n, fm_resampler** resampler
) noexcept with gil:
    return build(objects.picker, (scheme, n_weights, n), resampler)


cdef int refuse_weights(const double* weights, int64_t n) noexcept with gil:
    try:
        objects.refuse_weights(copy_of(weights, n))
    except BaseException as error:
        return report(error)
    return refuse("the weights changed during the call")


cdef int resample "fm_do_resample"(
    fm_resampler* resampler, fm_rng* rng, const double* weights, int64_t* out
) noexcept nogil:
    if not is_a(resampler, RESAMPLER) or weights == NULL:
        return refuse("resampler is not a resampler's handle, or weights is NULL")
    cdef void* core = (<Handle*>resampler).core
    if check_draw(rng, out, (<Picker>core).n_out):
        return FM_ERROR_ARGUMENT
    if not (<Picker>core).take(weights):
        return refuse_weights(weights, (<Picker>core).given.count)
    (<Picker>core).pick(<Py_ssize_t*>out, next_key((<Handle*>rng).bits))
    return FM_OK
