from fermiac._core.frame cimport Frame, Operand
from fermiac._core.kernels.interface cimport Link, Source
from fermiac._core.memory cimport Arena


cdef struct Patch:
    # An address that the caller's bindings decide: its offset in bytes among the links.
    Py_ssize_t offset
    Operand value


cdef class FusedRun:
    cdef Arena arena
    cdef Py_ssize_t n_links, n_patches
    # Each worker's own copy.
    cdef Link** links
    cdef Patch* patches

    cdef void point(self, Source* source, place, const Frame* frames, int n_frames) except *
    cdef void run(
        self, const Frame* frame, int worker, Py_ssize_t lane, Py_ssize_t count
    ) noexcept nogil


cdef FusedRun fuse(list instructions, const Frame* frames, int n_frames)
