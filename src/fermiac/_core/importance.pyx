"""Importance sampling: points from a proposal, and the logarithms of their weights."""

import numpy as np

from fermiac._core.memory import aligned

from libc.math cimport INFINITY, isnan
from libc.string cimport memcpy

from fermiac._core.kernels.dispatch cimport apply_to_pair, find_kernel
from fermiac._core.kernels.interface cimport BLOCK, Kernel, Stream, Upcoming, padded
from fermiac._core.memory cimport Arena
from fermiac._core.proposals cimport Proposer
from fermiac._core.weights cimport Weights, block_size, combine, make_weights, weigh_block


cdef tuple finish(Weights* weights, array):
    """Scale the weights, which are in `array`, to sum to one."""
    cdef Py_ssize_t block, i
    cdef double factor
    cdef double* values
    with nogil:
        combine(weights)
        for block in range(weights.n_blocks):
            factor, values = weights.blocks[block].factor, weights.values + block * BLOCK
            for i in range(block_size(weights, block)):
                values[i] *= factor
    return array[:weights.count], weights.log_total, weights.ess


def normalize(log_weights):
    """Weights that sum to one, the logarithm of their sum before, and the effective size.

    That logarithm is -inf if every weight is zero.
    """
    cdef double[BLOCK] spare
    cdef Arena arena = Arena()
    cdef Py_ssize_t block, count = len(log_weights)
    cdef const double* given = arena.borrow_doubles(log_weights)
    cdef Weights weights
    result = np.empty(padded(count))
    make_weights(&weights, arena, count, arena.borrow_doubles(result))
    with nogil:
        for block in range(weights.n_blocks):
            memcpy(spare, given + block * BLOCK, 8 * block_size(&weights, block))
            weigh_block(&weights, block, spare, NULL, 0, spare)
    return finish(&weights, result)


cdef class Importance(Proposer):
    """A point is at fault if its log-weight is NaN or +inf. The span is a multiple of BLOCK."""

    cdef Kernel subtract
    cdef Weights weights
    cdef double* samples
    cdef double* log_weights

    def run(self):
        """The points, indexed (point, row), their log-weights, and those as from `normalize`."""
        samples, both = np.empty((self.limit, self.rows)), aligned((2, padded(self.limit)))
        self.subtract = find_kernel("subtract")
        self.samples = self.arena.borrow_doubles(samples)
        self.log_weights = self.arena.borrow_doubles(both[0])
        make_weights(&self.weights, self.arena, self.limit, self.arena.borrow_doubles(both[1]))
        with nogil:
            self.run_blocks(0, (self.limit + self.span - 1) // self.span)
        return samples, both[0, :self.limit], finish(&self.weights, both[1])

    cdef int task(self, Py_ssize_t index, int worker) except -1 nogil:
        if self.faulty_blocks[worker] < index:
            return 0
        cdef Stream stream
        cdef Upcoming upcoming
        cdef Py_ssize_t row, lane, start, rows = self.rows, span = self.span
        cdef Py_ssize_t count = self.block_size(index), first = index * span
        cdef double* points = self.propose(index, worker, &stream)
        cdef double* ratios = points + (rows + 2) * span
        apply_to_pair(self.subtract, ratios, ratios - span, ratios - 2 * span, count)
        for start from first <= start < first + count by BLOCK:
            upcoming.count = 3 if start + 2 * BLOCK <= self.limit else 0
            upcoming.rows[0] = self.samples + start * rows
            upcoming.rows[1] = self.log_weights + start + BLOCK
            upcoming.rows[2] = self.weights.values + start + BLOCK
            weigh_block(
                &self.weights, start // BLOCK, self.log_weights + start, NULL, 0,
                ratios + start - first, &upcoming,
            )
            if isnan(self.weights.blocks[start // BLOCK].total):
                for lane in range(count):
                    if not ratios[lane] < INFINITY:
                        self.blame(index, worker, lane)
                return 0
        if rows == 1:
            memcpy(self.samples + first, points, 8 * count)
            return 0
        for lane in range(count):
            for row in range(rows):
                self.samples[(first + lane) * rows + row] = points[row * span + lane]
        return 0
