"""Repeat a little of a finished filter, to see whether its transition is still the same."""

from libc.math cimport INFINITY

from fermiac._core.kernels.interface cimport Stream
from fermiac._core.lanes cimport gather
from fermiac._core.machine cimport OUTPUT, STATE, STEP
from fermiac._core.memory cimport Arena
from fermiac._core.pool cimport Team
from fermiac._core.schedule cimport Schedule
from fermiac._core.streams cimport MOVE, Key, as_key, open_stream


def first_change(record, Schedule transition, Team team):
    """Move the first task of each step again; return the first step that differs, or None."""
    cdef Arena arena = Arena()
    cdef Py_ssize_t n_steps, rows, stride, step, row, lane
    n_steps, rows, stride = record.particles.shape
    cdef Py_ssize_t count, total = record.count, span = record.spans.max()
    cdef const Py_ssize_t* spans = arena.borrow_integers(record.spans)
    cdef const double* particles = arena.borrow_doubles(record.particles)
    cdef const double* log_weights = arena.borrow_doubles(record.log_weights)
    cdef const Py_ssize_t* ancestors = arena.borrow_integers(record.ancestors)
    cdef const Py_ssize_t* resampled = arena.borrow_integers(record.resampled)
    cdef double* gathered = arena.doubles(rows * span)
    cdef double* moved = arena.doubles(rows * span)
    cdef const double* old
    cdef Key key = as_key(record.key)
    cdef Stream stream
    with nogil:
        for step in range(1, n_steps):
            count = min(spans[step], total)
            old = particles + (step - 1) * rows * stride
            transition.select(step)
            transition.machine.bind(0, STATE, old, stride)
            if resampled[step - 1]:
                gather(gathered, span, old, stride, ancestors + step * total, rows, count)
                transition.machine.bind(0, STATE, gathered, span)
            transition.machine.share(0, STEP, transition.row)
            transition.machine.bind(0, OUTPUT, moved, span)
            open_stream(&stream, key, MOVE, step, 0)
            transition.machine.run(0, count, &stream)
            for row in range(rows):
                for lane in range(count):
                    if moved[row * span + lane] != old[(rows + row) * stride + lane] and (
                        log_weights[step * stride + lane] > -INFINITY
                    ):
                        with gil:
                            return step
            team.poll()
    return None
