"""Slice sampling along each of the metric's axes, by stepping out and shrinking (Neal, 2003)."""

from libc.math cimport exp, fabs, log

from fermiac._core.mcmc.density cimport Spot
from fermiac._core.mcmc.walker cimport Walker

# A bracket that has shrunk this often holds only the point itself.
cdef int MOST_SHRINKS = 2000
# A width tends to this many times the geometric mean of the moves. A move within one whole width
# has a geometric mean of 1 / 4.5 of it, so a factor near that would let narrow widths stay narrow.
cdef double REACH = 8


cdef class Slicer(Walker):
    """A bracket grows to at most `max_steps` widths, split at random between its two ends."""

    cdef Py_ssize_t max_steps
    # A width for each axis, and then the number of sweeps that they have been averaged over.
    cdef double* widths

    def __init__(self, Py_ssize_t max_steps, *walker):
        super().__init__(*walker)
        self.max_steps, self.widths = max_steps, self.chain.keep("widths", self.size + 1)
        self.restart(True)

    cdef void restart(self, bint rescaled) noexcept nogil:
        cdef Py_ssize_t axis
        for axis in range(self.size):
            self.widths[axis] = 3
        self.widths[self.size] = 1

    cdef double level_at(self, Py_ssize_t axis, double offset, Spot* spot) noexcept nogil:
        cdef Py_ssize_t i
        if self.metric.dense:
            for i in range(self.size):
                self.trial[i] = self.position[i] + offset * self.metric.axes[axis * self.size + i]
        else:
            for i in range(self.size):
                self.trial[i] = self.position[i]
            self.trial[axis] += offset * self.metric.axes[axis]
        return self.evaluate(spot)

    cdef double slide(self, Py_ssize_t axis) noexcept nogil:
        """Move along an axis, and return how far."""
        cdef Spot spot
        cdef double offset, width = self.widths[axis]
        cdef double floor_level = self.level() + self.chain.log_uniform()
        cdef double left = -width * self.chain.uniform()
        cdef double right = left + width
        cdef Py_ssize_t leftward = self.chain.below(self.max_steps)
        cdef Py_ssize_t rightward = self.max_steps - 1 - leftward
        while leftward and self.level_at(axis, left, &spot) >= floor_level:
            left, leftward = left - width, leftward - 1
        while rightward and self.level_at(axis, right, &spot) >= floor_level:
            right, rightward = right + width, rightward - 1
        for _ in range(MOST_SHRINKS):
            offset = left + (right - left) * self.chain.uniform()
            if self.level_at(axis, offset, &spot) >= floor_level:
                self.go(self.trial, &spot)
                return fabs(offset)
            if self.chain.halted:
                break
            left, right = (offset, right) if offset < 0 else (left, offset)
        return 0

    cdef void move(self) noexcept nogil:
        cdef Py_ssize_t axis
        cdef double distance
        self.widths[self.size] += 1
        for axis in range(self.size):
            distance = self.slide(axis)
            self.count(distance > 0)
            if self.is_adapting() and distance > 0:
                self.widths[axis] *= exp(
                    log(REACH * distance / self.widths[axis]) / min(self.widths[self.size], 20.0)
                )
            if self.chain.halted:
                return
