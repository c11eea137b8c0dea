from libc.stdint cimport int64_t

from fermiac._core.mcmc.chain cimport Kernel
from fermiac._core.mcmc.density cimport Density, Spot, level_of
from fermiac._core.mcmc.metric cimport Metric


cdef struct Status:
    Spot spot
    double beta
    # Since the burn-in ended.
    double accepted, tried, n_divergent
    int64_t age


cdef class Walker(Kernel):
    cdef Density density
    cdef Metric metric
    cdef Py_ssize_t size, horizon, burn_in
    # Whether it is only a helper, whose density may be improper or overflow.
    cdef bint is_hot
    cdef Status* status
    cdef double* position
    cdef double* trial
    cdef double* probe

    cdef void moved(self) noexcept nogil
    cdef void move(self) noexcept nogil
    cdef void restart(self, bint rescaled) noexcept nogil
    cdef bint has_run_away(self) noexcept nogil
    cdef void judge(self, const double* position) noexcept nogil
    cdef double evaluate(self, Spot* spot) noexcept nogil
    cdef void go(self, const double* position, const Spot* spot) noexcept nogil

    cdef inline double level(self) noexcept nogil:
        return level_of(&self.status.spot, self.status.beta)

    cdef inline bint is_adapting(self) noexcept nogil:
        return self.status.age < self.horizon

    cdef inline bint is_counting(self) noexcept nogil:
        return self.status.age >= self.burn_in

    cdef inline void count(self, double accepted) noexcept nogil:
        if self.is_counting():
            self.status.accepted += accepted
            self.status.tried += 1
