from fermiac._core.kernels.interface cimport PAD, BlockKernels, Call, Kernel


cdef const BlockKernels* block_kernels() noexcept nogil
cdef Kernel find_kernel(str name) except NULL


cdef inline void apply_in_place(Kernel kernel, double* values, Py_ssize_t count) noexcept nogil:
    """Run a kernel of one argument; `values` must have room for a padded count."""
    cdef Call call
    call.out, call.count, call.scalars = values, count, 0
    call.args[0] = values
    kernel(&call)


cdef inline void apply_to_pair(
    Kernel kernel, double* out, const double* a, const double* b, Py_ssize_t count
) noexcept nogil:
    """Run a kernel of two arguments; all three arrays must have room for a padded count."""
    cdef Call call
    call.out, call.count, call.scalars = out, count, 0
    call.args[0], call.args[1] = a, b
    kernel(&call)


cdef inline double quick_sum(const double* values, Py_ssize_t count) noexcept nogil:
    """A sum by the kernel, which is also the quickest way to notice a NaN or an infinity."""
    cdef double[PAD] total
    cdef Call call
    call.out, call.inner, call.args[0] = total, count, values
    block_kernels().sum(&call)
    return total[0]
