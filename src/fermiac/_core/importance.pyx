"""Importance sampling: points from a proposal, and the logarithms of their weights."""

import numpy as np

from libc.math cimport INFINITY
from libc.string cimport memcpy

from fermiac._core.kernels.interface cimport BLOCK, Stream, padded
from fermiac._core.memory cimport Arena
from fermiac._core.proposals cimport Proposer
from fermiac._core.weights cimport Weights, block_size, combine, make_weights, weigh_block


cdef class Importance(Proposer):
    """A point is at fault if its log-weight is NaN or +inf."""

    cdef double* samples
    cdef double* log_weights

    def run(self):
        """Return the points, indexed (point, row), and their log-weights."""
        samples, log_weights = np.empty((self.limit, self.rows)), np.empty(self.limit)
        self.samples = self.arena.borrow_doubles(samples)
        self.log_weights = self.arena.borrow_doubles(log_weights)
        with nogil:
            self.run_blocks(0, (self.limit + self.span - 1) // self.span)
        return samples, log_weights

    cdef int task(self, Py_ssize_t index, int worker) except -1 nogil:
        if self.faulty_blocks[worker] < index:
            return 0
        cdef Stream stream
        cdef Py_ssize_t row, lane, rows = self.rows, span = self.span
        cdef Py_ssize_t count = self.block_size(index)
        cdef const double* points = self.propose(index, worker, &stream)
        cdef const double* proposed = points + rows * span
        cdef double* samples = self.samples + index * span * rows
        cdef double* log_weights = self.log_weights + index * span
        for lane in range(count):
            log_weights[lane] = proposed[span + lane] - proposed[lane]
            if not log_weights[lane] < INFINITY:
                self.blame(index, worker, lane)
                return 0
        for row in range(rows):
            for lane in range(count):
                samples[lane * rows + row] = points[row * span + lane]
        return 0


def normalize(log_weights):
    """Weights that sum to one, the logarithm of their sum before, and the effective size.

    That logarithm is -inf if every weight is zero.
    """
    cdef double[BLOCK] spare
    cdef Arena arena = Arena()
    cdef Py_ssize_t block, i, count = len(log_weights)
    cdef const double* given = arena.borrow_doubles(log_weights)
    cdef Weights weights
    cdef double factor
    result = np.empty(padded(count))
    make_weights(&weights, arena, count, arena.borrow_doubles(result))
    with nogil:
        for block in range(weights.n_blocks):
            memcpy(spare, given + block * BLOCK, 8 * block_size(&weights, block))
            weigh_block(&weights, block, spare, NULL, 0, spare)
        combine(&weights)
        for block in range(weights.n_blocks):
            factor = weights.blocks[block].factor
            for i in range(block * BLOCK, block * BLOCK + block_size(&weights, block)):
                weights.values[i] *= factor
    return result[:count], weights.log_total, weights.ess
