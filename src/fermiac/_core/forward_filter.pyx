"""The bootstrap particle filter.

One pass over a block gathers its ancestors, moves them, weighs them and sums their moments
while they are in cache. The blocks are then combined in order: one barrier a step, and a
second on the steps that resample.
"""

import numpy as np

from libc.math cimport INFINITY, isfinite, isnan, log
from libc.string cimport memset

from fermiac._core.kernels.dispatch cimport block_kernels
from fermiac._core.kernels.interface cimport BLOCK, Stream, Sums, Upcoming, padded
from fermiac._core.lanes cimport fill_padding, gather
from fermiac._core.machine cimport OUTPUT, STATE, STEP, Machine
from fermiac._core.memory cimport Arena
from fermiac._core.pool cimport Job, Team
from fermiac._core.resampling cimport Resampler
from fermiac._core.schedule cimport Schedule
from fermiac._core.streams cimport MOVE, as_key, open_stream
from fermiac._core.weights cimport block_size, combine, make_weights, weigh_block

from fermiac._core.memory import aligned


# About half of a second-level cache.
cdef Py_ssize_t CACHED_NUMBERS = 50_000


cdef Sums block_moments(
    const double* weights, const double* values, double total, Py_ssize_t lanes
) noexcept nogil:
    """A block's weighted mean, and its weighted sum of squares about that mean."""
    cdef Py_ssize_t centre = 0
    cdef Sums sums = block_kernels().moments(weights, values, values[0], lanes)
    if total == 0:
        return sums
    cdef double gap = sums.first / total
    # Sums about a value far from the mean lose their digits. The heaviest particle has weight
    # 1 out of at most BLOCK, so it is never that far.
    if gap * sums.first > 0.999 * sums.second:
        while centre < lanes - 1 and weights[centre] < 1:
            centre += 1
        sums = block_kernels().moments(weights, values, values[centre], lanes)
        gap = sums.first / total
    return Sums(values[centre] + gap, sums.second - gap * sums.first)


cdef Sums careful_moments(
    const double* weights, const double* values, double total, Py_ssize_t count
) noexcept nogil:
    """The same, where a value may be infinite: one of zero weight does not count."""
    cdef double mean = 0, squares = 0
    cdef Py_ssize_t i
    for i in range(count):
        if weights[i] > 0:
            mean += weights[i] / total * values[i]
    for i in range(count):
        if weights[i] > 0:
            squares += weights[i] * (values[i] - mean) * (values[i] - mean)
    return Sums(mean, squares)


cdef class ForwardFilter(Job):
    """The filter, with room for as many steps' summaries as `observed` has entries.

    A step uses the *slot* step % capacity. `particles` and `log_weights` keep every step with
    `history`, and otherwise the last two, at index step % 2. Row t of `ancestors` is filled only
    if step t - 1 was resampled. `observed` counts the entries of y that each slot has, out of
    `n_entries`. The schedules are the initial state, the transition, and the observation of a
    whole row and of part of one. A task is a block, or a `batch` if the step calls Python.
    """

    def __init__(
        self, schedules, observed, Py_ssize_t n_entries, Py_ssize_t count, Py_ssize_t rows,
        Py_ssize_t batch, str scheme, double threshold, bint history, key, Team team,
    ):
        cdef Arena arena = Arena()
        self.arena, self.team, self.key = arena, team, as_key(key)
        self.initial, self.transition, self.observation, self.partial = schedules
        self.observed, self.n_entries = arena.borrow_integers(observed), n_entries
        self.capacity, self.count, self.rows = len(observed), count, rows
        self.stride, self.batch, self.threshold = padded(count), batch, threshold
        self.history = history
        self.kept = self.capacity if history else min(2, self.capacity)
        self.resampler = Resampler(scheme, count, count)

        self.particles = aligned((self.kept, rows, self.stride))
        self.log_weights = aligned((self.kept, self.stride))
        self.ancestors = aligned((self.kept if history else 1, count), np.intp)
        self.mean, self.var = np.empty((2, self.capacity, rows))
        self.ess, self.increments = np.empty((2, self.capacity))
        self.resampled, self.spans = np.zeros((2, self.capacity), np.intp)
        self.all_particles = arena.borrow_doubles(self.particles)
        self.all_log_weights = arena.borrow_doubles(self.log_weights)
        self.all_ancestors = arena.borrow_integers(self.ancestors)
        self.means = arena.borrow_doubles(self.mean)
        self.variances = arena.borrow_doubles(self.var)
        self.sizes = arena.borrow_doubles(self.ess)
        self.gains = arena.borrow_doubles(self.increments)
        self.flags = arena.borrow_integers(self.resampled)
        self.all_spans = arena.borrow_integers(self.spans)

        self.last_weights = aligned((self.stride,))
        make_weights(&self.weights, arena, count, arena.borrow_doubles(self.last_weights))
        self.partial_moments = <Sums*>arena.allocate(self.weights.n_blocks * rows, sizeof(Sums))
        self.findings = <Finding*>arena.allocate(self.weights.n_blocks, sizeof(Finding))
        self.workspace = arena.doubles((rows + 1) * max(batch, team.workers * BLOCK))

    def run(self):
        """Fill every slot, and return whether no step failed."""
        with nogil:
            while self.step < self.capacity and self.advance():
                self.team.steps_done = self.step
        return self.step == self.capacity

    @property
    def log_likelihood(self):
        return self.total + self.compensation

    def failure(self):
        """The cause and the particle of a failed step.

        The cause is "state" or "weight" for a NaN there, or "zero" if no weight is left.
        """
        cdef Py_ssize_t block
        for fault, cause in ((BAD_STATE, "state"), (BAD_WEIGHT, "weight")):
            for block in range(self.weights.n_blocks):
                if self.findings[block].fault == fault:
                    return cause, self.findings[block].particle
        return "zero", 0

    cdef void write_weights(self, double* out) noexcept nogil:
        cdef Py_ssize_t block, i
        cdef double factor
        for block in range(self.weights.n_blocks):
            factor = self.weights.blocks[block].factor
            for i in range(block * BLOCK, block * BLOCK + block_size(&self.weights, block)):
                out[i] = self.weights.values[i] * factor

    def take_weights(self):
        """End the run, and give the normalised weights in the memory that it used for them."""
        self.write_weights(self.weights.values)
        return self.last_weights[:self.count]

    def parent_of(self, Py_ssize_t particle):
        """The index at the previous step of a particle of the step that failed."""
        return particle if self.parents == NULL else self.parents[particle]

    cdef int advance(self) except -1 nogil:
        """Do one step; return whether it succeeded."""
        cdef Py_ssize_t block, slot = self.step % self.capacity
        self.slot = slot
        cdef bint calls_python = self.choose_machines()
        self.span = self.all_spans[slot] = self.batch if calls_python else BLOCK
        self.choose_buffers()
        if self.parents != NULL:
            self.resampler.draw(self.team, &self.weights, self.parents, self.key, self.step)
        self.team.run(self, (self.count + self.span - 1) // self.span, not calls_python)

        for block in range(self.weights.n_blocks):
            if self.findings[block].fault:
                return False
        combine(&self.weights)
        if self.weights.log_total == -INFINITY:
            return False
        self.gains[slot] = self.weights.log_total if self.scorer != NULL else 0
        self.sizes[slot] = self.weights.ess
        self.flags[slot] = self.threshold == 1 or self.weights.ess < self.threshold * self.count
        self.combine_moments()
        # Knuth's two-sum keeps the total exact to rounding over any number of steps.
        cdef double total = self.total + self.gains[slot], part = total - self.total
        if isfinite(total):
            self.compensation += (self.total - (total - part)) + (self.gains[slot] - part)
        self.total = total
        self.step += 1
        return True

    cdef int choose_machines(self) except -1 nogil:
        """Set `mover` and `scorer`, and return whether either calls Python."""
        cdef Py_ssize_t seen = self.observed[self.slot]
        self.mover = <void*>self.transition if self.step else <void*>self.initial
        self.scorer = <void*>self.observation if seen == self.n_entries else <void*>self.partial
        (<Schedule>self.mover).select(self.step)
        if seen:
            (<Schedule>self.scorer).select(self.step)
            if (<Schedule>self.scorer).machine.calls_python:
                return True
        else:
            self.scorer = NULL
        return (<Schedule>self.mover).machine.calls_python

    cdef void choose_buffers(self) noexcept nogil:
        cdef Py_ssize_t step = self.step, now = step % self.kept
        cdef Py_ssize_t before = (step + self.kept - 1) % self.kept
        self.new_particles = self.all_particles + now * self.rows * self.stride
        self.old_particles = self.all_particles + before * self.rows * self.stride
        self.new_log_weights = self.all_log_weights + now * self.stride
        self.old_log_weights, self.parents, self.offset = NULL, NULL, -log(<double>self.count)
        if step and self.flags[(step - 1) % self.capacity]:
            self.parents = self.all_ancestors + (step * self.count if self.history else 0)
        elif step:
            self.old_log_weights = self.all_log_weights + before * self.stride
            self.offset = -self.weights.log_total

    cdef int task(self, Py_ssize_t index, int worker) except -1 nogil:
        cdef Py_ssize_t start = index * self.span, count = min(self.span, self.count - start)
        cdef double* increments = self.workspace + worker * (self.rows + 1) * self.span
        cdef Py_ssize_t lane
        cdef void* machine
        cdef Stream stream
        open_stream(&stream, self.key, MOVE, self.step, index)
        self.move(worker, start, count, increments + self.span, &stream)
        if self.scorer != NULL:
            machine = <void*>(<Schedule>self.scorer).machine
            (<Machine>machine).share(worker, STEP, (<Schedule>self.scorer).row)
            (<Machine>machine).bind(worker, STATE, self.new_particles + start, self.stride)
            (<Machine>machine).bind(worker, OUTPUT, increments, self.span)
            (<Machine>machine).run(worker, count, &stream)
        else:
            memset(increments, 0, count * sizeof(double))
        for lane from 0 <= lane < count by BLOCK:
            if not self.weigh((start + lane) // BLOCK, increments + lane):
                self.inspect((start + lane) // BLOCK, increments + lane)
        return 0

    cdef int move(
        self, int worker, Py_ssize_t start, Py_ssize_t count, double* gathered, Stream* stream
    ) except -1 nogil:
        cdef void* machine = <void*>(<Schedule>self.mover).machine
        cdef double* new = self.new_particles + start
        if self.parents == NULL:
            (<Machine>machine).bind(worker, STATE, self.old_particles + start, self.stride)
        else:
            gather(gathered, self.span, self.old_particles, self.stride, self.parents + start,
                   self.rows, count)
            (<Machine>machine).bind(worker, STATE, gathered, self.span)
        (<Machine>machine).share(worker, STEP, (<Schedule>self.mover).row)
        (<Machine>machine).bind(worker, OUTPUT, new, self.stride)
        (<Machine>machine).run(worker, count, stream)
        fill_padding(new, self.stride, self.rows, count)
        return 0

    cdef void look_ahead(self, Upcoming* upcoming, Py_ssize_t start) noexcept nogil:
        """List the next block's rows, if the particles are too many to stay in the cache."""
        cdef Py_ssize_t row, source = start
        upcoming.count = 0
        if start >= self.count or self.count * (self.rows + 2) < CACHED_NUMBERS:
            return
        upcoming.rows[0] = self.weights.values + start
        upcoming.rows[1] = self.new_log_weights + start
        if self.parents != NULL:
            upcoming.rows[2], source = self.parents + start, self.parents[start - 1]
        else:
            upcoming.rows[2] = self.old_log_weights + start if self.step else upcoming.rows[1]
        upcoming.count = 3
        for row in range(min(self.rows, 4)):
            upcoming.rows[upcoming.count] = self.old_particles + row * self.stride + source
            upcoming.rows[upcoming.count + 1] = self.new_particles + row * self.stride + start
            upcoming.count += 2

    cdef bint weigh(self, Py_ssize_t block, double* increments) noexcept nogil:
        """Weigh a block and sum its moments; return whether all came out finite."""
        cdef Py_ssize_t row, start = block * BLOCK
        cdef Sums* moments = self.partial_moments + block * self.rows
        cdef Upcoming upcoming
        self.look_ahead(&upcoming, start + BLOCK)
        weigh_block(
            &self.weights, block, self.new_log_weights + start,
            NULL if self.old_log_weights == NULL else self.old_log_weights + start,
            self.offset, increments, &upcoming,
        )
        cdef double total = self.weights.blocks[block].total, check = total
        for row in range(self.rows):
            moments[row] = block_moments(
                self.weights.values + start, self.new_particles + row * self.stride + start,
                total, padded(block_size(&self.weights, block)),
            )
            check += moments[row].second
        return isfinite(check)

    cdef void inspect(self, Py_ssize_t block, double* increments) noexcept nogil:
        """Find the NaN in a block. A particle that had no weight left may be anything."""
        cdef Py_ssize_t i, row, at, start = block * BLOCK, size = block_size(&self.weights, block)
        cdef Finding* finding = &self.findings[block]
        cdef bint dead
        for i in range(start, start + size):
            dead = self.old_log_weights != NULL and self.old_log_weights[i] == -INFINITY
            for row in range(self.rows):
                at = row * self.stride + i
                if isnan(self.new_particles[at]):
                    if not dead:
                        finding[0] = Finding(BAD_STATE, i)
                        return
                    self.new_particles[at] = self.old_particles[at]
            if dead:
                increments[i - start] = 0
            elif not increments[i - start] < INFINITY and not finding.fault:
                finding[0] = Finding(BAD_WEIGHT, i)
        fill_padding(self.new_particles + start, self.stride, self.rows, size)
        self.weigh(block, increments)
        for row in range(self.rows):
            self.partial_moments[block * self.rows + row] = careful_moments(
                self.weights.values + start, self.new_particles + row * self.stride + start,
                self.weights.blocks[block].total, size,
            )

    cdef void combine_moments(self) noexcept nogil:
        """Pool the blocks' means and spreads, about the mean of the heaviest block."""
        cdef Py_ssize_t row, block, heaviest = 0
        cdef double share, centre, gap, shift, spread, most = 0
        for block in range(self.weights.n_blocks):
            share = self.weights.blocks[block].factor * self.weights.blocks[block].total
            if share > most:
                most, heaviest = share, block
        for row in range(self.rows):
            centre = self.partial_moments[heaviest * self.rows + row].first
            centre = centre if isfinite(centre) else 0
            shift = spread = 0
            for block in range(self.weights.n_blocks):
                share = self.weights.blocks[block].factor * self.weights.blocks[block].total
                if share > 0:
                    gap = self.partial_moments[block * self.rows + row].first - centre
                    shift += share * gap
                    spread += share * gap * gap + self.weights.blocks[block].factor * (
                        self.partial_moments[block * self.rows + row].second
                    )
            spread -= shift * shift
            self.means[self.slot * self.rows + row] = centre + shift
            self.variances[self.slot * self.rows + row] = 0 if spread < 0 else spread
