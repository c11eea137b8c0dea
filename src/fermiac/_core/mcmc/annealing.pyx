"""Simulated annealing: a walker that cools, and the best state that it has met."""

from libc.math cimport exp

from fermiac._core.mcmc.chain cimport Kernel
from fermiac._core.mcmc.density cimport Spot
from fermiac._core.mcmc.walker cimport Walker


cdef class Annealing(Kernel):
    """The `log_temperatures` are evenly spaced over `n_steps`. It records no state.

    At step `polish_from` it goes back to its best state, which it may have left while still warm.
    """

    cdef Walker walker
    cdef const double* log_temperatures
    cdef Py_ssize_t n_gaps, polish_from
    cdef double pace
    # The highest log-density, and then its state.
    cdef double* best
    # The least and the greatest value that each entry has had, in turn.
    cdef double* span

    def __init__(self, Walker walker, log_temperatures, Py_ssize_t n_steps, Py_ssize_t polish_from):
        self.chain, self.walker, self.n_statistics = walker.chain, walker, 2
        self.log_temperatures = self.chain.arena.borrow_doubles(log_temperatures)
        self.n_gaps, self.polish_from = len(log_temperatures) - 1, polish_from
        self.pace = self.n_gaps / <double>max(1, n_steps - 1)
        self.best = self.chain.keep("best", 1 + walker.n_rows)
        self.span = self.chain.keep("span", 2 * walker.size)

    def report(self):
        return {"best": self.chain.arrays["best"][0].copy()}

    cdef void place(self, const double* state) noexcept nogil:
        self.walker.place(state)
        self.walker.record(self.best + 1, self.best)
        cdef Py_ssize_t i
        for i in range(2 * self.walker.size):
            self.span[i] = self.walker.position[i // 2]

    cdef void leap(self) noexcept nogil:
        """Try a long move of one entry, since the walk's own steps shrink to fit one peak."""
        cdef Py_ssize_t i, index = self.chain.below(self.walker.size)
        cdef double* ends = self.span + 2 * index
        cdef double* trial = self.walker.trial
        cdef Spot spot
        for i in range(self.walker.size):
            trial[i] = self.walker.position[i]
        ends[0], ends[1] = min(ends[0], trial[index]), max(ends[1], trial[index])
        cdef double length = (ends[1] - ends[0]) * exp(-1 - 5 * self.chain.uniform())
        trial[index] += length * self.chain.normals(1)[0]
        if self.chain.log_uniform() < self.walker.evaluate(&spot) - self.walker.level():
            self.walker.go(trial, &spot)

    cdef void step(self) noexcept nogil:
        cdef double along = self.chain.dice.iteration * self.pace
        cdef Py_ssize_t k = min(<Py_ssize_t>along, self.n_gaps - 1)
        cdef const double* ends = self.log_temperatures + k
        self.walker.status.beta = exp(-ends[0] - (along - k) * (ends[1] - ends[0]))
        if self.chain.dice.iteration == self.polish_from:
            self.walker.place(self.best + 1)
        if self.walker.metric is not None and self.chain.dice.iteration % 2:
            self.leap()
        self.walker.step()
        if self.walker.status.spot.value > self.best[0]:
            self.walker.record(self.best + 1, self.best)

    cdef void record(self, double* state, double* statistics) noexcept nogil:
        statistics[0], statistics[1] = self.walker.status.spot.value, 1 / self.walker.status.beta
