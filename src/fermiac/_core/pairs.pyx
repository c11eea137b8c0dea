"""A density between one point and every particle of a cloud: the core of the quadratic smoothers.

The part of the density that does not involve the point is the machine's prelude, which runs once
for the cloud.
"""

import numpy as np

from libc.math cimport INFINITY, isfinite

from fermiac._core.frame cimport OTHER, OUTPUT, STATE, STEP
from fermiac._core.kernels.interface cimport BLOCK, PAD, padded
from fermiac._core.streams cimport BACKWARD, Key, open_stream
from fermiac._core.weights cimport block_size, combine, make_weights, weigh_block


cdef class Pairs(Job):
    """`density` has the cloud's particle as its state, and the point as the other."""

    def __init__(self, Schedule density, Py_ssize_t count, Py_ssize_t batch, Team team):
        cdef Arena arena = Arena()
        cdef int worker
        self.arena, self.density, self.team = arena, density, team
        self.count, self.stride, self.batch = count, padded(count), batch
        open_stream(&self.idle, Key(0, 0), BACKWARD, 0, 0)
        self.weights = <Weights*>arena.allocate(team.workers, sizeof(Weights))
        for worker in range(team.workers):
            make_weights(&self.weights[worker], arena, count, NULL)
        self.scores = arena.doubles(max(batch, team.workers * BLOCK))

    cdef int make_room(self, Py_ssize_t rows) except -1 with gil:
        self.prepared = self.arena.doubles(rows * self.stride)
        self.prepared_rows = rows
        return 0

    cdef int prepare(
        self, Py_ssize_t step, const double* states, const double* log_weights
    ) except -1 nogil:
        """Take a cloud, and the transition into a step; return whether threads can `weigh`."""
        self.density.select(step)
        self.density.machine.forget_shared()
        self.states, self.log_weights = states, log_weights
        if self.density.machine.prelude.output_rows > self.prepared_rows:
            self.make_room(self.density.machine.prelude.output_rows)
        cdef bint threads = not self.density.machine.prelude.calls_python
        self.span = BLOCK if threads else self.batch
        self.team.run(self, (self.count + self.span - 1) // self.span, threads)
        threads = not self.density.machine.calls_python
        self.span = BLOCK if threads else self.batch
        return threads

    cdef int task(self, Py_ssize_t index, int worker) except -1 nogil:
        cdef Py_ssize_t start = index * self.span
        self.density.machine.prelude.share(worker, STEP, self.density.row)
        return self.density.machine.prelude.evaluate(
            worker, self.states + start, self.prepared + start, self.stride,
            min(self.span, self.count - start), &self.idle,
        )

    cdef Py_ssize_t weigh(self, int worker, const double* point) except -1 nogil:
        """Make the worker's weights the cloud's times the density.

        Return the particle whose density was NaN or +inf, or else the number of particles.
        """
        cdef Weights* weights = &self.weights[worker]
        cdef double* scores = self.scores + worker * self.span
        cdef double[BLOCK] spare
        cdef const double* log_weights
        cdef double* part
        cdef Py_ssize_t block, start, i
        self.density.machine.share(worker, OTHER, point)
        self.density.machine.bind(worker, OUTPUT, scores, self.span)
        for block in range(weights.n_blocks):
            start = block * BLOCK
            if start % self.span == 0:
                self.density.machine.bind(worker, STATE, self.prepared + start, self.stride)
                self.density.run(worker, min(self.span, self.count - start), &self.idle)
            log_weights, part = self.log_weights + start, scores + start % self.span
            weigh_block(weights, block, spare, log_weights, 0, part)
            if not isfinite(weights.blocks[block].total):
                for i in range(block_size(weights, block)):
                    if log_weights[i] == -INFINITY:
                        part[i] = 0
                    elif not part[i] < INFINITY:
                        return start + i
                weigh_block(weights, block, spare, log_weights, 0, part)
        combine(weights)
        return self.count

    def reduce(self, Py_ssize_t step, states, log_weights, points, bint largest=False):
        """Combine, for each point, the cloud's weights times the density.

        `states` and `log_weights` are padded, and `points` is indexed (point, row). The results
        are the logarithm of each sum and the particle at fault or else -1; if `largest`, the
        first is that of the largest term, and a third is its particle.
        """
        cdef Reduction job = Reduction()
        cdef Arena arena = Arena()
        cdef Py_ssize_t n_points = len(points)
        results, (culprits, winners) = np.empty(n_points), np.zeros((2, n_points), np.intp)
        job.pairs, job.largest, job.rows = self, largest, points.shape[1]
        job.points = arena.borrow_doubles(np.append(points, np.zeros(PAD)))
        job.results = arena.borrow_doubles(results)
        job.culprits, job.winners = arena.borrow_integers(culprits), arena.borrow_integers(winners)
        cdef const double* cloud = arena.borrow_doubles(states)
        cdef const double* logs = arena.borrow_doubles(log_weights)
        with nogil:
            self.team.run(job, n_points, self.prepare(step, cloud, logs))
        return results, culprits, winners

    def report(self, Py_ssize_t steps_done):
        """Tell the progress bar."""
        self.team.steps_done = steps_done


cdef class Reduction(Job):
    cdef Pairs pairs
    cdef bint largest
    cdef Py_ssize_t rows
    cdef const double* points
    cdef double* results
    cdef Py_ssize_t* culprits
    cdef Py_ssize_t* winners

    cdef int task(self, Py_ssize_t index, int worker) except -1 nogil:
        cdef Py_ssize_t block, best = 0
        cdef Py_ssize_t culprit = self.pairs.weigh(worker, self.points + index * self.rows)
        cdef const Weights* weights = &self.pairs.weights[worker]
        self.culprits[index] = culprit if culprit < weights.count else -1
        self.results[index] = weights.log_total
        if self.largest:
            for block in range(weights.n_blocks):
                best = block if weights.blocks[block].shift > weights.blocks[best].shift else best
            self.results[index] = weights.blocks[best].shift
            best *= BLOCK
            # A block's largest weight is one.
            while best < weights.count - 1 and weights.values[best] < 1:
                best += 1
            self.winners[index] = best
        return 0
