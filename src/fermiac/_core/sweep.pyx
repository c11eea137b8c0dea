"""A tape run once over many stored points."""

import numpy as np

from fermiac._core.frame cimport OUTPUT, STATE
from fermiac._core.kernels.interface cimport Stream, padded
from fermiac._core.lanes cimport fill_padding
from fermiac._core.machine cimport Machine
from fermiac._core.memory cimport Arena
from fermiac._core.pool cimport Job, Team
from fermiac._core.streams cimport DIRECT, Key, as_key, open_stream


cdef class Sweep(Job):
    cdef Machine machine
    cdef const double* points
    cdef const double* weights
    cdef double nothing
    cdef double* lanes
    cdef double* out
    cdef Py_ssize_t count, rows, span, heaviest
    cdef Key key

    cdef int task(self, Py_ssize_t index, int worker) except -1 nogil:
        cdef Py_ssize_t row, lane, rows = self.rows, span = self.span, start = index * span
        cdef Py_ssize_t count = min(span, self.count - start)
        cdef const double* points = self.points + start * rows
        cdef double* lanes = self.lanes + worker * rows * span
        cdef const double* weights = self.weights + start if self.weights != NULL else NULL
        cdef double nothing = self.nothing
        cdef Py_ssize_t shift, stand_in = self.heaviest - start
        cdef Stream stream
        for row in range(rows):
            if weights == NULL:
                for lane in range(count):
                    lanes[row * span + lane] = points[lane * rows + row]
            else:
                for lane in range(count):
                    shift = (stand_in - lane) * (weights[lane] == nothing)
                    lanes[row * span + lane] = points[(lane + shift) * rows + row]
        fill_padding(lanes, span, rows, count)
        open_stream(&stream, self.key, DIRECT, 0, index)
        self.machine.bind(worker, STATE, lanes, span)
        self.machine.bind(worker, OUTPUT, self.out + start, padded(self.count))
        return self.machine.run(worker, count, &stream)


def sweep(Machine machine, points, key, Team team, skipping=None):
    """The results, indexed (row, point), at C-contiguous points indexed (point, row).

    With `skipping` = (weights, nothing, index), a point whose weight is `nothing` is never
    evaluated: the point at that index stands in for it.
    """
    cdef Sweep job = Sweep()
    cdef Arena arena = Arena()
    job.machine, job.key = machine, as_key(key)
    job.count, job.rows = points.shape
    job.span = min(machine.lanes, padded(max(job.count, 1)))
    out = np.empty((machine.output_rows, padded(job.count)))
    job.points, job.out = arena.borrow_doubles(points), arena.borrow_doubles(out)
    if skipping is not None:
        job.weights = arena.borrow_doubles(skipping[0])
        job.nothing, job.heaviest = skipping[1:]
    job.lanes = arena.doubles(team.workers * job.rows * job.span)
    with nogil:
        team.run(job, (job.count + job.span - 1) // job.span, not machine.calls_python)
    return out[:, :job.count]
