"""Run one kernel over NumPy arrays, with no tape."""

import numpy as np

from cpython.exc cimport PyErr_CheckSignals
from libc.string cimport memcpy

from fermiac._core.kernels.dispatch cimport find_kernel
from fermiac._core.kernels.interface cimport BLOCK, PAD, Call
from fermiac._core.memory cimport data_of
from fermiac._core.streams cimport RandomStream

cdef Py_ssize_t BETWEEN_SIGNALS = 512 * BLOCK


cdef void run_part(Kernel kernel, Call call, int arity, Py_ssize_t start) noexcept nogil:
    """Run `call.count` items from `start`, touching no memory past them."""
    cdef double[4][PAD] spare
    cdef Py_ssize_t i, rest = call.count % PAD
    cdef int k
    call.count -= rest
    call.out += start
    for k in range(arity):
        if not call.scalars >> k & 1:
            call.args[k] += start
    kernel(&call)
    if rest:
        for k in range(arity):
            if not call.scalars >> k & 1:
                for i in range(PAD):
                    spare[k][i] = call.args[k][call.count + min(i, rest - 1)]
                call.args[k] = spare[k]
        out = call.out + call.count
        call.out, call.count = spare[3], rest
        kernel(&call)
        memcpy(out, spare[3], rest * sizeof(double))


cdef void fill_from_stream(
    Kernel kernel, double* out, Py_ssize_t count, Stream* stream
) noexcept nogil:
    """The draws that `apply_kernel` would make with a kernel of no arguments."""
    cdef Call call
    cdef Py_ssize_t start
    call.out, call.scalars, call.stream = out, 0, stream
    for start from 0 <= start < count by BLOCK:
        call.count = min(<Py_ssize_t>BLOCK, count - start)
        run_part(kernel, call, 0, start)


def apply_kernel(str name, args, shape, RandomStream stream=None):
    """The kernel's results in a new array; each argument broadcasts to `shape`."""
    cdef Kernel kernel = find_kernel(name)
    cdef Call call
    cdef int arity = len(args)
    cdef Py_ssize_t start = 0
    out = np.empty(shape)
    cdef Py_ssize_t count = out.size
    call.out = <double*>data_of(out, "f")
    call.scalars = 0
    call.stream = &stream.stream if stream is not None else NULL
    arrays = []
    for k, arg in enumerate(args):
        array = np.asarray(arg, np.float64)
        if array.size == 1:
            call.scalars |= 1 << k
        else:
            array = np.ascontiguousarray(np.broadcast_to(array, shape))
        arrays.append(array)
        call.args[k] = <double*>data_of(array, "f")
    if count <= BLOCK:
        call.count = count
        if count:
            run_part(kernel, call, arity, 0)
        return out
    while start < count:
        with nogil:
            while start < count:
                call.count = min(<Py_ssize_t>BLOCK, count - start)
                run_part(kernel, call, arity, start)
                start += BLOCK
                if start % BETWEEN_SIGNALS == 0:
                    break
        PyErr_CheckSignals()
    return out
