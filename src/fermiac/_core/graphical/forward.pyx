"""The forward pass of a hidden Markov model.

A step is first tried on scaled probabilities, which drops terms under exp(-300). If every predicted
probability is then at least LEAST_PLAIN, no dropped term could ever have mattered. Otherwise the
step is done again in logarithms, which keep a state that is all but ruled out until later data
rule out the others.
"""

import numpy as np

from libc.math cimport INFINITY, exp, isnan, log
from libc.string cimport memcpy

from fermiac._core.kernels.dispatch cimport apply_in_place
from fermiac._core.kernels.interface cimport BLOCK, padded
from fermiac._core.weights cimport largest_of, sum_of


cdef inline double shifted(double* out, const double* row, Py_ssize_t count) noexcept nogil:
    """Subtract a row's largest log-likelihood and return it; +inf if the row is not valid."""
    cdef double top = largest_of(row, count, -INFINITY)
    cdef Py_ssize_t k
    if top == INFINITY:
        for k in range(count):
            out[k] = 0
            if not isnan(row[k]):
                return INFINITY
        return 0
    if top == -INFINITY:
        top = 0
    for k in range(count):
        out[k] = row[k] - top
    return top


cdef inline bint plain_step(
    Forward chain, Py_ssize_t time, const double* likelihoods, double* total, Py_ssize_t count
) noexcept nogil:
    """Change nothing but `total`, and return False, if the step needs logarithms."""
    cdef double[FEW_STATES] few_joint, few_following
    cdef double* joint = chain.joint if count > FEW_STATES else few_joint
    cdef double* following = chain.following if count > FEW_STATES else few_following
    cdef double* predicted = chain.predicted
    cdef double* filtered = chain.filtered + time * count
    cdef Py_ssize_t k
    for k in range(count):
        joint[k] = predicted[k] * likelihoods[k]
    advance(following, joint, chain.transition(time), count)
    for k in range(count):
        if following[k] < LEAST_PLAIN:
            return False
    total[0] = sum_of(joint, count)
    cdef double inverse = 1 / total[0]
    for k in range(count):
        filtered[k] = joint[k] * inverse
    for k in range(count):
        predicted[k] = following[k] * inverse
    return True


cdef inline bint unrolled_step(
    Forward chain, Py_ssize_t time, const double* likelihoods, double* total
) noexcept nogil:
    """`plain_step`, with the commonest counts known to the compiler."""
    if chain.n_states == 2:
        return plain_step(chain, time, likelihoods, total, 2)
    if chain.n_states == 3:
        return plain_step(chain, time, likelihoods, total, 3)
    if chain.n_states == 4:
        return plain_step(chain, time, likelihoods, total, 4)
    return plain_step(chain, time, likelihoods, total, chain.n_states)


cdef class Forward:
    """Filter log-likelihoods indexed (time, state). A row of NaN is missing.

    `transitions` is one matrix, or one for each step but the last if `varying`, flat and padded.
    The pass stops at an `invalid_row` or an `impossible_row`; each is otherwise -1.
    """

    def __init__(self, initial, transitions, bint varying, log_likelihoods, Team team):
        cdef Arena arena = Arena()
        self.arena = arena
        self.n_steps, self.n_states = log_likelihoods.shape
        cdef Py_ssize_t count = self.n_states
        self.log_likelihoods = arena.borrow_doubles(log_likelihoods)
        self.transitions = arena.borrow_doubles(transitions)
        self.transition_stride = varying * count * count
        self.probabilities = np.empty((self.n_steps, count))
        self.increments = np.empty(self.n_steps)
        self.filtered = arena.borrow_doubles(self.probabilities)
        self.log_filtered = arena.borrow_doubles(np.empty((self.n_steps, count)))
        self.in_logs = <char*>arena.allocate(self.n_steps, 1)
        self.predicted, self.log_predicted = arena.doubles(count), arena.doubles(count)
        self.joint, self.following = arena.doubles(count), arena.doubles(count)
        memcpy(self.predicted, arena.borrow_doubles(initial), 8 * count)
        self.invalid_row = self.impossible_row = -1
        cdef double* increments = arena.borrow_doubles(self.increments)
        cdef double* scaled = arena.doubles(2 * BLOCK + count)
        with nogil:
            self.run(increments, scaled, team)

    cdef int run(self, double* increments, double* scaled, Team team) except -1 nogil:
        cdef double[BLOCK] offsets, totals
        cdef Py_ssize_t start, row, time, n_rows, count = self.n_states
        cdef Py_ssize_t span = max(1, min(<Py_ssize_t>BLOCK, 2 * BLOCK // count))
        for start from 0 <= start < self.n_steps by span:
            n_rows = min(span, self.n_steps - start)
            for row in range(n_rows):
                offsets[row] = shifted(
                    scaled + row * count, self.log_likelihoods + (start + row) * count, count
                )
                if offsets[row] == INFINITY:
                    self.invalid_row = start + row
                    return 0
            block_kernels().exponentiate(scaled, scaled, 0, padded(n_rows * count), NULL)
            for row in range(n_rows):
                time = start + row
                if (
                    self.predicted_in_logs
                    or time == self.n_steps - 1
                    or not unrolled_step(self, time, scaled + row * count, totals + row)
                ):
                    totals[row] = 1
                    offsets[row] += self.careful_step(time, offsets[row])
                    if offsets[row] == -INFINITY:
                        self.impossible_row = time
                        return 0
            for row in range(n_rows, padded(n_rows)):
                totals[row] = 1
            apply_in_place(block_kernels().log, totals, n_rows)
            for row in range(n_rows):
                increments[start + row] = offsets[row] + totals[row]
            team.poll()
        return 0

    cdef double careful_step(self, Py_ssize_t time, double offset) noexcept nogil:
        """Take a step in logarithms, and return its log-likelihood less the offset."""
        cdef Py_ssize_t k, count = self.n_states
        cdef const double* row = self.log_likelihoods + time * count
        cdef double* logs = self.log_predicted
        cdef double log_unit, total
        if not self.predicted_in_logs:
            memcpy(logs, self.predicted, 8 * count)
            apply_in_place(block_kernels().log, logs, count)
        for k in range(0 if isnan(row[0]) else count):
            logs[k] += row[k] - offset
        cdef double top = largest_of(logs, count, -INFINITY)
        if top == -INFINITY:
            return top
        block_kernels().exponentiate(self.joint, logs, top, padded(count), NULL)
        total = sum_of(self.joint, count)
        cdef double log_total = log(total)
        for k in range(count):
            self.filtered[time * count + k] = self.joint[k] / total
            self.log_filtered[time * count + k] = logs[k] - top - log_total
        self.in_logs[time], self.predicted_in_logs = True, False
        if time < self.n_steps - 1:
            advance(self.predicted, self.filtered + time * count, self.transition(time), count)
            memcpy(logs, self.predicted, 8 * count)
            apply_in_place(block_kernels().log, logs, count)
            for k in range(count):
                if self.predicted[k] < LEAST_PLAIN:
                    total = self.origins(self.joint, time, k, &log_unit)
                    logs[k] = log(total) + log_unit if total else -INFINITY
                    self.predicted_in_logs |= total > 0
        return top + log_total

    cdef double origins(
        self, double* weights, Py_ssize_t time, Py_ssize_t state, double* log_unit
    ) noexcept nogil:
        """Weigh each state of a row as the origin of a state in the next, and return the sum.

        In units of exp(log_unit), the sum is the predicted probability of that state.
        """
        cdef Py_ssize_t i, count = self.n_states
        cdef const double* column = self.transition(time) + state
        cdef const double* logs = self.log_filtered + time * count
        for i in range(count):
            weights[i] = self.filtered[time * count + i] * column[i * count]
        cdef double total = sum_of(weights, count), top = -INFINITY
        log_unit[0] = 0
        if total >= LEAST_PLAIN or not self.in_logs[time]:
            return total
        for i in range(count):
            weights[i] = -INFINITY
            if column[i * count] and logs[i] > -INFINITY:
                weights[i] = logs[i] + log(column[i * count])
                top = max(weights[i], top)
        for i in range(count):
            weights[i] = exp(weights[i] - top) if weights[i] - top > -300 else 0
        log_unit[0] = top
        return sum_of(weights, count)
