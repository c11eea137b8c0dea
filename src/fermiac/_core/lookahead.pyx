"""The first stage of the auxiliary filter: weights that look at the next observation.

Any positive look-ahead keeps the likelihood unbiased, since the second stage divides it out. So
that it is positive, and that no second-stage weight is more than 1 / s times what it would have
been, a share s of the first-stage weight can be left as the filter's own.
"""

from libc.math cimport INFINITY, isfinite, log, log1p

from fermiac._core.frame cimport OUTPUT, STATE
from fermiac._core.kernels.dispatch cimport find_kernel
from fermiac._core.kernels.interface cimport BLOCK, Call, Stream, padded
from fermiac._core.passage cimport BAD_LOOKAHEAD, Finding
from fermiac._core.streams cimport LOOKAHEAD, open_stream
from fermiac._core.weights cimport block_size, combine, make_weights, weigh_block

# The share s for a look-ahead that has none, but rules a particle out.
cdef double LEAST_DEFENCE = 0.02


cdef class Lookahead(Job):
    """After `weigh`, `weights` are the filter's normalised ones times exp(`scores`)."""

    def __init__(self, Py_ssize_t count, Py_ssize_t batch):
        self.arena, self.batch, self.log_add = Arena(), batch, find_kernel("logaddexp")
        make_weights(&self.weights, self.arena, count, NULL)
        self.scores = self.arena.doubles(padded(count))

    cdef int weigh(self, Plan plan, const Passage* passage, Team team) except -1 nogil:
        """Return whether the look-ahead was valid."""
        cdef Py_ssize_t i, count = passage.count
        cdef double defence = plan.defence
        plan.lookahead.select(passage.step)
        cdef bint calls_python = plan.lookahead.machine.calls_python
        self.plan, self.passage, self.mixing = <void*>plan, passage, False
        self.span = self.batch if calls_python else BLOCK
        team.run(self, (count + self.span - 1) // self.span, not calls_python)
        for i in range(self.weights.n_blocks):
            if passage.findings[i].fault:
                return False
        combine(&self.weights)
        cdef double ruled_out = 0
        for i in range(0 if defence else count):
            ruled_out = 1 if self.scores[i] == -INFINITY else ruled_out
        if defence or ruled_out:
            defence = defence if defence else LEAST_DEFENCE
            self.mixing, self.span, self.floor, self.shift = True, BLOCK, log(defence), -INFINITY
            if self.weights.log_total > -INFINITY:
                self.shift = log1p(-defence) - self.weights.log_total
            team.run(self, self.weights.n_blocks, True)
            combine(&self.weights)
        return True

    cdef int task(self, Py_ssize_t index, int worker) except -1 nogil:
        cdef const Passage* passage = self.passage
        cdef Py_ssize_t lane, start = index * self.span
        cdef Py_ssize_t count = min(self.span, passage.count - start)
        cdef Stream stream
        if self.mixing:
            self.mix(start, count)
        else:
            open_stream(&stream, passage.key, LOOKAHEAD, passage.step, index)
            (<Plan>self.plan).lookahead.machine.bind(
                worker, STATE, passage.old_particles + start, passage.stride
            )
            (<Plan>self.plan).lookahead.machine.bind(worker, OUTPUT, self.scores + start, 0)
            (<Plan>self.plan).lookahead.run(worker, count, &stream)
        for lane from start <= lane < start + count by BLOCK:
            if not self.weigh_scores(lane // BLOCK):
                self.inspect(lane // BLOCK)
        return 0

    cdef bint weigh_scores(self, Py_ssize_t block) noexcept nogil:
        cdef double[BLOCK] spare
        weigh_block(
            &self.weights, block, spare, self.passage.old_log_weights + block * BLOCK,
            -self.passage.weights.log_total, self.scores + block * BLOCK,
        )
        return isfinite(self.weights.blocks[block].total)

    cdef void mix(self, Py_ssize_t start, Py_ssize_t count) noexcept nogil:
        cdef double* scores = self.scores + start
        cdef double shift = self.shift
        cdef Py_ssize_t i
        cdef Call call
        for i in range(count):
            scores[i] += shift
        call.out, call.count, call.scalars = scores, count, 2
        call.args[0], call.args[1] = scores, &self.floor
        self.log_add(&call)

    cdef void inspect(self, Py_ssize_t block) noexcept nogil:
        """A defended look-ahead is only a guess, and may be invalid; so may a dead particle's."""
        cdef Py_ssize_t i
        for i in range(block * BLOCK, block * BLOCK + block_size(&self.weights, block)):
            if self.scores[i] < INFINITY:
                continue
            if self.passage.old_log_weights[i] == -INFINITY:
                self.scores[i] = 0
            elif (<Plan>self.plan).defence:
                self.scores[i] = -INFINITY
            else:
                self.passage.findings[block] = Finding(BAD_LOOKAHEAD, i, i)
                return
        self.weigh_scores(block)
