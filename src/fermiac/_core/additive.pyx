"""PaRIS: the smoothed sum of a function of consecutive states, online.

Each particle carries its expectation of the sum so far. That is the average, over a few draws
from the backward kernel, of the earlier particle's sum plus the new term (Olsson and Westerborn,
2017). The draws are a Metropolis chain that starts at the ancestor, which needs no bound on the
density and keeps the variance linear in time (Dau and Chopin, 2023).
"""

from libc.math cimport INFINITY, isfinite
from libc.string cimport memset

from fermiac._core.backward_kernel cimport BackwardKernel, Chains
from fermiac._core.follower cimport Follower
from fermiac._core.frame cimport OTHER, OUTPUT, STATE
from fermiac._core.kernels.interface cimport BLOCK, padded
from fermiac._core.lanes cimport gather
from fermiac._core.moments cimport Moments
from fermiac._core.passage cimport BAD_DENSITY, BAD_TERM, Finding, Passage, parent_of
from fermiac._core.plan cimport Rows
from fermiac._core.pool cimport Team
from fermiac._core.schedule cimport Schedule
from fermiac._core.streams cimport ADDITIVE, open_stream


cdef class Additive(Follower):
    """The schedules are the first term, the later ones and the transition's density.

    Each has the earlier particle as its state, and the later one as the other. A step reads one
    half of `sums` and writes the other.
    """

    cdef Schedule first, later
    cdef BackwardKernel kernel
    cdef Moments moments
    cdef Team team
    cdef Py_ssize_t n_moves, size, batch
    cdef double* sums
    cdef double* means
    cdef double* spreads
    cdef double* terms
    cdef Py_ssize_t* indices
    cdef const Passage* passage
    cdef void* function

    def __init__(
        self, schedules, Py_ssize_t size, Py_ssize_t n_moves, Py_ssize_t count, Py_ssize_t rows,
        Py_ssize_t batch, Py_ssize_t capacity, Team team,
    ):
        self.first, self.later, density = schedules
        self.kernel = BackwardKernel(density, count, rows, batch, team.workers)
        self.size, self.n_moves, self.batch, self.team = size, n_moves, batch, team
        self.moments = Moments(count, size)
        self.sums = self.carry("additive_sums", (2, size, padded(count)))
        self.means = self.report("additive", (capacity, size))
        self.spreads = self.arena.doubles(size)
        self.terms = self.arena.doubles(size * max(batch, team.workers * BLOCK))
        self.indices = self.arena.integers(2 * max(batch, team.workers * BLOCK))

    cdef bint is_native(self) noexcept nogil:
        return self.later.is_native() and self.kernel.density.is_native()

    cdef int follow(self, const Passage* passage) except -1 nogil:
        cdef Py_ssize_t block
        self.passage = passage
        self.function = <void*>self.later if passage.step else <void*>self.first
        (<Schedule>self.function).select(passage.step)
        cdef bint threads = not (<Schedule>self.function).machine.calls_python
        if passage.step:
            self.kernel.tabulate(passage.old_particles, passage.old_log_weights)
            threads &= self.kernel.select(passage.step)
        cdef Py_ssize_t span = BLOCK if threads else self.batch
        self.kernel.span = span
        self.team.run(self, (passage.count + span - 1) // span, threads)
        for block in range(passage.weights.n_blocks):
            if passage.findings[block].fault:
                return False
        self.moments.pool(passage.weights, self.means + passage.slot * self.size, self.spreads)
        return True

    cdef inline double* sums_at(self, Py_ssize_t step) noexcept nogil:
        return self.sums + step % 2 * self.size * self.passage.stride

    cdef int task(self, Py_ssize_t index, int worker) except -1 nogil:
        cdef const Passage* passage = self.passage
        cdef Py_ssize_t i, row, draw, span = self.kernel.span, start = index * span
        cdef Py_ssize_t n_draws = self.n_moves + 1 if passage.step else 1
        cdef double* sums = self.sums_at(passage.step) + start
        cdef Chains chains
        chains.worker, chains.count = worker, min(span, passage.count - start)
        chains.later = Rows(passage.new_particles + start, passage.stride)
        chains.chosen = self.indices + 2 * worker * span
        chains.culprits = chains.chosen + span
        open_stream(&chains.stream, passage.key, ADDITIVE, passage.step, index)
        for i in range(chains.count):
            chains.chosen[i], chains.culprits[i] = parent_of(passage, start + i), 0
        for row in range(self.size):
            memset(sums + row * passage.stride, 0, 8 * chains.count)
        if passage.step:
            self.kernel.start(&chains)
        for draw in range(n_draws):
            if draw:
                self.kernel.move(&chains)
            self.add_terms(&chains, start, 1.0 / n_draws)
        for i in range(chains.count):
            if passage.new_log_weights[start + i] == -INFINITY:
                for row in range(self.size):
                    sums[row * passage.stride + i] = 0
            elif chains.culprits[i]:
                passage.findings[start // BLOCK] = Finding(
                    BAD_DENSITY, start + i, chains.culprits[i] - 2
                )
        for i from 0 <= i < chains.count by BLOCK:
            self.moments.add(passage.weights, (start + i) // BLOCK, sums + i, passage.stride)
        return 0

    cdef int add_terms(self, Chains* chains, Py_ssize_t start, double share) except -1 nogil:
        cdef const Passage* passage = self.passage
        cdef Py_ssize_t i, row, span = self.kernel.span, stride = passage.stride
        cdef int worker = chains.worker
        cdef double* terms = self.terms + worker * self.size * span
        cdef double* earlier = self.kernel.gathered(worker)
        cdef double* sums = self.sums_at(passage.step) + start
        cdef const double* before = self.sums_at(passage.step + 1)
        cdef double term
        if passage.step:
            gather(earlier, span, passage.old_particles, stride, chains.chosen, passage.rows,
                   chains.count)
        (<Schedule>self.function).machine.bind(worker, STATE, earlier, span)
        (<Schedule>self.function).machine.bind(worker, OTHER, chains.later.start, stride)
        (<Schedule>self.function).machine.bind(worker, OUTPUT, terms, span)
        (<Schedule>self.function).run(worker, chains.count, &chains.stream)
        for row in range(self.size):
            for i in range(chains.count):
                term = terms[row * span + i]
                sums[row * stride + i] += share * (term + before[row * stride + chains.chosen[i]])
                if not isfinite(term) and passage.new_log_weights[start + i] > -INFINITY:
                    passage.findings[start // BLOCK] = Finding(
                        BAD_TERM, start + i, chains.chosen[i]
                    )
        return 0
