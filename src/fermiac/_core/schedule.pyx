"""The choice of a tape for each time step."""

import numpy as np

cdef enum:
    UNKNOWN = -1


cdef class Schedule:
    """One method of a model along a series.

    Most methods have one tape. One that branches on the step has a tape for each branch,
    made on first need: `compile(step)` returns a machine and all the steps that it serves.
    `table` has a row of uniform inputs for each step, and room to read past the last.
    """

    def __init__(self, table, compile):
        self.arena = Arena()
        self.compile = compile
        self.table = self.arena.borrow_doubles(table)
        self.width = table.shape[1]
        self.choices = np.full(len(table), UNKNOWN, np.intp)
        self.choice = self.arena.borrow_integers(self.choices)
        self.machines = []
        self.loaded = UNKNOWN

    def load(self, Py_ssize_t step):
        """The machine for a step."""
        self.select(step)
        return self.machine

    cdef int select(self, Py_ssize_t step) except -1 nogil:
        """Make `machine` and `row` those of the step."""
        self.row = self.table + step * self.width
        if self.choice[step] == UNKNOWN or self.choice[step] != self.loaded:
            self.switch(step)
        return 0

    cdef int switch(self, Py_ssize_t step) except -1 with gil:
        if self.choice[step] == UNKNOWN:
            machine, steps = self.compile(step)
            # A model that needs a tape for every step must not keep them all.
            if self.loaded != UNKNOWN and self.machines[self.loaded][1].size == 1:
                self.choices[self.machines[self.loaded][1]] = UNKNOWN
                self.machines[self.loaded] = None
            self.choices[steps] = len(self.machines)
            self.machines.append((machine, steps))
        self.loaded = self.choice[step]
        self.machine = self.machines[self.loaded][0]
        return 0


cdef class RowSchedule(Schedule):
    """The same for a series whose rows arrive one at a time, and are written in a ring.

    `compile(step)` returns a machine, and whether it serves every row. Until one does, each
    step asks again.
    """

    cdef int select(self, Py_ssize_t step) except -1 nogil:
        self.row = self.table + step % self.capacity * self.width
        if not self.settled:
            self.switch(step)
        self.machine.forget_shared()
        return 0

    def __init__(self, table, compile):
        Schedule.__init__(self, table, compile)
        self.capacity = len(table)

    cdef int switch(self, Py_ssize_t step) except -1 with gil:
        self.machine, self.settled = self.compile(step)
        return 0
