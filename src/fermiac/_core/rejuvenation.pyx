"""Resample-move: Metropolis moves of each new particle, given its parent.

The target is the transition's density times the observation's. By default the proposal is the
step itself, taken again from the same parent, so the acceptance ratio is a ratio of weights and
needs no density. Whatever adapts to the particles biases the likelihood, and that includes moving
only when they were resampled: so every step moves.
"""

from libc.math cimport INFINITY, isnan
from libc.string cimport memcpy

from fermiac._core.frame cimport OTHER
from fermiac._core.kernels.dispatch cimport apply_in_place, block_kernels
from fermiac._core.kernels.interface cimport BLOCK, Stream, padded
from fermiac._core.lanes cimport fill_padding, gather
from fermiac._core.passage cimport BAD_STATE, BAD_WALK, BAD_WEIGHT, Fault, Finding, parent_of
from fermiac._core.streams cimport MUTATE, fill_uniform, open_stream


cdef inline Py_ssize_t rows_for_task(Py_ssize_t rows) noexcept nogil:
    return 2 * rows + 4


cdef class Rejuvenation(Job):
    def __init__(
        self, Py_ssize_t n_moves, Py_ssize_t count, Py_ssize_t rows, Py_ssize_t batch, Team team
    ):
        cdef Arena arena = Arena()
        self.arena, self.n_moves, self.batch = arena, n_moves, batch
        self.increments, self.unmoved = arena.doubles(count), arena.doubles(rows * padded(count))
        self.picks, self.first_parents = arena.integers(count), arena.integers(count)
        self.accepted = arena.integers(count // BLOCK + 1)
        self.workspace = arena.doubles(rows_for_task(rows) * max(batch, team.workers * BLOCK))

    cdef double run(
        self, Plan plan, Passage* passage, Py_ssize_t* ancestors, Team team
    ) except -1 nogil:
        """Move the new particles, or copies of the picks if there are `ancestors` to write.

        Return the share of moves accepted.
        """
        cdef Py_ssize_t i, count = passage.count, accepted = 0
        memcpy(self.unmoved, passage.new_particles, 8 * passage.rows * passage.stride)
        for i in range(count):
            self.first_parents[i] = parent_of(passage, i)
        self.parents, self.resampled = self.first_parents, ancestors != NULL
        if self.resampled:
            for i in range(count):
                ancestors[i] = self.first_parents[self.picks[i]]
            if passage.parents != NULL:
                passage.selections[0].picks = self.first_parents
            self.parents = passage.parents = ancestors
        else:
            for i in range(count):
                self.picks[i] = i
        self.passage, self.walking = passage, plan.walk is not None
        self.plan = <void*>plan.walk if self.walking else <void*>plan
        cdef bint calls_python = (<Plan>self.plan).select(passage.step)
        self.span = self.batch if calls_python else BLOCK
        cdef Py_ssize_t n_tasks = (count + self.span - 1) // self.span
        team.run(self, n_tasks, not calls_python)
        for i in range(n_tasks):
            accepted += self.accepted[i]
        return accepted / (<double>count * self.n_moves)

    cdef int task(self, Py_ssize_t index, int worker) except -1 nogil:
        cdef const Passage* passage = self.passage
        cdef Py_ssize_t rows = passage.rows, span = self.span, start = index * span
        cdef Py_ssize_t i, row, count = min(span, passage.count - start), accepted = 0
        cdef double* levels = self.workspace + worker * rows_for_task(rows) * span
        cdef double* scores = levels + span
        cdef double* uniforms = scores + span
        cdef Rows old = Rows(uniforms + span, span)
        cdef Rows proposed = Rows(old.start + rows * span, span)
        cdef Rows current = Rows(passage.new_particles + start, passage.stride)
        cdef Stream stream
        open_stream(&stream, passage.key, MUTATE, passage.step, index)
        gather(current.start, current.stride, self.unmoved, passage.stride, self.picks + start,
               rows, count)
        gather(levels, span, self.increments, 0, self.picks + start, 1, count)
        if passage.step:
            gather(old.start, span, passage.old_particles, passage.stride, self.parents + start,
                   rows, count)
        (<Plan>self.plan).mover.machine.bind(worker, OTHER, old.start, span)
        for _ in range(self.n_moves):
            (<Plan>self.plan).propose(
                worker, current if self.walking else old, proposed, scores, rows, count, &stream
            )
            if not self.inspect(start, count, proposed, scores):
                break
            fill_uniform(&stream, uniforms, count)
            apply_in_place(block_kernels().log, uniforms, count)
            for i in range(count):
                if uniforms[i] + (0 if self.walking else levels[i]) < scores[i]:
                    levels[i] = scores[i]
                    accepted += 1
                    for row in range(rows):
                        current.start[row * current.stride + i] = proposed.start[row * span + i]
            fill_padding(current.start, current.stride, rows, count)
        self.accepted[index] = accepted
        return 0

    cdef bint inspect(
        self, Py_ssize_t start, Py_ssize_t count, Rows proposed, double* scores
    ) noexcept nogil:
        """Whether the proposals are valid. One that was weighed as NaN is kept, for the report."""
        cdef const Passage* passage = self.passage
        cdef Py_ssize_t i, row
        cdef Fault fault
        cdef bint lost
        for i in range(count):
            lost = False
            for row in range(passage.rows):
                lost |= isnan(proposed.start[row * proposed.stride + i])
            if lost or not scores[i] < INFINITY:
                if not self.resampled and passage.new_log_weights[start + i] == -INFINITY:
                    scores[i] = -INFINITY
                    continue
                fault = BAD_WALK if self.walking else BAD_STATE if lost else BAD_WEIGHT
                passage.findings[start // BLOCK] = Finding(
                    fault, start + i, self.parents[start + i]
                )
                for row in range(0 if self.walking else passage.rows):
                    passage.new_particles[row * passage.stride + start + i] = (
                        proposed.start[row * proposed.stride + i]
                    )
                return False
        return True
