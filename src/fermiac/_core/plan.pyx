"""How particles move and are weighed at one kind of step. Filters differ only in their plans."""

from libc.math cimport INFINITY, NAN
from libc.string cimport memcpy, memset

from fermiac._core.frame cimport OUTPUT, STATE
from fermiac._core.kernels.dispatch cimport quick_sum
from fermiac._core.kernels.interface cimport padded
from fermiac._core.lanes cimport fill_padding


cdef class Plan:
    """The `mover` gives a new particle, and in one more row may give a log-weight.

    The `scorer`, if any, adds a log-weight for the new particle. The `lookahead`, if any, gives
    one for the old particle, of which the share `defence` is ignored. The `walk`, if any, is the
    plan of a Metropolis proposal, whose log-weight is the acceptance ratio.
    """

    def __init__(
        self, Schedule mover, Schedule scorer=None, Schedule lookahead=None, double defence=0,
        Plan walk=None,
    ):
        self.mover, self.scorer, self.lookahead = mover, scorer, lookahead
        self.defence, self.walk = defence, walk

    cdef int select(self, Py_ssize_t step) except -1 nogil:
        """Make the mover and the scorer those of a step; return whether either calls Python."""
        self.mover.select(step)
        if self.scorer is None:
            return self.mover.machine.calls_python
        self.scorer.select(step)
        return self.mover.machine.calls_python or self.scorer.machine.calls_python

    cdef bint is_native(self) noexcept nogil:
        return (
            self.mover.is_native()
            and (self.scorer is None or self.scorer.is_native())
            and (self.lookahead is None or self.lookahead.is_native())
            and (self.walk is None or self.walk.is_native())
        )

    cdef int propose(
        self, int worker, Rows old, Rows new, double* increments, Py_ssize_t rows, Py_ssize_t count,
        Stream* stream,
    ) except -1 nogil:
        """Move and weigh. `new` has room for one more row.

        A mover's invalid log-weight comes back as a NaN state, so that it takes the blame.
        """
        cdef bint weighs = self.mover.machine.output_rows > rows
        cdef double* own = new.start + rows * new.stride
        cdef Py_ssize_t i
        self.mover.machine.bind(worker, STATE, old.start, old.stride)
        self.mover.machine.bind(worker, OUTPUT, new.start, new.stride)
        self.mover.run(worker, count, stream)
        fill_padding(new.start, new.stride, rows, count)
        if self.scorer is None and weighs:
            memcpy(increments, own, count * sizeof(double))
        elif self.scorer is None:
            memset(increments, 0, padded(count) * sizeof(double))
        else:
            self.scorer.machine.bind(worker, STATE, new.start, new.stride)
            self.scorer.machine.bind(worker, OUTPUT, increments, 0)
            self.scorer.run(worker, count, stream)
            for i in range(count if weighs else 0):
                increments[i] += own[i]
        for i in range(count if weighs and not quick_sum(increments, count) < INFINITY else 0):
            if own[i] == -INFINITY:
                # Outside the transition's support, the observation need not be valid.
                increments[i] = -INFINITY
            elif not own[i] < INFINITY:
                new.start[i] = NAN
        return 0
