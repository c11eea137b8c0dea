"""The conditional bootstrap filter, in which the last particle follows a given path."""

import numpy as np

from fermiac._core.forward_filter cimport ForwardFilter
from fermiac._core.frame cimport OUTPUT, STATE
from fermiac._core.kernels.interface cimport PAD, Stream, padded
from fermiac._core.plan cimport Plan
from fermiac._core.resampling cimport Resampler
from fermiac._core.streams cimport MUTATE, open_stream
from fermiac._core.weights cimport Weights


cdef class ConditionalFilter(ForwardFilter):
    """Write the path into `reference`, indexed (time, row), before each run.

    It must resample at every step. The other particles then pick their parents independently.
    """

    cdef readonly object reference
    cdef const double* path
    cdef Resampler others

    def __init__(self, *arguments):
        super().__init__(*arguments)
        self.reference = np.zeros((self.capacity, self.rows))
        self.path = self.arena.borrow_doubles(self.reference)
        self.others = Resampler("multinomial", self.count, self.count - 1)

    cdef int resample(self, int turn, const Weights* weights, Py_ssize_t* picks) except -1 nogil:
        picks[self.count - 1] = self.count - 1
        return self.others.draw(self.team, weights, picks, self.passage.key, self.step)

    cdef int move(
        self, Py_ssize_t index, int worker, Py_ssize_t count, double* increments
    ) except -1 nogil:
        ForwardFilter.move(self, index, worker, count, increments)
        cdef Py_ssize_t row, lane, start = index * self.span, last = self.count - 1
        cdef Py_ssize_t group = last // PAD * PAD
        cdef double* particles = self.passage.new_particles
        cdef Stream stream
        if start + count <= last:
            return 0
        for row in range(self.rows):
            for lane in range(last, padded(self.count)):
                particles[row * self.stride + lane] = self.path[self.step * self.rows + row]
        if (<Plan>self.plan).scorer is None:
            return 0
        open_stream(&stream, self.passage.key, MUTATE, self.step, index)
        (<Plan>self.plan).scorer.machine.bind(worker, STATE, particles + group, self.stride)
        (<Plan>self.plan).scorer.machine.bind(worker, OUTPUT, increments + group - start, 0)
        return (<Plan>self.plan).scorer.run(worker, self.count - group, &stream)
