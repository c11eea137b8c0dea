"""Aligned buffers, and raw pointers into NumPy arrays."""

import numpy as np

from cpython.buffer cimport PyBUF_C_CONTIGUOUS, PyBuffer_Release, PyObject_GetBuffer

cdef Py_ssize_t CACHE_LINE = 64
cdef Py_ssize_t SMALL = 65536
cdef dict USUAL = {"f": np.dtype(np.float64), "i": np.dtype(np.intp)}


cdef void* data_of(object array, str kind) except? NULL:
    """The first item of a C-contiguous array of 8-byte numbers of the given NumPy kind."""
    cdef Py_buffer view
    dtype = array.dtype
    if dtype is not USUAL.get(kind) and (dtype.kind != kind or dtype.itemsize != 8):
        raise TypeError(f"expected 8-byte items of kind {kind!r}, got {array.dtype}")
    PyObject_GetBuffer(array, &view, PyBUF_C_CONTIGUOUS)
    cdef void* data = view.buf
    PyBuffer_Release(&view)
    return data


def aligned(shape, dtype=np.float64):
    """An uninitialised array that starts on a cache line, so no vector straddles two."""
    cdef Py_ssize_t count = 1
    for length in shape:
        count *= length
    raw = np.empty(count + CACHE_LINE // 8, dtype)
    cdef Py_ssize_t skip = -<size_t>data_of(raw, raw.dtype.kind) % CACHE_LINE // 8
    return raw[skip:skip + count].reshape(shape)


cdef class Arena:
    """Keeps memory alive for as long as its owner holds pointers into it."""

    def __cinit__(self):
        self.owned = []

    cdef void* allocate(self, Py_ssize_t count, Py_ssize_t item_size) except NULL:
        """Zeroed and aligned, with room for a kernel to run past the last item."""
        cdef Py_ssize_t size = count * item_size + 4 * CACHE_LINE
        cdef char* start
        if size <= SMALL:
            raw = bytearray(size)
            start = <char*><bytearray>raw
        else:
            # NumPy's pages stay untouched until they are used, and may be huge pages.
            raw = np.zeros(size // 8)
            start = <char*>data_of(raw, "f")
        self.owned.append(raw)
        return start + -<size_t>start % CACHE_LINE

    cdef void* keep(self, object helper) except NULL:
        self.owned.append(helper)
        return <void*>helper

    cdef double* doubles(self, Py_ssize_t count) except NULL:
        return <double*>self.allocate(count, sizeof(double))

    cdef Py_ssize_t* integers(self, Py_ssize_t count) except NULL:
        return <Py_ssize_t*>self.allocate(count, sizeof(Py_ssize_t))

    cdef double* borrow_doubles(self, object array) except? NULL:
        self.owned.append(array)
        return <double*>data_of(array, "f")

    cdef Py_ssize_t* borrow_integers(self, object array) except? NULL:
        self.owned.append(array)
        return <Py_ssize_t*>data_of(array, "i")
