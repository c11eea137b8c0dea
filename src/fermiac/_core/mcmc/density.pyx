"""A log-density as a function of some of a state's entries, on the unconstrained scale.

A position u maps to low + exp(u) or high - exp(u) on a half-line, and to low + width expit(u) in an
interval. A value that would round to its bound is moved just inside it.
"""

import numpy as np

from libc.math cimport INFINITY, fabs, log, nextafter

from fermiac._core.kernels.dispatch cimport apply_in_place, block_kernels
from fermiac._core.kernels.interface cimport PAD
from fermiac._core.memory cimport Arena, data_of
from fermiac._core.pool cimport Team


cdef class Density:
    """`rows` are the entries of the formula's input that move, within `low` and `high`.

    Unless it `transforms`, a position is those entries themselves.

    The formula gives the log-density and, if it is to be asked for, its gradient. From
    `prior_start` on, unless that is zero, it gives the same for a part that is never tempered.
    If it `has_seed`, there is no gradient, and that follows the prior.
    """

    def __init__(
        self, Chain chain, Formula formula, rows, low, high, bint transforms, Py_ssize_t prior_start
    ):
        cdef Arena arena = chain.arena
        cdef Bound* bound
        self.chain, self.formula, self.prior_start = chain, formula, prior_start
        self.size, self.rows = len(rows), arena.borrow_integers(rows)
        self.whole = np.array_equal(rows, np.arange(self.size))
        self.low, self.high = arena.borrow_doubles(low), arena.borrow_doubles(high)
        bounded = np.flatnonzero((np.isfinite(low) | np.isfinite(high)) & transforms)
        self.n_bounds = len(bounded)
        self.bounds = <Bound*>arena.allocate(self.n_bounds, sizeof(Bound))
        self.powers = arena.doubles(self.n_bounds + PAD)
        for k, index in enumerate(bounded.tolist()):
            bound = &self.bounds[k]
            bound.index, bound.low, bound.high = index, low[index], high[index]
            bound.lowest = nextafter(bound.low, INFINITY)
            bound.highest = nextafter(bound.high, -INFINITY)
            bound.width = bound.high - bound.low
            self.log_widths += log(bound.width) if bound.width < INFINITY else 0

    cdef double constrain(self, const double* position, double* state) noexcept nogil:
        """Write the entries that move, and return the logarithm of the Jacobian."""
        cdef Py_ssize_t k
        cdef Bound* bound
        cdef double u, x, power, share, total = self.log_widths, product = 1
        if self.whole:
            for k in range(self.size):
                state[k] = position[k]
        else:
            for k in range(self.size):
                state[self.rows[k]] = position[k]
        if not self.n_bounds:
            return 0
        for k in range(self.n_bounds):
            u = position[self.bounds[k].index]
            self.powers[k] = -fabs(u) if self.bounds[k].width < INFINITY else u
            total += self.powers[k]
        apply_in_place(block_kernels().exp, self.powers, self.n_bounds)
        for k in range(self.n_bounds):
            bound, power = &self.bounds[k], self.powers[k]
            if bound.width < INFINITY:
                share = power / (1 + power)
                bound.slope = bound.width * share * (1 - share)
                if position[bound.index] < 0:
                    x, bound.bend = bound.low + bound.width * share, 1 - 2 * share
                else:
                    x, bound.bend = bound.high - bound.width * share, 2 * share - 1
                product *= 1 + power
                if product > 1e300:
                    total, product = total - 2 * log(product), 1
            elif bound.low > -INFINITY:
                x, bound.slope, bound.bend = bound.low + power, power, 1
            else:
                x, bound.slope, bound.bend = bound.high - power, -power, 1
            state[self.rows[bound.index]] = min(max(x, bound.lowest), bound.highest)
        return total if product == 1 else total - 2 * log(product)

    cdef void unconstrain(self, const double* state, double* position) noexcept nogil:
        cdef Py_ssize_t k
        cdef const Bound* bound
        cdef double x
        for k in range(self.size):
            position[k] = state[self.rows[k]]
        for k in range(self.n_bounds):
            bound = &self.bounds[k]
            x = min(max(position[bound.index], bound.lowest), bound.highest)
            if bound.width < INFINITY:
                position[bound.index] = log(x - bound.low) - log(bound.high - x)
            else:
                position[bound.index] = log(min(x - bound.low, bound.high - x))

    cdef bint contains(self, const double* values) noexcept nogil:
        """Whether values of the entries that move, on the user's scale, are within the bounds."""
        cdef Py_ssize_t k
        for k in range(self.size):
            if not (self.low[k] <= values[k] <= self.high[k] and fabs(values[k]) < INFINITY):
                return False
        return True

    cdef double at(
        self, const double* position, double beta, Spot* spot, double* gradient
    ) noexcept nogil:
        """The level at a position, and its gradient unless that is NULL."""
        cdef Py_ssize_t k
        cdef const Bound* bound
        spot.jacobian = self.constrain(position, self.formula.input(self.chain))
        cdef const double* out = self.formula.run(self.chain)
        cdef const double* prior = out + self.prior_start
        spot.value, spot.prior = out[0], prior[0] if self.prior_start else 0
        spot.seed = prior[1] if self.has_seed else 0
        if self.chain.halted or spot.prior == -INFINITY:
            spot.value, spot.prior = -INFINITY, 0
        if gradient != NULL:
            for k in range(self.size):
                gradient[k] = beta * out[1 + self.rows[k]]
            for k in range(self.size if self.prior_start else 0):
                gradient[k] += prior[1 + self.rows[k]]
            for k in range(self.n_bounds):
                bound = &self.bounds[k]
                gradient[bound.index] = gradient[bound.index] * bound.slope + bound.bend
        return level_of(spot, beta)

    def positions(self, states):
        """The positions of some states, indexed (point, row), and their log-Jacobians."""
        states = np.array(states, np.float64, order="C")
        result, jacobians = np.empty((len(states), self.size)), np.empty(len(states))
        cdef double* given = <double*>data_of(states, "f")
        cdef double* out = <double*>data_of(result, "f")
        cdef double* logs = <double*>data_of(jacobians, "f")
        cdef Py_ssize_t i, rows = states.shape[1]
        for i in range(len(states)):
            self.unconstrain(given + i * rows, out + i * self.size)
            logs[i] = self.constrain(out + i * self.size, given + i * rows)
        return result, jacobians

    def along(self, state, positions, Team team, bint with_gradients=False):
        """At each position, with the rest of a state: the log-Jacobian, the level, any gradient."""
        positions = np.ascontiguousarray(positions, np.float64)
        cdef Py_ssize_t i, count = len(positions), width = 2 + with_gradients * self.size
        result = np.empty((count, width))
        cdef const double* given = <double*>data_of(positions, "f")
        cdef const double* rest = <double*>data_of(state, "f")
        cdef double* out = <double*>data_of(result, "f")
        cdef Spot spot
        self.chain.team = team
        with nogil:
            for i in range(self.formula.n_in):
                self.formula.input(self.chain)[i] = rest[i]
            for _ in range(count):
                out[1] = self.at(given, 1, &spot, out + 2 if with_gradients else NULL)
                out[0] = spot.jacobian
                given, out = given + self.size, out + width
            team.poll()
        return result

    def state_at(self, state, position):
        """A copy of a state, moved to a position."""
        state, position = np.array(state, np.float64), np.array(position, np.float64)
        self.constrain(<double*>data_of(position, "f"), <double*>data_of(state, "f"))
        return state
