"""The backward kernel, one pair of states at a time.

Given a state x at t + 1, the particle at t has probability proportional to w[i] f(x | x[i]), where
f is the transition's density. With proposals that follow w, an acceptance ratio needs f alone.
"""

from libc.math cimport INFINITY
from libc.stdint cimport uint64_t

from fermiac._core.cumulative cimport accumulate, find_owners, make_sums
from fermiac._core.frame cimport OTHER, OUTPUT, STATE
from fermiac._core.kernels.dispatch cimport apply_in_place, block_kernels, quick_sum
from fermiac._core.kernels.interface cimport BLOCK, padded
from fermiac._core.lanes cimport gather
from fermiac._core.streams cimport fill_bits, fill_uniform
from fermiac._core.weights cimport make_weights, weigh_logs, write_weights


cdef class BackwardKernel:
    """`density` has the earlier particle as its state, and the later state as the other.

    A task has `span` lanes: a block, or a `batch` if the density calls Python.
    """

    def __init__(
        self, Schedule density, Py_ssize_t count, Py_ssize_t rows, Py_ssize_t batch, int workers
    ):
        cdef Arena arena = Arena()
        self.arena, self.density, self.rows, self.batch = arena, density, rows, batch
        self.stride = padded(count)
        make_weights(&self.weights, arena, count, NULL)
        make_sums(&self.sums, arena, count)
        self.workspace = arena.doubles((rows + 3) * max(batch, workers * BLOCK))
        self.proposals = arena.integers(2 * max(batch, workers * BLOCK))

    cdef void tabulate(self, const double* states, const double* log_weights) noexcept nogil:
        """Take the earlier particles."""
        self.states = states
        weigh_logs(&self.weights, log_weights)
        write_weights(&self.weights, self.weights.values)
        accumulate(&self.sums, self.weights.values, self.weights.count)

    cdef int select(self, Py_ssize_t step) except -1 nogil:
        """Take the density of the transition into a step; return whether threads can run it."""
        self.density.select(step)
        self.span = self.batch if self.density.machine.calls_python else BLOCK
        return not self.density.machine.calls_python

    cdef void propose(self, Py_ssize_t* out, Py_ssize_t count, Stream* stream) noexcept nogil:
        """Draw by the filter's weights."""
        fill_bits(stream, <uint64_t*>out, count)
        find_owners(<uint64_t*>out, <uint64_t*>out, &self.sums, count)

    cdef double* levels(self, int worker) noexcept nogil:
        """The density of each chain's particle, and then two spare rows."""
        return self.workspace + worker * (self.rows + 3) * self.span

    cdef double* gathered(self, int worker) noexcept nogil:
        return self.levels(worker) + 3 * self.span

    cdef int score(self, Chains* chains, const Py_ssize_t* particles, double* out) except -1 nogil:
        """The log-density from each of these particles to its chain's later state."""
        cdef int worker = chains.worker
        cdef Py_ssize_t i, count = chains.count
        cdef double* gathered = self.gathered(worker)
        # A density draws nothing, but a call into Python takes a seed all the same.
        cdef Stream idle = chains.stream
        gather(gathered, self.span, self.states, self.stride, particles, self.rows, count)
        self.density.machine.bind(worker, STATE, gathered, self.span)
        self.density.machine.bind(worker, OTHER, chains.later.start, chains.later.stride)
        self.density.machine.bind(worker, OUTPUT, out, self.span)
        self.density.run(worker, count, &idle)
        for i in range(0 if quick_sum(out, count) < INFINITY else count):
            if not out[i] < INFINITY:
                chains.culprits[i] = particles[i] + 2
        return 0

    cdef int start(self, Chains* chains) except -1 nogil:
        return self.score(chains, chains.chosen, self.levels(chains.worker))

    cdef int move(self, Chains* chains) except -1 nogil:
        """One independent Metropolis move of each chain."""
        cdef double* levels = self.levels(chains.worker)
        cdef double* proposed = levels + self.span
        cdef double* uniforms = proposed + self.span
        cdef double* ratios = self.gathered(chains.worker)
        cdef Py_ssize_t* proposals = self.proposals + 2 * chains.worker * self.span
        cdef Py_ssize_t* accepted = proposals + self.span
        cdef Py_ssize_t i, k, count = chains.count
        self.propose(proposals, count, &chains.stream)
        self.score(chains, proposals, proposed)
        fill_uniform(&chains.stream, uniforms, padded(count))
        for i in range(count):
            ratios[i] = proposed[i] - levels[i]
        for i in range(count, padded(count)):
            ratios[i] = -INFINITY
        apply_in_place(block_kernels().exp, ratios, count)
        for k in range(block_kernels().find_below(accepted, uniforms, ratios, padded(count))):
            i = accepted[k]
            chains.chosen[i], levels[i] = proposals[i], proposed[i]
        return 0
