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
from fermiac._core.kernels.interface cimport BLOCK, PAD, padded
from fermiac._core.weights cimport largest_of, sum_of


cdef void write_logs(double* out, const double* values, Py_ssize_t count) noexcept nogil:
    memcpy(out, values, 8 * count)
    apply_in_place(block_kernels().log, out, count)


cdef bint mend_row(Stretch* rows, Py_ssize_t row, const double* given) noexcept nogil:
    """Set the likelihoods of a row that is missing or impossible, or else return False."""
    cdef bint is_missing = isnan(given[0])
    cdef Py_ssize_t k
    rows.offsets[row] = 0
    for k in range(rows.n_states):
        rows.likelihoods[row * rows.n_states + k] = is_missing
        if not (isnan(given[k]) if is_missing else given[k] == -INFINITY):
            return False
    return True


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
        # A kernel writes whole vectors, past the end of the last row.
        flat = np.empty(self.n_steps * count + PAD)
        self.filtered = arena.borrow_doubles(flat)
        self.probabilities = flat[:-PAD].reshape(-1, count)
        self.increments = np.empty(self.n_steps)
        self.in_logs = <char*>arena.allocate(self.n_steps, 1)
        self.log_predicted = arena.doubles(count)
        self.invalid_row = self.impossible_row = -1
        cdef Stretch* rows = &self.rows
        rows.n_states, rows.transition_stride = count, self.transition_stride
        rows.likelihoods, rows.least = arena.doubles(2 * BLOCK + count), LEAST_PLAIN
        rows.offsets, rows.totals = arena.doubles(BLOCK), arena.doubles(BLOCK)
        rows.predicted, rows.joint = arena.doubles(count), arena.doubles(count)
        rows.following = arena.doubles(count)
        memcpy(rows.predicted, arena.borrow_doubles(initial), 8 * count)
        cdef double* increments = arena.borrow_doubles(self.increments)
        cdef Py_ssize_t start, row, n_rows, span = max(1, 2 * BLOCK // max(count, 2))
        with nogil:
            for start from 0 <= start < self.n_steps by span:
                n_rows = min(span, self.n_steps - start)
                if not (self.weigh(start, n_rows) and self.take_steps(start, n_rows)):
                    break
                for row in range(n_rows, padded(n_rows)):
                    rows.totals[row] = 1
                apply_in_place(block_kernels().log, rows.totals, n_rows)
                for row in range(n_rows):
                    increments[start + row] = rows.offsets[row] + rows.totals[row]
                team.poll()

    cdef bint weigh(self, Py_ssize_t start, Py_ssize_t n_rows) noexcept nogil:
        """Find the likelihoods of a stretch, and return whether all its rows are valid."""
        cdef Py_ssize_t row, count = self.n_states
        cdef const double* given = self.log_likelihoods + start * count
        cdef double* scaled = self.rows.likelihoods
        block_kernels().shift_rows(&self.rows, given, n_rows)
        if isnan(
            block_kernels().exponentiate(scaled, scaled, 0, padded(n_rows * count), NULL).first
        ):
            for row in range(n_rows):
                if isnan(sum_of(scaled + row * count, count)):
                    if not mend_row(&self.rows, row, given + row * count):
                        self.invalid_row = start + row
                        return False
        return True

    cdef bint take_steps(self, Py_ssize_t start, Py_ssize_t n_rows) except -1 nogil:
        """Return whether a stretch is possible. The last row of all has no transition."""
        cdef Stretch* rows = &self.rows
        cdef Py_ssize_t row = 0, end = min(n_rows, self.n_steps - 1 - start)
        rows.transitions = self.transition(start)
        rows.filtered = self.filtered + start * self.n_states
        while row < n_rows:
            if not self.predicted_in_logs:
                row = block_kernels().plain_steps(rows, row, end)
            if row < n_rows:
                rows.totals[row] = 1
                rows.offsets[row] += self.careful_step(start + row, rows.offsets[row])
                if rows.offsets[row] == -INFINITY:
                    self.impossible_row = start + row
                    return False
                row += 1
        return True

    cdef double careful_step(self, Py_ssize_t time, double offset) except? -1 nogil:
        """Take a step in logarithms, and return its log-likelihood less the offset."""
        cdef Py_ssize_t k, count = self.n_states
        cdef const double* row = self.log_likelihoods + time * count
        cdef double* logs = self.log_predicted
        cdef double* predicted = self.rows.predicted
        cdef double* joint = self.rows.joint
        if not self.predicted_in_logs:
            write_logs(logs, predicted, count)
        for k in range(0 if isnan(row[0]) else count):
            logs[k] += row[k] - offset
        cdef double top = largest_of(logs, count, -INFINITY)
        if top == -INFINITY:
            return top
        block_kernels().exponentiate(joint, logs, top, padded(count), NULL)
        cdef double log_unit, total = sum_of(joint, count), log_total = log(total)
        for k in range(count):
            self.filtered[time * count + k] = joint[k] / total
        if time == self.n_steps - 1:
            return top + log_total
        if self.log_filtered == NULL:
            self.make_room_for_logs()
        for k in range(count):
            self.log_filtered[time * count + k] = logs[k] - top - log_total
        self.in_logs[time], self.predicted_in_logs = True, False
        advance(predicted, self.filtered + time * count, self.transition(time), count)
        write_logs(logs, predicted, count)
        for k in range(count):
            if predicted[k] < LEAST_PLAIN:
                total = self.origins(joint, time, k, &log_unit)
                logs[k] = log(total) + log_unit if total else -INFINITY
                self.predicted_in_logs |= total > 0
        return top + log_total

    cdef int make_room_for_logs(self) except -1 with gil:
        self.log_filtered = self.arena.borrow_doubles(np.empty(self.probabilities.shape))
        return 0

    cdef double origins(
        self, double* weights, Py_ssize_t time, Py_ssize_t state, double* log_unit
    ) noexcept nogil:
        """Weigh each state of a row as the origin of a state in the next, and return the sum.

        In units of exp(log_unit), the sum is the predicted probability of that state.
        """
        cdef Py_ssize_t i, count = self.n_states
        cdef const double* column = self.transition(time) + state
        for i in range(count):
            weights[i] = self.filtered[time * count + i] * column[i * count]
        cdef double total = sum_of(weights, count), top = -INFINITY
        log_unit[0] = 0
        if total >= LEAST_PLAIN or not self.in_logs[time]:
            return total
        cdef const double* logs = self.log_filtered + time * count
        for i in range(count):
            weights[i] = -INFINITY
            if column[i * count] and logs[i] > -INFINITY:
                weights[i] = logs[i] + log(column[i * count])
                top = max(weights[i], top)
        for i in range(count):
            weights[i] = exp(weights[i] - top) if weights[i] - top > -300 else 0
        log_unit[0] = top
        return sum_of(weights, count)
