

cdef api Py_ssize_t gamma(
    Py_ssize_t n, const double* x, long long n_in, double* out, Py_ssize_t n_out,
    capi.fm_rng* rng, void* data,
) noexcept nogil:
    for i in range(n):
        out[i] = 1.5 * log(x[i]) - x[i]
    return n


cdef extern from "math.h" nogil:
    double log(double x)
