from fermiac._core.kernels.interface cimport Kernel, Stream


cdef void fill_from_stream(
    Kernel kernel, double* out, Py_ssize_t count, Stream* stream
) noexcept nogil
