"""The particle filter, one observation at a time.

It is the batch filter's step over a ring of rows, so the bits are the same. A step writes only
to its own slot, and the weights, which the previous slot determines: undoing one is cheap.
"""

import numpy as np

from cpython.buffer cimport PyBUF_FORMAT, PyBUF_STRIDES, PyBuffer_Release, PyObject_GetBuffer
from libc.math cimport INFINITY, NAN, fabs, isfinite, isinf, isnan
from libc.string cimport memcpy, memset, strcmp

from fermiac._core.follower cimport Follower
from fermiac._core.memory cimport data_of
from fermiac._core.passage cimport Finding
from fermiac._core.plan cimport Plan
from fermiac._core.platform cimport atomic_swap
from fermiac._core.weights cimport weigh_logs, write_weights

CLOCKS = {"unset": UNSET, "indices": INDICES, "numbers": NUMBERS, "labels": LABELS}

cdef object ndarray = np.ndarray, int64 = np.int64


cdef enum:
    # The index, the time and the gap come first in a row.
    N_TIMES = 3
    MOST_QUICK = 64


cdef bint read_quickly(double* out, value, form) except -1:
    """Copy a plain number or a real vector of the form (kind, length or None), if it is one."""
    cdef Py_buffer view
    cdef Py_ssize_t i
    if form is None:
        return False
    kind, length = <tuple>form
    if length is None:
        if isinstance(value, float) and kind == "f" or (
            type(value) is int or type(value) is int64
        ) and -2**53 <= value <= 2**53:
            out[0] = value
            return True
        return False
    if type(value) is not ndarray or kind != "f" or length > MOST_QUICK or value.dtype.kind != "f":
        return False
    PyObject_GetBuffer(value, &view, PyBUF_STRIDES | PyBUF_FORMAT)
    cdef bint fits = view.ndim == 1 and view.shape[0] == length and not strcmp(view.format, "d")
    for i in range(view.shape[0] if fits else 0):
        memcpy(out + i, <char*>view.buf + i * view.strides[0], 8)
    PyBuffer_Release(&view)
    return fits


cdef class OnlineFilter(ForwardFilter):
    """`stale` is set once another core has taken this one's place."""

    def attach(
        self, table, explain, y_form, input_form, double collapse_size, double largest_gain
    ):
        """Take the schedules' table, and a function that raises the error for a failed step.

        `collapses` counts the steps whose effective size or increment is past these limits.
        """
        self.table, self.width = self.arena.borrow_doubles(table), table.shape[1]
        self.n_inputs = self.width - N_TIMES - self.n_entries
        self.explain, self.y_form, self.input_form = explain, y_form, input_form
        self.collapse_size, self.largest_gain = collapse_size, largest_gain

    def resume(self, Py_ssize_t step, double total, double compensation):
        """Go on from arrays that have been filled up to a step."""
        self.step, self.total, self.compensation = step, total, compensation
        self.reweigh()

    @property
    def sums(self):
        return self.total, self.compensation

    def normalized_weights(self):
        result = np.empty(self.count)
        write_weights(&self.weights, <double*>data_of(result, "f"))
        return result

    def update_quickly(self, y, time, given):
        """The step's increment, or None if an argument needs Python's attention."""
        cdef double[MOST_QUICK] entries, inputs
        cdef double moment = 0
        if not (
            read_quickly(entries, y, self.y_form)
            and (read_quickly(inputs, given, self.input_form) if self.n_inputs else given is None)
            and (time is None or read_quickly(&moment, time, ("f", None)))
        ):
            return None
        cdef const double* when = NULL if time is None else &moment
        if not self.accepts(entries, when, inputs):
            return None
        with nogil:
            self.push(entries, when, inputs, False)
        return self.gains[self.passage.slot]

    def update(self, row):
        """Take a step on a checked row of the table, and return its increment."""
        cdef const double* values = <double*>data_of(row, "f")
        cdef const double* given = values + N_TIMES
        with nogil:
            self.commit(given + self.n_inputs, values[1], values[2], given, False)
        return self.gains[self.passage.slot]

    cdef double last_time(self) noexcept nogil:
        return self.table[(self.step - 1) % self.capacity * self.width + 1]

    cdef bint accepts(
        self, const double* y, const double* time, const double* given
    ) noexcept nogil:
        """Whether `push` may take these. A NULL y is missing, and a NULL time the index."""
        cdef Py_ssize_t i
        if self.stale or self.history and self.step == self.capacity:
            return False
        if self.clock != UNSET and self.clock != (INDICES if time == NULL else NUMBERS):
            return False
        if time != NULL and (not isfinite(time[0]) or self.step and time[0] < self.last_time()):
            return False
        for i in range(0 if y == NULL else self.n_entries):
            if isinf(y[i]):
                return False
        for i in range(self.n_inputs):
            if given == NULL or isinf(given[i]):
                return False
        return True

    cdef bint push_without_python(
        self, const double* y, const double* time, const double* given
    ) noexcept nogil:
        """Take a step if that can succeed without the GIL, and say whether it did."""
        cdef Py_ssize_t i, seen = 0
        for i in range(0 if y == NULL else self.n_entries):
            seen += not isnan(y[i])
        if not (<Plan>self.plan_for(seen)).is_native():
            return False
        for i in range(self.n_followers):
            if not (<Follower>self.followers[i]).is_native():
                return False
        cdef double next_poll = self.team.next_poll
        self.team.next_poll = INFINITY
        cdef bint done = self.accepts(y, time, given) and self.push(y, time, given, True)
        self.team.next_poll = next_poll
        return done

    cdef void read(
        self, double* log_likelihood, double* ess, double* mean, double* var
    ) noexcept nogil:
        """Write to whichever pointers are not NULL, as `read_particles` does too."""
        cdef Py_ssize_t slot = (self.step - 1) % self.capacity
        if log_likelihood != NULL:
            log_likelihood[0] = self.total + self.compensation
        if ess != NULL:
            ess[0] = self.sizes[slot]
        if mean != NULL:
            memcpy(mean, self.means + slot * self.rows, 8 * self.rows)
        if var != NULL:
            memcpy(var, self.variances + slot * self.rows, 8 * self.rows)

    cdef void read_particles(self, double* particles, double* weights) noexcept nogil:
        cdef Py_ssize_t i, row, latest = (self.step - 1) % self.kept
        cdef const double* states = self.all_particles + latest * self.pitch
        for i in range(0 if particles == NULL else self.count):
            for row in range(self.rows):
                particles[i * self.rows + row] = states[row * self.stride + i]
        if weights != NULL:
            write_weights(&self.weights, weights)

    cdef int push(
        self, const double* y, const double* time, const double* given, bint quiet
    ) except -1 nogil:
        cdef double moment = self.step if time == NULL else time[0]
        if not self.commit(y, moment, moment - self.last_time() if self.step else 0, given, quiet):
            return False
        self.clock = INDICES if time == NULL else NUMBERS
        return True

    cdef int commit(
        self, const double* y, double time, double gap, const double* given, bint quiet
    ) except -1 nogil:
        """Take a step, or leave the filter as it was and raise; if `quiet`, return false."""
        if atomic_swap(&self.busy, 1):
            if quiet:
                return False
            with gil:
                raise RuntimeError("this filter is already in an update, and takes one at a time")
        cdef Py_ssize_t i, step = self.step, slot = step % self.capacity
        cdef double* row = self.table + slot * self.width
        cdef double* entries = row + N_TIMES + self.n_inputs
        row[0], row[1], row[2] = step, time, gap
        for i in range(self.n_inputs):
            row[N_TIMES + i] = given[i]
        self.observed[slot] = 0
        for i in range(self.n_entries):
            entries[i] = NAN if y == NULL else y[i]
            self.observed[slot] += not isnan(entries[i])
        try:
            if self.advance():
                self.collapses += not quiet and (
                    self.sizes[slot] < self.collapse_size
                    or fabs(self.gains[slot]) > self.largest_gain
                )
            elif not quiet:
                with gil:
                    self.explain(self)
        finally:
            if self.step == step:
                self.reweigh()
            atomic_swap(&self.busy, 0)
        return self.step > step

    cdef void reweigh(self) noexcept nogil:
        """Make the weights and the flag those of the last step that succeeded."""
        cdef Py_ssize_t last = self.step - 1
        memset(self.passage.findings, 0, self.weights.n_blocks * sizeof(Finding))
        if self.step:
            weigh_logs(&self.weights, self.all_log_weights + last % self.kept * self.stride)
            self.flags[last % self.capacity] = self.flag_for(self.sizes[last % self.capacity])
