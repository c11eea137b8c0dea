"""Paths of a model and their observations."""

import numpy as np

from libc.math cimport isnan

from fermiac._core.frame cimport STEP
from fermiac._core.kernels.interface cimport BLOCK, Stream, padded
from fermiac._core.lanes cimport fill_padding
from fermiac._core.memory cimport Arena
from fermiac._core.pool cimport Team
from fermiac._core.schedule cimport Schedule
from fermiac._core.streams cimport MOVE, Key, as_key, open_stream


cdef class Simulation:
    """Fills `states` and `observations`, indexed (path, time, row).

    `start` is None, and then the first step is the initial one, or the states before the first
    step, indexed (path, row).
    """

    cdef readonly object states, observations
    cdef Arena arena
    cdef Py_ssize_t n_paths, n_steps, stride, step

    def __init__(self, Py_ssize_t n_paths, Py_ssize_t n_steps, Py_ssize_t rows, Py_ssize_t width):
        self.arena, self.n_paths, self.n_steps = Arena(), n_paths, n_steps
        self.stride = padded(n_paths)
        self.states = np.empty((n_paths, n_steps, rows))
        self.observations = np.empty((n_paths, n_steps, width))

    cdef Py_ssize_t draw(
        self, Schedule method, const double* state, double* lanes, double* out, Py_ssize_t first,
        Stream* stream,
    ) except -2 nogil:
        """Run a method on a block of paths, and store it. Return a path with a NaN, or -1."""
        cdef Py_ssize_t row, path, rows, count = min(<Py_ssize_t>BLOCK, self.n_paths - first)
        method.select(self.step)
        method.machine.share(0, STEP, method.row)
        method.machine.evaluate(0, state + first, lanes + first, self.stride, count, stream)
        rows = method.machine.output_rows
        fill_padding(lanes + first, self.stride, rows, count)
        for path in range(first, first + count):
            for row in range(rows):
                value = lanes[row * self.stride + path]
                out[(path * self.n_steps + self.step) * rows + row] = value
                if isnan(value):
                    return path
        return -1

    def run(
        self, Schedule initial, Schedule transition, Schedule observation, start, key, Team team
    ):
        """Return None, or ("state" or "observation", step, path) for one that came out NaN."""
        cdef Py_ssize_t first, path = -1, rows = self.states.shape[2]
        lanes = np.zeros((2, rows, self.stride))
        if start is not None:
            lanes[0] = start.T.take(np.arange(self.stride), 1, mode="clip")
        cdef double* old = self.arena.borrow_doubles(lanes[0])
        cdef double* new = self.arena.borrow_doubles(lanes[1])
        cdef double* seen = self.arena.doubles(self.observations.shape[2] * self.stride)
        cdef double* states = self.arena.borrow_doubles(self.states)
        cdef double* observations = self.arena.borrow_doubles(self.observations)
        cdef void* mover = <void*>initial if start is None else <void*>transition
        cdef Key words = as_key(key)
        cdef Stream stream
        cdef bint moved = False
        with nogil:
            while self.step < self.n_steps and path < 0:
                for first from 0 <= first < self.n_paths by BLOCK:
                    open_stream(&stream, words, MOVE, self.step, first // BLOCK)
                    path = self.draw(<Schedule>mover, old, new, states, first, &stream)
                    moved = path < 0
                    if moved:
                        path = self.draw(observation, new, seen, observations, first, &stream)
                    if path >= 0:
                        break
                    team.poll()
                old, new, mover = new, old, <void*>transition
                self.step += 1
                team.steps_done = self.step
        return None if path < 0 else ("observation" if moved else "state", self.step - 1, path)
