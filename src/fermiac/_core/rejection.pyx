"""Rejection sampling.

Blocks are proposed in rounds and read in order, and every decision is taken as they are read.
The size of a round, which depends on the threads, therefore changes nothing.
"""

import numpy as np

from libc.math cimport INFINITY, fabs, isnan, sqrt
from libc.string cimport memcpy

from fermiac._core.kernels.dispatch cimport apply_to_pair, block_kernels, find_kernel
from fermiac._core.kernels.interface cimport Stream, padded
from fermiac._core.streams cimport fill_uniform


PROPOSALS_PER_DRAW = 1000
cdef Py_ssize_t PER_DRAW = PROPOSALS_PER_DRAW


cdef inline double at_most(double total) noexcept nogil:
    """For a sum of independent terms in [0, 1]: its mean given it, or it given its mean.

    Chernoff's bound, which fails with probability below 1e-9.
    """
    return total + 42 + sqrt(42 * total)


cdef Py_ssize_t worst_lane(
    const double* target, const double* proposed, Py_ssize_t count
) noexcept nogil:
    cdef Py_ssize_t i, worst = 0
    for i in range(count):
        if isnan(target[i] - proposed[i]):
            return i
        if target[i] - proposed[i] > target[worst] - proposed[worst]:
            worst = i
    return worst


cdef class Rejection(Proposer):
    """A point is at fault if its ratio of densities is NaN or exceeds the bound."""

    def prepare(self, double log_bound, Py_ssize_t least_budget=0):
        cdef Py_ssize_t most = 1
        if self.team.workers > 1:
            most = self.team.workers * max(1, 2**15 // (self.span * self.rows))
        self.log_bound, self.least_budget, self.most_blocks = log_bound, least_budget, most
        self.subtract = find_kernel("subtract")
        # A bound that touches the target may be passed by rounding alone.
        self.slack = 1e-9 + 1e-14 * fabs(log_bound)
        self.outcomes = <Outcome*>self.arena.allocate(most, sizeof(Outcome))
        self.lanes = self.arena.integers(most * self.span)
        self.points = self.arena.doubles(most * self.span * self.rows)

    def run(self, double log_bound, Py_ssize_t size):
        """Up to `size` points, indexed (point, row). Fewer mean a fault or a spent budget."""
        self.prepare(log_bound)
        samples = np.empty((size, self.rows))
        cdef double* out = self.arena.borrow_doubles(samples)
        with nogil:
            self.collect(out, size)
        return samples[:self.n_accepted]

    cdef Py_ssize_t collect(self, double* samples, Py_ssize_t size) except -1 nogil:
        cdef Py_ssize_t n_blocks, block = 0
        cdef double wanted
        self.samples, self.size, self.n_accepted, self.n_proposals = samples, size, 0, 0
        self.expected, self.closest, self.faulty = 0, -INFINITY, False
        while size:
            wanted = (size - self.n_accepted) * (self.n_proposals + 1.0) / (self.expected + 1)
            wanted = min(wanted, <double>(self.limit - self.n_proposals - 1))
            n_blocks = min(self.most_blocks, <Py_ssize_t>wanted // self.span + 1)
            self.run_blocks(block, n_blocks)
            if not self.read_blocks(n_blocks):
                break
            block += n_blocks
        return self.n_accepted

    cdef Py_ssize_t collect_anew(self, double* samples, Py_ssize_t size, Key key) except -1 nogil:
        """Collect on another key, with the default budget."""
        self.restart(key, max(self.least_budget, PER_DRAW * min(size, <Py_ssize_t>1 << 52)))
        return self.collect(samples, size)

    cdef bint read_blocks(self, Py_ssize_t n_blocks) noexcept nogil:
        """Collect a round's points, and say whether to go on."""
        cdef Py_ssize_t index, count, faulty_block = self.first_fault()
        cdef double best_rate
        for index in range(n_blocks):
            if self.first_block + index == faulty_block:
                self.faulty = True
                return False
            count = min(self.outcomes[index].n_accepted, self.size - self.n_accepted)
            memcpy(
                self.samples + self.n_accepted * self.rows,
                self.points + index * self.span * self.rows, 8 * count * self.rows,
            )
            self.n_accepted += count
            if self.n_accepted == self.size:
                self.n_proposals += self.lanes[index * self.span + count - 1] + 1
                return False
            self.n_proposals += self.block_size(index)
            self.expected += self.outcomes[index].expected
            self.closest = max(self.closest, self.outcomes[index].closest)
            # There is no need to spend a budget that cannot be enough.
            best_rate = at_most(self.expected) / self.n_proposals
            if self.n_proposals == self.limit or (
                at_most(best_rate * (self.limit - self.n_proposals)) < self.size - self.n_accepted
            ):
                return False
        return True

    cdef int task(self, Py_ssize_t index, int worker) except -1 nogil:
        cdef Stream stream
        cdef Py_ssize_t i, row, rows = self.rows, span = self.span, n_accepted
        cdef Py_ssize_t count = self.block_size(index), lanes = padded(count)
        cdef double* points = self.propose(index, worker, &stream)
        cdef double* proposed = points + rows * span
        cdef double* target = proposed + span
        cdef double* excess = target + span
        cdef Outcome* outcome = &self.outcomes[index]
        apply_to_pair(self.subtract, excess, target, proposed, count)
        for i in range(count, lanes):
            excess[i] = -INFINITY
        outcome.closest = block_kernels().add_and_max(excess, NULL, -self.log_bound, excess, lanes)
        outcome.expected = block_kernels().exponentiate(excess, excess, 0, lanes, NULL).first
        if outcome.closest > self.slack or isnan(outcome.expected):
            self.blame(index, worker, worst_lane(target, proposed, count))
            return 0

        cdef Py_ssize_t* accepted = self.lanes + index * span
        cdef double* kept = self.points + index * span * rows
        fill_uniform(&stream, target, lanes)
        n_accepted = block_kernels().find_below(accepted, target, excess, lanes)
        for row in range(rows):
            for i in range(n_accepted):
                kept[i * rows + row] = points[row * span + accepted[i]]
        outcome.n_accepted = n_accepted
        return 0
