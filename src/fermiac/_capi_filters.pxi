# The C interface to the particle filter.

from fermiac._core.online_filter cimport OnlineFilter
from fermiac.capi cimport fm_filter, fm_filter_options, fm_model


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


cdef int follow_filter(Handle* handle) except -1:
    """Point at the filter's present core, which changes when it makes room or is traced anew."""
    objects.check_filter(owner_of(handle))
    core = (<list>handle.owner)[1] = owner_of(handle)._core
    handle.core = <void*>core
    return 0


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
