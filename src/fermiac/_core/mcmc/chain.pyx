"""A chain's memory and random numbers, the base of kernels, and the loop that runs them."""

import numpy as np

from libc.string cimport memcpy

from fermiac._core.kernels.interface cimport PAD, padded
from fermiac._core.memory cimport data_of
from fermiac._core.platform cimport atomic_add
from fermiac._core.pool cimport Job
from fermiac._core.streams cimport CHAIN, as_key, open_stream

from fermiac._core.memory import aligned

cdef dict FAILURES = {
    BAD_VALUE: "value", BAD_GRADIENT: "gradient", OUT_OF_BOUNDS: "bounds",
    IMPOSSIBLE: "impossible", RUNAWAY: "runaway",
}


cdef class Chain:
    """`room` is the most entries in a point. `arrays` lists what was kept under each name."""

    def __init__(self, key, Py_ssize_t number, Py_ssize_t room):
        self.arena, self.arrays = Arena(), {}
        self.dice = <Dice*>self.keep("dice", sizeof(Dice) // 8)
        self.watch = <Watch*>self.arena.allocate(1, sizeof(Watch))
        self.n_stocked = max(4 * STOCK, padded(room))
        self.stock = self.keep("normals", self.n_stocked)
        self.point = np.zeros(2 * room + 1)
        self.evidence = self.arena.borrow_doubles(self.point)
        open_stream(&self.dice.stream, as_key(key), CHAIN, 0, number)

    cdef double* keep(self, str name, Py_ssize_t count) except NULL:
        """Zeroed memory that is part of the chain's state, with room for a kernel to overrun."""
        array = aligned((count + 2 * PAD,))
        array.fill(0.0)
        self.arrays.setdefault(name, []).append(array[:count])
        return self.arena.borrow_doubles(array)

    cdef void halt(self) noexcept nogil:
        self.halted = True
        self.team.stop()

    cdef void fail(
        self, Failure failure, void* culprit, const double* point, Py_ssize_t count
    ) noexcept nogil:
        if not self.halted:
            self.failure, self.culprit = failure, culprit
            memcpy(self.evidence, point, count * sizeof(double))
            self.halt()

    cdef void pulse(self) noexcept nogil:
        cdef Watch* watch = self.watch
        atomic_add(&self.team.steps_done, self.dice.iteration - watch.reported)
        watch.reported, watch.work = self.dice.iteration, 0
        if self.team.pulse(self.worker):
            self.halted = True

    def reseed(self, key, Py_ssize_t number):
        """Go on with a new stream, as kernels of another width must."""
        open_stream(&self.dice.stream, as_key(key), CHAIN, self.dice.iteration, number)
        self.dice.n_uniforms = self.dice.n_log_uniforms = self.dice.n_normals = 0

    def finding(self):
        """None, or the kind of failure, the formula at fault, and its input."""
        if self.failure == NO_FAILURE:
            return None
        return FAILURES[self.failure], <object>self.culprit, self.point


cdef class Kernel:
    """A transition that leaves the target invariant once it has stopped adapting."""

    def report(self):
        """How it has fared, and what it has learnt."""
        return {}

    cdef void place(self, const double* state) noexcept nogil:
        """Go to a state, which is on the user's scale."""

    cdef void step(self) noexcept nogil:
        pass

    cdef void record(self, double* state, double* statistics) noexcept nogil:
        """Write `n_rows` and `n_statistics` numbers. The first statistic is the log-density."""


cdef class Runner(Job):
    """A kernel for each chain, and the state at which each starts."""

    cdef Arena arena
    cdef void** kernels
    cdef double** starts
    cdef Py_ssize_t n_chains, n_draws, burn_in, thin, n_steps, first
    cdef double* draws
    cdef double* statistics
    cdef Team team

    def __init__(self, kernels, starts):
        self.arena, self.n_chains = Arena(), len(kernels)
        self.kernels = <void**>self.arena.allocate(self.n_chains, sizeof(void*))
        self.starts = <double**>self.arena.allocate(self.n_chains, sizeof(void*))
        for k, kernel in enumerate(kernels):
            self.kernels[k] = self.arena.keep(<Kernel?>kernel)
            self.starts[k] = self.arena.borrow_doubles(starts[k])

    def run(
        self, Py_ssize_t burn_in, Py_ssize_t thin, Py_ssize_t n_steps, Py_ssize_t first, draws,
        statistics, Team team, bint threads,
    ):
        """Go on until each chain has taken `n_steps` in all, or one halts.

        The arrays are indexed (chain, draw less `first`, row).
        """
        self.burn_in, self.thin, self.n_draws, self.team = burn_in, thin, draws.shape[1], team
        self.n_steps, self.first = n_steps, first
        self.draws = <double*>data_of(draws, "f")
        self.statistics = <double*>data_of(statistics, "f")
        for k in range(self.n_chains):
            (<Kernel>self.kernels[k]).chain.team = team
        with nogil:
            team.run(self, self.n_chains, threads)

    cdef int task(self, Py_ssize_t index, int worker) except -1 nogil:
        self.advance(<Kernel>self.kernels[index], index, worker)
        return 0

    cdef void advance(self, Kernel kernel, Py_ssize_t index, int worker) noexcept nogil:
        cdef Dice* dice = kernel.chain.dice
        cdef Py_ssize_t row, draw = max(0, dice.iteration - self.burn_in) // self.thin
        kernel.chain.worker, kernel.chain.watch.reported = worker, dice.iteration
        kernel.chain.pulse()
        if not dice.iteration:
            kernel.place(self.starts[index])
        while dice.iteration < self.n_steps:
            kernel.step()
            if kernel.chain.halted:
                return
            dice.iteration += 1
            if dice.iteration == self.burn_in + (draw + 1) * self.thin:
                row, draw = index * self.n_draws + draw - self.first, draw + 1
                kernel.record(
                    self.draws + row * kernel.n_rows, self.statistics + row * kernel.n_statistics
                )
        kernel.chain.pulse()
