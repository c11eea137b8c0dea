"""Simulated annealing: a walker that cools, and the best state that it has met."""

from libc.math cimport exp

from fermiac._core.mcmc.chain cimport Kernel
from fermiac._core.mcmc.walker cimport Walker


cdef class Annealing(Kernel):
    """The `log_temperatures` are evenly spaced over `n_steps`. It records no state."""

    cdef Walker walker
    cdef const double* log_temperatures
    cdef Py_ssize_t n_gaps
    cdef double pace
    # The highest log-density, and then its state.
    cdef double* best

    def __init__(self, Walker walker, log_temperatures, Py_ssize_t n_steps):
        self.chain, self.walker, self.n_statistics = walker.chain, walker, 2
        self.log_temperatures = self.chain.arena.borrow_doubles(log_temperatures)
        self.n_gaps = len(log_temperatures) - 1
        self.pace = self.n_gaps / <double>max(1, n_steps - 1)
        self.best = self.chain.keep("best", 1 + walker.n_rows)

    def report(self):
        return {"best": self.chain.arrays["best"][0].copy()}

    cdef void place(self, const double* state) noexcept nogil:
        self.walker.place(state)
        self.walker.record(self.best + 1, self.best)

    cdef void step(self) noexcept nogil:
        cdef double along = self.chain.dice.iteration * self.pace
        cdef Py_ssize_t k = min(<Py_ssize_t>along, self.n_gaps - 1)
        cdef const double* ends = self.log_temperatures + k
        self.walker.status.beta = exp(-ends[0] - (along - k) * (ends[1] - ends[0]))
        self.walker.step()
        if self.walker.status.spot.value > self.best[0]:
            self.walker.record(self.best + 1, self.best)

    cdef void record(self, double* state, double* statistics) noexcept nogil:
        statistics[0], statistics[1] = self.walker.status.spot.value, 1 / self.walker.status.beta
