from fermiac._core.mcmc.chain cimport Chain
from fermiac._core.mcmc.formula cimport Formula


cdef struct Spot:
    # The logarithms of the density's parts at one point. Only `value` is tempered.
    double value, prior, jacobian
    # The seed of the run that estimated `value`, if the density has one.
    double seed


cdef struct Bound:
    Py_ssize_t index
    double low, high, width
    # The nearest numbers inside.
    double lowest, highest
    # At the latest point: dx / du, and the derivative of its logarithm.
    double slope, bend


cdef inline double level_of(const Spot* spot, double beta) noexcept nogil:
    return beta * spot.value + (spot.prior + spot.jacobian)


cdef class Density:
    cdef Chain chain
    cdef Formula formula
    cdef readonly Py_ssize_t size
    cdef Py_ssize_t n_bounds, prior_start
    cdef bint whole
    cdef public bint has_seed
    cdef const Py_ssize_t* rows
    cdef const double* low
    cdef const double* high
    cdef Bound* bounds
    cdef double* powers
    cdef double log_widths

    cdef double constrain(self, const double* position, double* state) noexcept nogil
    cdef void unconstrain(self, const double* state, double* position) noexcept nogil
    cdef bint contains(self, const double* values) noexcept nogil
    cdef double at(
        self, const double* position, double beta, Spot* spot, double* gradient
    ) noexcept nogil
