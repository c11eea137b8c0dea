"""Parallel tempering, with swaps between even and then odd neighbours (Syed and others, 2022).

While the ladder adapts, each gap between log-temperatures widens or narrows until its swaps are
accepted at a target rate (Miasojedow, Moulines and Vihola, 2013), or at equal rates if the top is
fixed.
"""

from libc.math cimport exp, pow

from fermiac._core.mcmc.chain cimport Kernel
from fermiac._core.mcmc.walker cimport Status, Walker

cdef double TARGET = 0.45
cdef double WIDEST = 5.0


cdef struct Rung:
    # Towards the next one up. The counts start after the burn-in.
    double gap, accepted, tried
    # Whether the replica now here has been at the bottom (1), and since then at the top (2).
    double journey
    double n_round_trips


cdef class Tempering(Kernel):
    """The ladder adapts for `horizon` steps, keeping the sum of its `gaps` if it is `capped`."""

    cdef void** walkers
    cdef Rung* rungs
    cdef Py_ssize_t count, horizon
    cdef double height

    def __init__(self, walkers, gaps, Py_ssize_t horizon, bint capped):
        cdef Walker walker = walkers[0]
        self.chain, self.n_rows = walker.chain, walker.n_rows
        self.n_statistics = walker.n_statistics
        self.count, self.horizon, self.height = len(walkers), horizon, capped * gaps.sum()
        self.walkers = <void**>self.chain.arena.allocate(self.count, sizeof(void*))
        self.rungs = <Rung*>self.chain.keep("rungs", self.count * sizeof(Rung) // 8)
        for k, walker in enumerate(walkers):
            self.walkers[k], walker.is_hot = self.chain.arena.keep(walker), k > 0
            self.rungs[k].gap = gaps[k] if k < self.count - 1 else 0
        self.set_temperatures()

    def report(self):
        cdef Py_ssize_t k
        cdef Rung rung
        return {
            **(<Walker>self.walkers[0]).report(),
            "temperatures": [1 / (<Walker>self.walkers[k]).status.beta for k in range(self.count)],
            "swap_rate": [rung.accepted / rung.tried for rung in self.rungs[:self.count - 1]],
            "n_round_trips": int(self.rungs.n_round_trips),
        }

    cdef void set_temperatures(self) noexcept nogil:
        cdef double total = 0, log_temperature = 0
        cdef Py_ssize_t k
        for k in range(self.count):
            total += self.rungs[k].gap
        for k in range(self.count):
            (<Walker>self.walkers[k]).status.beta = exp(-min(log_temperature, 690.0))
            (<Walker>self.walkers[k]).moved()
            self.rungs[k].gap *= self.height / total if self.height else 1
            log_temperature += self.rungs[k].gap

    cdef void place(self, const double* state) noexcept nogil:
        cdef Py_ssize_t k
        for k in range(self.count):
            (<Walker>self.walkers[k]).place(state)

    cdef void try_swap(self, Walker cold, Walker hot, Rung* rung) noexcept nogil:
        cdef Status* low = cold.status
        cdef Status* high = hot.status
        cdef double gain = (low.beta - high.beta) * (high.spot.value - low.spot.value)
        cdef double chance = exp(min(gain, 0.0))
        cdef Py_ssize_t i
        if self.chain.log_uniform() < gain:
            for i in range(cold.size):
                cold.position[i], hot.position[i] = hot.position[i], cold.position[i]
            low.spot, high.spot = high.spot, low.spot
            rung[0].journey, rung[1].journey = rung[1].journey, rung[0].journey
            cold.moved()
            hot.moved()
        if low.age <= self.horizon:
            rung.gap *= exp(0.3 * pow(1 + low.age / 50.0, -0.7) * (chance - TARGET))
            rung.gap = rung.gap if self.height else min(rung.gap, WIDEST)
        elif low.age > cold.burn_in:
            rung.accepted += chance
            rung.tried += 1

    cdef void step(self) noexcept nogil:
        cdef Py_ssize_t k, age = self.chain.dice.iteration
        cdef Rung* top = &self.rungs[self.count - 1]
        for k in range(self.count):
            (<Walker>self.walkers[k]).step()
        for k from age % 2 <= k < self.count - 1 by 2:
            self.try_swap(<Walker>self.walkers[k], <Walker>self.walkers[k + 1], &self.rungs[k])
        if age < self.horizon:
            self.set_temperatures()
        if (<Walker>self.walkers[0]).is_counting():
            self.rungs.n_round_trips += self.rungs.journey == 2
            self.rungs.journey, top.journey = 1, 2 if top.journey else 0

    cdef void record(self, double* state, double* statistics) noexcept nogil:
        (<Walker>self.walkers[0]).record(state, statistics)
