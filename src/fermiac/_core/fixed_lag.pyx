"""Fixed-lag smoothing: the present weights, on each particle's ancestor `lag` steps ago.

A ring holds the last lag + 1 clouds. Once in `lag` steps they are all put in the order of the
particles then alive, so one index, `since`, leads from a particle to any ancestor before that.
The average cost of a step is thus independent of the lag.
"""

import numpy as np

from libc.string cimport memcpy

from fermiac._core.follower cimport Follower
from fermiac._core.kernels.interface cimport BLOCK, padded
from fermiac._core.lanes cimport gather
from fermiac._core.moments cimport Moments
from fermiac._core.passage cimport Passage, parent_of
from fermiac._core.weights cimport block_size


cdef class FixedLag(Follower):
    """It follows the first `rows` rows. A slot's moments are of step max(0, step - lag)."""

    cdef Py_ssize_t lag, count, stride, rows
    cdef Moments moments
    cdef double* clouds
    cdef Py_ssize_t* parents
    cdef Py_ssize_t* since
    cdef double* means
    cdef double* variances
    cdef double* gathered
    cdef Py_ssize_t* spare

    def __init__(self, Py_ssize_t lag, Py_ssize_t count, Py_ssize_t rows, Py_ssize_t capacity):
        self.lag, self.count, self.stride, self.rows = lag, count, padded(count), rows
        self.moments = Moments(count, rows)
        self.clouds = self.carry("lagged_particles", (lag + 1, rows, self.stride))
        self.parents = self.carry_indices("lagged_parents", (lag + 1, count))
        self.since = self.carry_indices("lagged_since", count)
        self.means = self.report("lagged_mean", (capacity, rows))
        self.variances = self.report("lagged_var", (capacity, rows))
        self.gathered = self.arena.doubles(rows * self.stride)
        self.spare = self.arena.integers(count)

    cdef inline double* cloud(self, Py_ssize_t step) noexcept nogil:
        return self.clouds + step % (self.lag + 1) * self.rows * self.stride

    cdef inline Py_ssize_t* parents_at(self, Py_ssize_t step) noexcept nogil:
        return self.parents + step % (self.lag + 1) * self.count

    cdef int follow(self, const Passage* passage) except -1 nogil:
        cdef Py_ssize_t i, block, step = passage.step, rows = self.rows
        cdef Py_ssize_t* parents = self.parents_at(step)
        memcpy(self.cloud(step), passage.new_particles, 8 * rows * self.stride)
        for i in range(self.count):
            parents[i] = parent_of(passage, i)
            self.spare[i] = self.since[parents[i]] if step else i
        memcpy(self.since, self.spare, 8 * self.count)
        for block in range(passage.weights.n_blocks):
            gather(
                self.gathered, self.stride, self.cloud(max(0, step - self.lag)), self.stride,
                self.since + block * BLOCK, rows, block_size(passage.weights, block),
            )
            self.moments.add(passage.weights, block, self.gathered, self.stride)
        self.moments.pool(
            passage.weights, self.means + passage.slot * rows, self.variances + passage.slot * rows
        )
        if step and step % self.lag == 0:
            self.align(step)
        return True

    cdef void align(self, Py_ssize_t step) noexcept nogil:
        cdef Py_ssize_t i, earlier
        for i in range(self.count):
            self.spare[i] = self.since[i] = i
        for earlier in range(step - 1, step - self.lag - 1, -1):
            for i in range(self.count):
                self.spare[i] = self.parents_at(earlier + 1)[self.spare[i]]
            gather(self.gathered, self.stride, self.cloud(earlier), self.stride, self.spare,
                   self.rows, self.count)
            memcpy(self.cloud(earlier), self.gathered, 8 * self.rows * self.stride)

    def window(self, Py_ssize_t step):
        """The ancestors of the particles at the latest step, indexed (time, row, particle)."""
        clouds, parents = self.carried["lagged_particles"], self.carried["lagged_parents"]
        cdef Py_ssize_t earlier, first = max(0, step - self.lag)
        result = np.empty((step - first + 1, self.rows, self.count))
        index = np.arange(self.count)
        for earlier in range(step, first - 1, -1):
            result[earlier - first] = clouds[earlier % (self.lag + 1)][:, index]
            if earlier > step - step % self.lag:
                index = parents[earlier % (self.lag + 1)][index]
        return result
