"""The moves of a sequential sampler: a few steps of a walker from each of many points."""

from fermiac._core.mcmc.chain cimport Kernel
from fermiac._core.mcmc.walker cimport Walker


cdef class Population(Kernel):
    """Step k moves row k of `points` at the inverse temperature `beta`.

    Its statistic is the part of the log-density that is tempered.
    """

    cdef Walker walker
    cdef const double* points
    cdef Py_ssize_t n_moves

    def __init__(self, Walker walker, points, double beta, Py_ssize_t n_moves):
        self.chain, self.walker, self.n_moves = walker.chain, walker, n_moves
        self.n_rows, self.n_statistics = walker.n_rows, 1
        self.points, walker.status.beta = self.chain.arena.borrow_doubles(points), beta

    def report(self):
        return self.walker.report()

    cdef void step(self) noexcept nogil:
        self.walker.place(self.points + self.chain.dice.iteration * self.n_rows)
        for _ in range(self.n_moves):
            self.walker.step()

    cdef void record(self, double* state, double* statistics) noexcept nogil:
        self.walker.density.constrain(self.walker.position, state)
        statistics[0] = self.walker.status.spot.value
