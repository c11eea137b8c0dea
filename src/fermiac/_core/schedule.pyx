"""The choice of a tape for each time step."""

import numpy as np

from fermiac._core.frame cimport OUTPUT, STATE, STEP
from fermiac._core.kernels.interface cimport BLOCK, PAD
from fermiac._core.memory cimport data_of
from fermiac._core.pool cimport Team
from fermiac._core.streams cimport DIRECT, Key, as_key, open_stream


cdef enum:
    UNKNOWN = -1


cdef class Schedule:
    """One method of a model along a series.

    Most methods have one tape. One that branches on the step has a tape for each branch,
    made on first need: `compile(step)` returns a machine and all the steps that it serves, or None
    for every one. `table` has a row of uniform inputs for each step, and room to read past them.
    """

    def __init__(self, table, compile):
        self.arena = Arena()
        self.compile = compile
        self.table = self.arena.borrow_doubles(table)
        self.n_steps, self.width = table.shape
        self.machines = []
        self.loaded = UNKNOWN

    def load(self, Py_ssize_t step):
        """The machine for a step."""
        self.select(step)
        return self.machine

    def refresh(self, bint choose_anew):
        """Take note of a change to the table, after which other tapes may serve."""
        if choose_anew:
            self.choice, self.machines, self.loaded, self.settled = NULL, [], UNKNOWN, False
        for entry in self.machines:
            if entry is not None:
                (<Machine>entry[0]).forget_shared()

    cdef int select(self, Py_ssize_t step) except -1 nogil:
        """Make `machine` and `row` those of the step."""
        self.row = self.table + step * self.width
        if self.settled:
            return 0
        if self.loaded == UNKNOWN or self.choice[step] != self.loaded:
            self.switch(step)
        return 0

    cdef int switch(self, Py_ssize_t step) except -1 with gil:
        if self.choice == NULL or self.choice[step] == UNKNOWN:
            machine, steps = self.compile(step)
            (<Machine?>machine).forget_shared()
            if steps is None:
                self.machine, self.machines, self.settled = machine, [(machine, steps)], True
                return 0
            if self.choice == NULL:
                self.choices = np.full(self.n_steps, UNKNOWN, np.intp)
                self.choice = <Py_ssize_t*>data_of(self.choices, "i")
            # A model that needs a tape for every step must not keep them all.
            if self.loaded != UNKNOWN and self.machines[self.loaded][1].size == 1:
                self.choices[self.machines[self.loaded][1]] = UNKNOWN
                self.machines[self.loaded] = None
            self.choices[steps] = len(self.machines)
            self.machines.append((machine, steps))
        self.loaded = self.choice[step]
        self.machine = self.machines[self.loaded][0]
        return 0

    cdef int run(self, int worker, Py_ssize_t count, Stream* stream) except -1 nogil:
        """Run the selected machine, whose other slots are bound."""
        self.machine.share(worker, STEP, self.row)
        return self.machine.run(worker, count, stream)

    cdef bint is_native(self) noexcept nogil:
        """Whether any step is sure to run without Python."""
        return False

    def along(self, steps, states, Py_ssize_t count, Py_ssize_t rows, key, Team team):
        """The `rows` results at each of some steps, for `count` states at each.

        Both are indexed (position among the steps, row, padded lane).
        """
        cdef Arena arena = Arena()
        cdef Py_ssize_t k, start, span, n_steps, n_rows, lanes
        n_steps, n_rows, lanes = states.shape
        results = np.zeros((n_steps, rows, lanes))
        cdef const Py_ssize_t* indices = arena.borrow_integers(steps)
        cdef const double* given = arena.borrow_doubles(states)
        cdef double* out = arena.borrow_doubles(results)
        cdef Key words = as_key(key)
        cdef Stream stream
        with nogil:
            for k in range(n_steps):
                self.select(indices[k])
                open_stream(&stream, words, DIRECT, indices[k], 0)
                span = max(self.machine.lanes, <Py_ssize_t>BLOCK)
                for start from 0 <= start < count by span:
                    self.machine.bind(0, STATE, given + k * n_rows * lanes + start, lanes)
                    self.machine.bind(0, OUTPUT, out + k * rows * lanes + start, lanes)
                    self.run(0, min(span, count - start), &stream)
                    team.poll()
        return results


def is_zero_at(Machine machine, table, steps):
    """Whether a tape whose only input is the step gives one zero at each of some steps."""
    cdef const double* rows = <double*>data_of(table, "f")
    cdef const Py_ssize_t* indices = <Py_ssize_t*>data_of(steps, "i")
    cdef Py_ssize_t k, width = table.shape[1]
    cdef double[2 * PAD] result
    machine.forget_shared()
    machine.bind(0, OUTPUT, result, 0)
    for k in range(len(steps)):
        machine.share(0, STEP, rows + indices[k] * width)
        machine.run(0, 1, NULL)
        if result[0] != 0:
            return False
    return True


cdef class RowSchedule(Schedule):
    """The same for a series whose rows arrive one at a time, and are written in a ring.

    `compile(step)` returns a machine, and whether it serves every row. Until one does, each
    step asks again.
    """

    cdef int select(self, Py_ssize_t step) except -1 nogil:
        self.row = self.table + step % self.n_steps * self.width
        if not self.settled:
            self.switch(step)
        self.machine.forget_shared()
        return 0

    cdef int switch(self, Py_ssize_t step) except -1 with gil:
        self.machine, self.settled = self.compile(step)
        return 0

    cdef bint is_native(self) noexcept nogil:
        return self.settled and not self.machine.calls_python
