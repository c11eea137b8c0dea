"""Backward passes: whole paths drawn through the particles that a filter stored.

A path is an index at each time. The smoothers differ only in how they draw it from the backward
kernel, given the path's state at the next time.
"""

from libc.math cimport INFINITY
from libc.string cimport memcpy

from fermiac._core.backward_kernel cimport BackwardKernel, Chains
from fermiac._core.frame cimport OTHER, OUTPUT, STATE
from fermiac._core.kernels.dispatch cimport apply_in_place, block_kernels, quick_sum
from fermiac._core.kernels.interface cimport BLOCK, Stream, padded
from fermiac._core.lanes cimport gather
from fermiac._core.memory cimport Arena
from fermiac._core.pairs cimport Pairs
from fermiac._core.plan cimport Rows
from fermiac._core.platform cimport prefetch
from fermiac._core.pool cimport Job, Team
from fermiac._core.schedule cimport Schedule
from fermiac._core.streams cimport (
    BACKWARD,
    MUTATE,
    RESAMPLE,
    Key,
    as_key,
    fill_uniform,
    open_stream,
)
from fermiac._core.weights cimport pick

from fermiac._core.memory import aligned


cdef enum:
    # Stands for the earlier particle in a failure where every one of them had density zero.
    UNREACHABLE = -1
    # Stands for the particle of a path that has none yet.
    PENDING = -1


cdef class AncestorSmoother(Job):
    """Follows the filter's genealogy, which needs no density. The base of the others.

    If a particle is not itself a state, there are two `completions` that draw one from it: given
    the path's later state as the other, and at the last time.
    """

    cdef readonly object paths
    cdef Arena arena
    cdef Team team
    cdef BackwardKernel kernel
    cdef Schedule completion, last_completion
    cdef Key key
    cdef Py_ssize_t n_steps, count, stride, rows, path_rows, n_paths, lanes, step
    cdef const double* all_particles
    cdef const double* all_log_weights
    cdef const Py_ssize_t* all_ancestors
    cdef const Py_ssize_t* linked
    cdef double* all_paths
    cdef double* incomplete
    # Each path's particle at `step` and at the time after it.
    cdef Py_ssize_t* chosen
    cdef Py_ssize_t* later
    # For each path, the earlier particle that gave an invalid density, plus 2; else zero.
    cdef Py_ssize_t* culprits

    def __init__(
        self, record, Py_ssize_t n_paths, Py_ssize_t path_rows, BackwardKernel kernel, completions,
        key, Team team,
    ):
        cdef Arena arena = Arena()
        self.arena, self.team, self.kernel, self.key = arena, team, kernel, as_key(key)
        self.n_steps, self.rows, self.stride = record.particles.shape
        self.count, self.n_paths, self.lanes = record.count, n_paths, padded(n_paths)
        self.all_particles = arena.borrow_doubles(record.particles)
        self.all_log_weights = arena.borrow_doubles(record.log_weights)
        self.all_ancestors = arena.borrow_integers(record.ancestors)
        self.linked = arena.borrow_integers(record.linked)
        self.path_rows, self.paths = path_rows, aligned((self.n_steps, path_rows, self.lanes))
        self.all_paths = arena.borrow_doubles(self.paths)
        self.chosen, self.later = arena.integers(self.lanes), arena.integers(self.lanes)
        self.culprits = arena.integers(n_paths)
        if completions:
            self.completion, self.last_completion = completions
            self.incomplete = arena.doubles(self.rows * self.lanes)

    def run(self):
        """Fill `paths`, indexed (time, row, padded path).

        Return None, or (step, earlier, later, path) for the particles of a transition into `step`
        whose density was invalid. `earlier` is None if it was zero from every particle.
        """
        cdef Py_ssize_t path
        cdef Stream stream
        with nogil:
            self.step = self.n_steps - 1
            self.kernel.tabulate(self.states(), self.log_weights())
            open_stream(&stream, self.key, BACKWARD, self.step, 0)
            self.kernel.propose(self.chosen, self.n_paths, &stream)
            path = self.record_step()
            while self.step and path == self.n_paths:
                self.step -= 1
                self.chosen, self.later = self.later, self.chosen
                self.step_back()
                path = self.record_step()
        if path == self.n_paths:
            return None
        earlier = self.culprits[path] - 2
        return self.step + 1, None if earlier == UNREACHABLE else earlier, self.later[path], path

    cdef int step_back(self) except -1 nogil:
        """Set `chosen` from `later`."""
        cdef const Py_ssize_t* parents = self.all_ancestors + (self.step + 1) * self.count
        cdef const Py_ssize_t* later = self.later
        cdef const double* states = self.states()
        cdef Py_ssize_t* chosen = self.chosen
        cdef Py_ssize_t i, path, n_paths = self.n_paths
        # Where the paths will touch most of the history, it is cheaper to fetch it in order.
        cdef Py_ssize_t n_fetched = self.count * (self.count < 4 * n_paths)
        for i from 0 <= i < n_fetched by 8:
            prefetch(states + i)
        if not self.linked[self.step + 1]:
            memcpy(chosen, later, n_paths * sizeof(Py_ssize_t))
            return 0
        for i from 0 <= i < n_fetched by 8:
            prefetch(parents + i)
        for path in range(n_paths):
            chosen[path] = parents[later[path]]
        return 0

    cdef Py_ssize_t record_step(self) except -1 nogil:
        """Store the chosen states. Return the first path that failed, or else `n_paths`."""
        cdef Py_ssize_t path, blamed = 0
        for path in range(self.n_paths):
            blamed |= self.culprits[path]
        for path in range(self.n_paths if blamed else 0):
            if self.culprits[path]:
                return path
        cdef double* out = self.drawn(self.step) if self.incomplete == NULL else self.incomplete
        gather(out, self.lanes, self.states(), self.stride, self.chosen, self.rows, self.n_paths)
        if self.incomplete != NULL and self.step == self.n_steps - 1:
            self.complete(self.last_completion, self.step)
        elif self.incomplete != NULL:
            self.complete(self.completion, self.step + 1)
        self.team.steps_done = self.n_steps - self.step
        self.team.poll()
        return self.n_paths

    cdef int complete(self, Schedule completion, Py_ssize_t later) except -1 nogil:
        cdef Stream stream
        open_stream(&stream, self.key, MUTATE, self.step, 0)
        completion.select(later)
        completion.machine.bind(0, STATE, self.incomplete, self.lanes)
        completion.machine.bind(0, OTHER, self.drawn(later), self.lanes)
        completion.machine.bind(0, OUTPUT, self.drawn(self.step), self.lanes)
        return completion.run(0, self.n_paths, &stream)

    cdef inline double* drawn(self, Py_ssize_t step) noexcept nogil:
        return self.all_paths + step * self.path_rows * self.lanes

    cdef inline const double* states(self) noexcept nogil:
        return self.all_particles + self.step * self.rows * self.stride

    cdef inline const double* log_weights(self) noexcept nogil:
        return self.all_log_weights + self.step * self.stride

    cdef int run_chains(self) except -1 nogil:
        """Do a task for each span of paths, with the kernel turned to this step."""
        cdef bint threads = self.kernel.select(self.step + 1)
        cdef Py_ssize_t span = self.kernel.span
        self.kernel.tabulate(self.states(), self.log_weights())
        return self.team.run(self, (self.n_paths + span - 1) // span, threads)

    cdef void open_chains(self, Chains* chains, Py_ssize_t index, int worker) noexcept nogil:
        cdef Py_ssize_t start = index * self.kernel.span
        chains.worker, chains.count = worker, min(self.kernel.span, self.n_paths - start)
        chains.later = Rows(self.drawn(self.step + 1) + start, self.lanes)
        chains.chosen, chains.culprits = self.chosen + start, self.culprits + start
        open_stream(&chains.stream, self.key, BACKWARD, self.step, index)


cdef class MetropolisSmoother(AncestorSmoother):
    """Starts each path at its ancestor, which is already a draw from the kernel, and moves it."""

    cdef Py_ssize_t n_moves

    def __init__(self, Py_ssize_t n_moves, *common):
        super().__init__(*common)
        self.n_moves = n_moves

    cdef int step_back(self) except -1 nogil:
        AncestorSmoother.step_back(self)
        return self.run_chains()

    cdef int task(self, Py_ssize_t index, int worker) except -1 nogil:
        cdef const double* levels = self.kernel.levels(worker)
        cdef Chains chains
        cdef Py_ssize_t i
        self.open_chains(&chains, index, worker)
        self.kernel.start(&chains)
        for _ in range(self.n_moves):
            self.kernel.move(&chains)
        for i in range(0 if quick_sum(levels, chains.count) > -INFINITY else chains.count):
            if levels[i] == -INFINITY and not chains.culprits[i]:
                chains.culprits[i] = UNREACHABLE + 2
        return 0


cdef class ExactSmoother(AncestorSmoother):
    """Computes all N backward weights, once for the paths that share a later state."""

    cdef Pairs pairs
    cdef double* targets
    cdef double* uniforms
    # Paths grouped by their later particle, as linked lists that end in -1.
    cdef Py_ssize_t* group_of_particle
    cdef Py_ssize_t* first_path
    cdef Py_ssize_t* next_path

    def __init__(self, Pairs pairs, *common):
        super().__init__(*common)
        cdef Arena arena = self.arena
        self.pairs, self.group_of_particle = pairs, arena.integers(self.count)
        self.targets = arena.doubles(self.n_paths * self.path_rows)
        self.uniforms = arena.doubles(self.n_paths)
        self.first_path, self.next_path = arena.integers(self.n_paths), arena.integers(self.n_paths)

    cdef int step_back(self) except -1 nogil:
        self.clear()
        return self.draw_pending()

    cdef void clear(self) noexcept nogil:
        cdef Py_ssize_t path
        for path in range(self.n_paths):
            self.chosen[path] = PENDING

    cdef int draw_pending(self) except -1 nogil:
        cdef Py_ssize_t n_groups = self.group_paths()
        cdef Stream stream
        if n_groups:
            open_stream(&stream, self.key, RESAMPLE, self.step, 0)
            fill_uniform(&stream, self.uniforms, self.n_paths)
            self.team.run(
                self, n_groups, self.pairs.prepare(self.step + 1, self.states(), self.log_weights())
            )
        return 0

    cdef Py_ssize_t group_paths(self) noexcept nogil:
        cdef const double* states = self.drawn(self.step + 1)
        cdef Py_ssize_t path, group, row, n_groups = 0
        for path in range(self.n_paths):
            self.group_of_particle[self.later[path]] = -1
        for path in range(self.n_paths):
            if self.chosen[path] != PENDING:
                continue
            group = self.group_of_particle[self.later[path]]
            if group < 0 or self.incomplete != NULL:
                group = self.group_of_particle[self.later[path]] = n_groups
                n_groups += 1
                self.first_path[group] = -1
                for row in range(self.path_rows):
                    self.targets[group * self.path_rows + row] = states[row * self.lanes + path]
            self.next_path[path] = self.first_path[group]
            self.first_path[group] = path
        return n_groups

    cdef int task(self, Py_ssize_t index, int worker) except -1 nogil:
        cdef Py_ssize_t path = self.first_path[index]
        cdef Py_ssize_t culprit = self.pairs.weigh(worker, self.targets + index * self.path_rows)
        if culprit < self.count:
            self.culprits[path] = culprit + 2
        elif self.pairs.weights[worker].log_total == -INFINITY:
            self.culprits[path] = UNREACHABLE + 2
        else:
            while path >= 0:
                self.chosen[path] = pick(&self.pairs.weights[worker], self.uniforms[path])
                path = self.next_path[path]
        return 0


cdef class RejectionSmoother(ExactSmoother):
    """Accepts a draw by the filter's weights with probability f / bound.

    A path that has had about as many tries as the exact draw would cost is given that instead,
    which leaves its law the same. A density above `log_bounds[step]` counts as invalid.
    """

    cdef const double* log_bounds
    cdef bint rejecting
    cdef double* later_states
    cdef Py_ssize_t* indices

    def __init__(self, log_bounds, *exact):
        super().__init__(*exact)
        cdef Py_ssize_t lanes = max(self.kernel.batch, self.team.workers * BLOCK)
        self.log_bounds = self.arena.borrow_doubles(log_bounds)
        self.later_states = self.arena.doubles(self.path_rows * lanes)
        self.indices = self.arena.integers(4 * lanes)

    cdef int step_back(self) except -1 nogil:
        self.clear()
        self.rejecting = True
        self.run_chains()
        self.rejecting = False
        return self.draw_pending()

    cdef int task(self, Py_ssize_t index, int worker) except -1 nogil:
        if not self.rejecting:
            return ExactSmoother.task(self, index, worker)
        cdef Py_ssize_t span = self.kernel.span
        cdef Py_ssize_t* pending = self.indices + 4 * worker * span
        cdef Py_ssize_t* owners = pending + span
        cdef Py_ssize_t* proposals = owners + span
        cdef double* scores = self.kernel.levels(worker)
        cdef double* uniforms = scores + span
        cdef double bound = self.log_bounds[self.step + 1]
        cdef double limit = bound + 1e-9 * (1 + abs(bound))
        cdef Chains paths, tries
        self.open_chains(&paths, index, worker)
        tries = paths
        tries.later = Rows(self.later_states + worker * self.path_rows * span, span)
        tries.culprits = proposals + span
        cdef Py_ssize_t i, k, path, copies, n_pending = paths.count, done = 0
        for i in range(n_pending):
            pending[i] = i
        while n_pending and done <= self.count // 6:
            # The fewer paths are left, the more tries each gets at once.
            copies = min(span // n_pending, 1 + done // 2)
            tries.count, done = copies * n_pending, done + copies
            for k in range(copies):
                for i in range(n_pending):
                    owners[k * n_pending + i] = pending[i]
            gather(tries.later.start, span, paths.later.start, self.lanes, owners, self.path_rows,
                   tries.count)
            self.kernel.propose(proposals, tries.count, &tries.stream)
            self.kernel.score(&tries, proposals, scores)
            fill_uniform(&tries.stream, uniforms, tries.count)
            apply_in_place(block_kernels().log, uniforms, tries.count)
            for i in range(tries.count):
                if not scores[i] - bound <= uniforms[i]:
                    path = owners[i]
                    if not scores[i] <= limit:
                        paths.culprits[path] = proposals[i] + 2
                    if paths.chosen[path] == PENDING:
                        paths.chosen[path] = proposals[i]
            k = 0
            for i in range(n_pending):
                pending[k] = pending[i]
                k += paths.chosen[pending[i]] == PENDING
            n_pending = k
        return 0
