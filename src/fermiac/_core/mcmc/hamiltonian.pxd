from fermiac._core.mcmc.density cimport Spot
from fermiac._core.mcmc.walker cimport Walker


cdef struct Phase:
    # The momentum and the force are whitened by the metric.
    double* position
    double* force
    double* momentum
    Spot spot


cdef struct Pace:
    double step_size
    # The state of the dual averaging.
    double centre, shortfall, log_average, n_updates
    # Since the last draw was recorded.
    double n_steps, n_divergent, n_saturated
    double energy
    double is_stale


cdef class Hamiltonian(Walker):
    cdef Pace* pace
    cdef Phase* here
    cdef double* force
    cdef double target

    cdef Phase* make_phases(self, Py_ssize_t count) except NULL
    cdef void copy(self, Phase* target, const Phase* source, bint momentum) noexcept nogil
    cdef double energy(self, const Phase* phase) noexcept nogil
    cdef double leap(self, Phase* phase, double step) noexcept nogil
    cdef bint diverges(self, double error) noexcept nogil
    cdef void settle(self, const Phase* phase, double energy) noexcept nogil
    cdef void launch(self) noexcept nogil
    cdef void find_step(self) noexcept nogil
    cdef void tune(self, double acceptance) noexcept nogil
    cdef double travel(self) noexcept nogil
