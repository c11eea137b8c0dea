"""A quantile function in pieces: a quintic on each, chosen through prefix sums of their masses."""

import numpy as np

from libc.math cimport isnan
from libc.stdint cimport uint64_t
from libc.string cimport memcpy

from fermiac._core.cumulative cimport Cumulative, find_owners
from fermiac._core.kernels.dispatch cimport block_kernels
from fermiac._core.kernels.interface cimport BLOCK, Quintic
from fermiac._core.memory cimport data_of
from fermiac._core.pool cimport Team


cdef inline double polynomial(const double* c, double t) noexcept nogil:
    return c[0] + t * (c[1] + t * (c[2] + t * (c[3] + t * (c[4] + t * c[5]))))


cdef class Quantiles(Cumulative):
    """`polynomials` is indexed (piece, power); each rises on [0, 1] to where the next starts.

    Draws are kept from `low` to `high`.
    """

    cdef Quintic* pieces
    cdef double low, high
    cdef tuple arguments

    def __init__(self, masses, polynomials, double low, double high):
        Cumulative.__init__(self, masses)
        self.arguments = masses, polynomials, low, high
        self.whole, self.low, self.high = False, low, high
        self.pieces = <Quintic*>self.arena.allocate(self.count, sizeof(Quintic))
        cdef const double* given = <double*>data_of(polynomials, "f")
        cdef Py_ssize_t i
        for i in range(self.count):
            self.pieces[i].start = self.sums.bounds[i]
            self.pieces[i].inverse_share = 1.0 / (self.sums.bounds[i + 1] - self.sums.bounds[i])
            memcpy(self.pieces[i].coefficients, given + 6 * i, 6 * sizeof(double))

    def __reduce__(self):
        return Quantiles, self.arguments

    cdef void transform(self, uint64_t* words, Py_ssize_t count) noexcept nogil:
        cdef uint64_t[BLOCK] owners
        find_owners(owners, words, &self.sums, count)
        block_kernels().quintics(words, owners, self.pieces, count, self.low, self.high)

    def cdf(self, values, Team team):
        """The probability of a draw at or below each entry of a C-contiguous array."""
        result = np.empty(values.shape)
        cdef const double* given = <double*>data_of(values, "f")
        cdef double* out = <double*>data_of(result, "f")
        cdef Py_ssize_t i, count = values.size
        with nogil:
            for i in range(count):
                out[i] = given[i] if isnan(given[i]) else self.probability_below(given[i])
                if i % 4096 == 0:
                    team.poll()
        return result

    cdef double probability_below(self, double value) noexcept nogil:
        cdef Py_ssize_t half, index = 0, span = self.count
        while span > 1:
            half = span >> 1
            index += half * (self.pieces[index + half].coefficients[0] <= value)
            span -= half
        # The offset from the piece's start keeps digits that the sum would round away.
        cdef double[6] c = self.pieces[index].coefficients
        cdef double slope, step, t = 0.5, low = 0, high = 1
        c[0] -= value
        if c[0] >= 0 or polynomial(c, 1) <= 0:
            return self.sums.bounds[index + (c[0] < 0)] * 2.0**-63
        for _ in range(60):
            step = polynomial(c, t)
            low, high = (t, high) if step < 0 else (low, t)
            slope = c[1] + t * (2 * c[2] + t * (3 * c[3] + t * (4 * c[4] + t * 5 * c[5])))
            step /= slope
            t = t - step if low <= t - step <= high else 0.5 * (low + high)
            if -1e-15 < step < 1e-15:
                break
        return (self.pieces[index].start + t / self.pieces[index].inverse_share) * 2.0**-63
