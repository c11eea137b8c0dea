"""Means and their errors: a tally of each block of values, in place of the values."""

import numpy as np

from libc.math cimport isfinite
from libc.string cimport memcpy

from fermiac._core.kernels.dispatch cimport block_kernels
from fermiac._core.kernels.interface cimport BLOCK, PAD, Stream, Tally
from fermiac._core.memory cimport data_of
from fermiac._core.proposals cimport Proposer

cdef Py_ssize_t N_FIELDS = sizeof(Tally) // sizeof(double)


cdef class Expectation(Proposer):
    """A point is at fault if a value of the function is not finite there."""

    cdef Tally* tallies

    def run(self, Py_ssize_t first_block, Py_ssize_t n_blocks):
        """The tallies of some blocks, indexed (block, row of the function, field)."""
        result = np.empty((n_blocks, self.function.output_rows, N_FIELDS))
        self.tallies = <Tally*>data_of(result, "f")
        with nogil:
            self.run_blocks(first_block, n_blocks)
        return result

    cdef int task(self, Py_ssize_t index, int worker) except -1 nogil:
        if self.faulty_blocks[worker] < self.first_block + index:
            return 0
        cdef Stream stream
        cdef Py_ssize_t row, lane, count = self.block_size(index)
        cdef double* values = self.propose(index, worker, &stream) + self.rows * self.span
        cdef Tally* tallies = self.tallies + index * self.function.output_rows
        for row in range(self.function.output_rows):
            tallies[row] = block_kernels().tally(values + row * self.span, count)
            if not isfinite(tallies[row].mean):
                for lane in range(count):
                    if not isfinite(values[row * self.span + lane]):
                        self.blame(index, worker, lane)
        return 0


def weighted_mean(values, weights, double centre):
    """The mean of a contiguous vector, summed about a centre, under weights that sum to one."""
    cdef const double* given = <double*>data_of(values, "f")
    cdef const double* shares = <double*>data_of(weights, "f")
    cdef Py_ssize_t i, count = len(values), whole = count - count % PAD
    cdef double total = 0
    with nogil:
        for i from 0 <= i < whole by BLOCK:
            total += block_kernels().moments(
                shares + i, given + i, centre, min(<Py_ssize_t>BLOCK, whole - i)
            ).first
        for i in range(whole, count):
            total += shares[i] * (given[i] - centre)
    return centre + total


def tally(values, weights=None, double centre=0):
    """The tallies, indexed (block, field), of a contiguous vector or of weights * (it - centre)."""
    cdef double[BLOCK] spare
    cdef const double* shares = NULL if weights is None else <double*>data_of(weights, "f")
    cdef Py_ssize_t i, block, size, count = len(values), n_blocks = (count + BLOCK - 1) // BLOCK
    cdef const double* given = <double*>data_of(values, "f")
    result = np.empty((n_blocks, N_FIELDS))
    cdef Tally* tallies = <Tally*>data_of(result, "f")
    with nogil:
        for block in range(n_blocks):
            size = min(<Py_ssize_t>BLOCK, count - block * BLOCK)
            if shares == NULL:
                memcpy(spare, given, 8 * size)
            else:
                for i in range(size):
                    spare[i] = shares[i] * (given[i] - centre)
                shares += size
            given += size
            tallies[block] = block_kernels().tally(spare, size)
    return result
