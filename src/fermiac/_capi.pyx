"""The functions of the C interface, which include/fermiac.h describes.

One that draws or steps calls the same core as Python does, without the GIL. One that builds an
object, or has an error to explain, takes the GIL and calls ``_capi_objects``.
"""

import numpy as np

from cpython.pycapsule cimport PyCapsule_New
from cpython.ref cimport Py_DECREF, Py_INCREF
from libc.stdint cimport int64_t, uint64_t
from libc.stdio cimport snprintf
from libc.stdlib cimport calloc, free
from libc.string cimport memcpy

from fermiac._core.direct cimport fill_from_stream
from fermiac._core.kernels.dispatch cimport block_kernels
from fermiac._core.kernels.interface cimport Kernel, Stream
from fermiac._core.lcg cimport fill_states
from fermiac._core.memory cimport data_of
from fermiac._core.native cimport (
    FILTER,
    INVERSE_CDF,
    REJECTION,
    RESAMPLER,
    RNG,
    TABLE,
    Handle,
    Kind,
)
from fermiac._core.online_filter cimport OnlineFilter
from fermiac._core.rejection cimport Rejection
from fermiac._core.resampling cimport Picker
from fermiac._core.streams cimport DIRECT, bits_of, next_key, open_stream
from fermiac._core.table cimport Table
from fermiac.capi cimport (
    FM_API_VERSION,
    FM_ERROR_ARGUMENT,
    FM_OK,
    fm_callback,
    fm_filter,
    fm_filter_options,
    fm_inverse_cdf,
    fm_model,
    fm_rejection,
    fm_resampler,
    fm_rng,
    fm_table,
)

from fermiac import _capi_objects as objects
from fermiac.sampling._tables import WeightTable


cdef extern from *:
    """
    #include "platform.h"
    static FM_THREAD_LOCAL char fm_message[1024];

    #define FM_DECLARE(name, parameters, arguments) static int fm_do_##name parameters;
    #define FM_LIST(name, parameters, arguments) fm_do_##name,
    FM_FUNCTIONS(FM_DECLARE)
    static const char *fm_do_last_error(void) { return fm_message; }
    static fm_api fm_functions = {FM_API_VERSION, fm_do_last_error, FM_FUNCTIONS(FM_LIST)};
    """
    char[1024] message "fm_message"
    int functions "fm_functions"

CAPSULE = PyCapsule_New(&functions, "fm_api", NULL)
ADDRESS = <size_t>&functions
VERSION = FM_API_VERSION


cdef int refuse(const char* text) noexcept nogil:
    snprintf(message, sizeof(message), "%s", text)
    return FM_ERROR_ARGUMENT


cdef int report(error) noexcept:
    text = f"{type(error).__name__}: {error}".encode(errors="replace")[:sizeof(message) - 1]
    text = text.decode(errors="ignore").encode()
    refuse(text)
    return objects.error_code(error)


cdef bint is_a(const void* handle, Kind kind) noexcept nogil:
    return handle != NULL and (<const Handle*>handle).kind == kind


cdef int check_draw(const void* rng, const void* out, int64_t n) noexcept nogil:
    if not is_a(rng, RNG):
        return refuse("rng is not a generator's handle")
    if n < 0 or out == NULL and n:
        return refuse("n must not be negative, and out must not be NULL")
    return FM_OK


cdef object copy_of(const double* values, int64_t n):
    if values == NULL:
        return None
    array = np.empty(max(n, 0))
    memcpy(data_of(array, "f"), values, array.nbytes)
    return array


cdef object generator_of(fm_rng* rng):
    if not is_a(rng, RNG) or (<Handle*>rng).owner == NULL:
        raise ValueError("rng must be a handle from fm_rng_new or from Python")
    return owner_of(rng)


cdef object owner_of(void* handle):
    return (<list>(<Handle*>handle).owner)[0]


cdef int follow_filter(Handle* handle) except -1:
    """Point at the filter's present core, which changes when it makes room or is traced anew."""
    objects.check_filter(owner_of(handle))
    core = (<list>handle.owner)[1] = owner_of(handle)._core
    handle.core = <void*>core
    return 0


cdef int wrap(owner, void** result) except -1:
    cdef Handle handle = Handle(RNG, NULL, NULL, NULL)
    cdef list kept = [owner, None]
    if result == NULL:
        raise ValueError("the pointer that is to receive the handle is NULL")
    if isinstance(owner, np.random.Generator):
        handle.bits = bits_of(owner.bit_generator)
    elif isinstance(owner, WeightTable):
        handle.kind, kept[1] = TABLE, owner._table
    elif type(owner) is objects.InverseCDF:
        handle.kind, kept[1] = INVERSE_CDF, owner._table
    elif isinstance(owner, objects.RejectionSampler):
        handle.kind, kept[1] = REJECTION, owner._new_core()
    elif isinstance(owner, Picker):
        handle.kind, kept[1] = RESAMPLER, owner
    elif isinstance(owner, objects.ParticleFilter):
        objects.check_filter(owner)
        handle.kind, kept[1] = FILTER, owner._core
    else:
        raise TypeError(
            "a handle needs a numpy.random.Generator, a table, an InverseCDF of a log-density, a "
            f"RejectionSampler or a ParticleFilter; got {owner!r}"
        )
    handle.owner, handle.core = <void*>kept, <void*>kept[1]
    result[0] = calloc(1, sizeof(Handle))
    if result[0] == NULL:
        raise MemoryError("there is no memory for a handle")
    (<Handle*>result[0])[0] = handle
    Py_INCREF(kept)
    return 0


cdef int build(make, tuple args, void* result) noexcept:
    try:
        if result != NULL:
            (<void**>result)[0] = NULL
        return wrap(make(*args), <void**>result)
    except BaseException as error:
        return report(error)


cdef int release "fm_do_release"(void* handle) noexcept with gil:
    cdef Handle* own = <Handle*>handle
    if own == NULL:
        return FM_OK
    if not RNG <= own.kind <= FILTER or own.owner == NULL:
        return refuse("this is not a handle that can be released")
    Py_DECREF(<object>own.owner)
    own.kind = <Kind>0
    free(own)
    return FM_OK


def _same(owner):
    return owner


cdef int from_python "fm_do_from_python"(void* owner, void** handle) noexcept with gil:
    return refuse("object is NULL") if owner == NULL else build(_same, (<object>owner,), handle)


cdef int rng_new "fm_do_rng_new"(uint64_t seed, fm_rng** rng) noexcept with gil:
    return build(np.random.default_rng, (seed,), rng)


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


cdef int filter_from_model "fm_do_filter_from_model"(
    void* model, const fm_filter_options* options, fm_rng* rng, fm_filter** result
) noexcept with gil:
    if model == NULL or options == NULL:
        return refuse("the model and the options must not be NULL")
    try:
        return build(objects.new_filter, (<object>model, options[0], generator_of(rng)), result)
    except BaseException as error:
        return report(error)


cdef int filter_new "fm_do_filter_new"(
    const fm_model* model, const fm_filter_options* options, fm_rng* rng, fm_filter** result
) noexcept with gil:
    if model == NULL:
        return refuse("the model must not be NULL")
    try:
        addresses = (
            <size_t>model.initial, <size_t>model.transition, <size_t>model.observation_density,
            <size_t>model.transition_density,
        )
        built = objects.compiled_model(model.state_size, addresses, <size_t>model.user_data)
    except BaseException as error:
        return report(error)
    return filter_from_model(<void*>built, options, rng, result)


cdef int refresh(Handle* handle) noexcept with gil:
    try:
        return follow_filter(handle)
    except BaseException as error:
        return report(error)


cdef int check_filter(fm_filter* handle, bint needs_particles) noexcept nogil:
    if not is_a(handle, FILTER):
        return refuse("filter is not a filter's handle")
    cdef Handle* own = <Handle*>handle
    cdef int status = refresh(own) if (<OnlineFilter>own.core).stale else FM_OK
    if not status and needs_particles and not (<OnlineFilter>own.core).step:
        return refuse("the filter has no particles before its first step")
    return status


cdef int step_in_python(
    Handle* handle, const double* y, const double* time, const double* given
) noexcept with gil:
    cdef OnlineFilter core = <OnlineFilter>handle.core
    try:
        objects.step(
            owner_of(handle), copy_of(y, core.n_entries), None if time == NULL else time[0],
            copy_of(given, core.n_inputs),
        )
        return FM_OK
    except BaseException as error:
        return report(error)


cdef int filter_step "fm_do_filter_step"(
    fm_filter* handle, const double* y, const double* time, const double* given
) noexcept nogil:
    cdef int status = check_filter(handle, False)
    if status:
        return status
    cdef void* core = (<Handle*>handle).core
    if given != NULL and not (<OnlineFilter>core).n_inputs:
        return refuse("input is not NULL, but the filter was made to take none")
    if (<OnlineFilter>core).push_without_python(y, time, given):
        return FM_OK
    return step_in_python(<Handle*>handle, y, time, given)


cdef int filter_sizes "fm_do_filter_sizes"(
    fm_filter* handle, int64_t* n_steps, int64_t* n_particles, int64_t* state_size
) noexcept nogil:
    cdef int status = check_filter(handle, False)
    if status:
        return status
    cdef void* core = (<Handle*>handle).core
    if n_steps != NULL:
        n_steps[0] = (<OnlineFilter>core).step
    if n_particles != NULL:
        n_particles[0] = (<OnlineFilter>core).count
    if state_size != NULL:
        state_size[0] = (<OnlineFilter>core).rows
    return FM_OK


cdef int filter_read "fm_do_filter_read"(
    fm_filter* handle, double* log_likelihood, double* ess, double* mean, double* var
) noexcept nogil:
    cdef int status = check_filter(handle, ess != NULL or mean != NULL or var != NULL)
    if not status:
        (<OnlineFilter>(<Handle*>handle).core).read(log_likelihood, ess, mean, var)
    return status


cdef int filter_particles "fm_do_filter_particles"(
    fm_filter* handle, double* particles, double* weights
) noexcept nogil:
    cdef int status = check_filter(handle, True)
    if not status:
        (<OnlineFilter>(<Handle*>handle).core).read_particles(particles, weights)
    return status


cdef int filter_smooth "fm_do_filter_smooth"(
    fm_filter* handle, fm_rng* rng, double* paths, int64_t n_paths
) noexcept with gil:
    cdef int status = check_filter(handle, True) or check_draw(rng, paths, n_paths)
    if status:
        return status
    try:
        result = objects.smoothed_paths(owner_of(handle), n_paths, generator_of(rng))
        memcpy(paths, data_of(result, "f"), result.nbytes)
        return FM_OK
    except BaseException as error:
        return report(error)
