"""The functions of the C interface, which include/fermiac.h describes.

One that draws or steps calls the same core as Python does, without the GIL. One that builds an
object, or has an error to explain, takes the GIL and calls ``_capi_objects``.

This file has the table of functions, the errors and the handles. It includes the rest, since the
table needs them all in one C file.
"""

import numpy as np

from cpython.pycapsule cimport PyCapsule_New
from cpython.ref cimport Py_DECREF, Py_INCREF
from libc.stdint cimport int64_t, uint64_t
from libc.stdio cimport snprintf
from libc.stdlib cimport calloc, free
from libc.string cimport memcpy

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
from fermiac._core.resampling cimport Picker
from fermiac._core.streams cimport bits_of
from fermiac.capi cimport FM_API_VERSION, FM_ERROR_ARGUMENT, FM_OK, fm_rng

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
            "the owner of a handle must be a numpy.random.Generator, a table, an InverseCDF of a "
            f"log-density, a RejectionSampler or a ParticleFilter; got {owner!r}"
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


include "_capi_sampling.pxi"
include "_capi_filters.pxi"
