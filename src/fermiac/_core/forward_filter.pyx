"""The step loop of every particle filter.

One pass over a block gathers its ancestors, moves them, weighs them and sums their moments
while they are in cache. The blocks are then combined in order: one barrier a step, and a
second on the steps that resample. A look-ahead adds a pass before that, and Metropolis moves
and followers add theirs after it.
"""

import numpy as np

from libc.math cimport INFINITY, NAN, isfinite, isnan, log
from libc.string cimport memcpy, memset

from fermiac._core.follower cimport Follower
from fermiac._core.kernels.dispatch cimport quick_sum
from fermiac._core.kernels.interface cimport BLOCK, Stream, padded
from fermiac._core.lanes cimport fill_padding, gather
from fermiac._core.passage cimport (
    BAD_DENSITY,
    BAD_LOOKAHEAD,
    BAD_STATE,
    BAD_TERM,
    BAD_WALK,
    BAD_WEIGHT,
    Finding,
    parent_of,
)
from fermiac._core.plan cimport Plan, Rows
from fermiac._core.streams cimport MOVE, as_key, open_stream
from fermiac._core.weights cimport block_size, combine, make_weights, weigh_block, write_weights

from fermiac._core.memory import aligned

FLAGS = {"resampled": RESAMPLED, "moved": MOVED}
cdef dict CAUSES = {
    BAD_LOOKAHEAD: "lookahead", BAD_STATE: "state", BAD_WEIGHT: "weight", BAD_WALK: "walk",
    BAD_DENSITY: "density", BAD_TERM: "term",
}
# About half of a second-level cache.
cdef Py_ssize_t CACHED_NUMBERS = 50_000


cdef inline Py_ssize_t wrapped(Py_ssize_t step, Py_ssize_t size) noexcept nogil:
    """step % size, mostly without dividing."""
    return step if step < size else step & 1 if size == 2 else step % size


cdef class ForwardFilter(Job):
    """The filter, with room for as many steps' summaries as `observed` has entries.

    A step uses the *slot* step % capacity. `particles` and `log_weights` keep every step with
    `history`, and otherwise the last two, at index step % 2. `resampled` holds FLAGS, and row t of
    `ancestors` is filled only if step t - 1 was resampled or step t moved. `observed` counts the
    entries of y that each slot has, out of `n_entries`. The `plans` are for a missing, a partial
    and a whole row, at the first step and then at later ones. Moments are taken of the first
    `summarised` rows. A task is a block, or a `batch` if the step calls Python.
    """

    def __init__(
        self, plans, followers, observed, Py_ssize_t n_entries, Py_ssize_t rows,
        Py_ssize_t summarised, Py_ssize_t batch, options, key, Team team,
    ):
        cdef Arena arena = Arena()
        cdef Py_ssize_t k, count = options.n_particles, stride = padded(count)
        cdef Passage* passage = &self.passage
        self.arena, self.team, self.batch = arena, team, batch
        self.observed, self.n_entries = arena.borrow_integers(observed), n_entries
        self.capacity, self.count, self.rows, self.stride = len(observed), count, rows, stride
        self.log_share = -log(<double>count)
        self.threshold, self.history = options.ess_threshold, options.history
        self.kept = self.capacity if self.history else min(2, self.capacity)
        self.resampler = Resampler(options.resampling, count, count)
        self.moments = Moments(count, summarised)
        for k in range(N_PLANS):
            self.plans[k] = arena.keep(<Plan?>plans[k])
        if plans[N_PLANS - 1].lookahead is not None:
            self.lookahead, self.corrections = Lookahead(count, batch), arena.doubles(stride)
        if options.n_moves:
            self.rejuvenation = Rejuvenation(options.n_moves, count, rows, batch, team)
        self.followers = <void**>arena.allocate(len(followers), sizeof(void*))
        self.n_followers = len(followers)
        for k in range(self.n_followers):
            self.followers[k] = arena.keep(<Follower?>followers[k])
            if (<Follower>followers[k]).reads_shares:
                passage.selections[0].shares = arena.doubles(count)
                passage.selections[1].shares = arena.doubles(count)

        # A mover's log-weights go in the row after its particles, which with history is the next
        # step's first.
        self.pitch = (rows + (not self.history)) * stride
        memory = aligned((self.kept * self.pitch + stride,))
        self.particles = memory[:-stride].reshape(self.kept, -1, stride)[:, :rows]
        self.log_weights = aligned((self.kept, stride))
        self.ancestors = aligned((self.kept if self.history else 1, count), np.intp)
        self.mean, self.var = np.zeros((2, self.capacity, rows))
        self.ess, self.increments, self.acceptance = np.empty((3, self.capacity))
        self.resampled = np.zeros(self.capacity, np.intp)
        self.all_particles = arena.borrow_doubles(memory)
        self.all_log_weights = arena.borrow_doubles(self.log_weights)
        self.all_ancestors = arena.borrow_integers(self.ancestors)
        self.means = arena.borrow_doubles(self.mean)
        self.variances = arena.borrow_doubles(self.var)
        self.sizes = arena.borrow_doubles(self.ess)
        self.gains = arena.borrow_doubles(self.increments)
        self.rates = arena.borrow_doubles(self.acceptance)
        self.flags = arena.borrow_integers(self.resampled)

        self.last_weights = aligned((stride,))
        make_weights(&self.weights, arena, count, arena.borrow_doubles(self.last_weights))
        self.workspace = arena.doubles((rows + 1) * max(batch, team.workers * BLOCK))
        passage.count, passage.stride, passage.rows = count, stride, rows
        passage.key, passage.weights = as_key(key), &self.weights
        passage.findings = <Finding*>arena.allocate(self.weights.n_blocks, sizeof(Finding))

    def run(self, n_steps=None):
        """Fill every slot, or so many, and return whether no step failed."""
        cdef Py_ssize_t end = self.capacity if n_steps is None else min(n_steps, self.capacity)
        with nogil:
            while self.step < end and self.advance():
                self.team.steps_done = self.step
        return self.step == end

    def restart(self, key):
        """Be ready for another run in the same memory."""
        self.step, self.total, self.compensation, self.passage.key = 0, 0, 0, as_key(key)
        memset(self.passage.findings, 0, self.weights.n_blocks * sizeof(Finding))

    @property
    def log_likelihood(self):
        return self.total + self.compensation

    def failure(self):
        """The cause of a failed step, its particle, and the particle of the previous step.

        The cause is one of CAUSES, or "zero" if no weight is left.
        """
        cdef Py_ssize_t block
        cdef const Finding* findings = self.passage.findings
        for fault, cause in CAUSES.items():
            for block in range(self.weights.n_blocks):
                if findings[block].fault == fault:
                    return cause, findings[block].particle, findings[block].earlier
        return "zero", 0, 0

    def take_weights(self):
        """End the run, and give the normalised weights in the memory that it used for them."""
        write_weights(&self.weights, self.weights.values)
        return self.last_weights[:self.count]

    cdef void* plan_for(self, Py_ssize_t seen) noexcept nogil:
        """The next step's plan, if it has so many entries of y."""
        cdef int kind = 2 if seen == self.n_entries and seen else 1 if seen else 0
        return self.plans[kind + (3 if self.step else 0)]

    cdef int advance(self) except -1 nogil:
        """Do one step; return whether it succeeded."""
        cdef Py_ssize_t k, slot = wrapped(self.step, self.capacity)
        self.plan = self.plan_for(self.observed[slot])
        cdef bint calls_python = (<Plan>self.plan).select(self.step)
        self.begin(slot)
        if self.step and not self.choose_parents():
            return False
        self.span = self.batch if calls_python else BLOCK
        self.team.run(self, (self.count + self.span - 1) // self.span, not calls_python)
        if self.has_failed():
            return False
        combine(&self.weights)
        if self.weights.log_total == -INFINITY:
            return False
        self.gains[slot] = self.weights.log_total if self.observed[slot] else 0
        self.sizes[slot], self.rates[slot] = self.weights.ess, NAN
        self.flags[slot] = self.flag_for(self.weights.ess)
        if self.rejuvenation is not None and not self.rejuvenate(self.flags[slot]):
            return False
        self.moments.pool(
            &self.weights, self.means + slot * self.rows, self.variances + slot * self.rows
        )
        for k in range(self.n_followers):
            if not (<Follower>self.followers[k]).follow(&self.passage):
                return False
        # Knuth's two-sum keeps the total exact to rounding over any number of steps.
        cdef double total = self.total + self.gains[slot], part = total - self.total
        if isfinite(total):
            self.compensation += (self.total - (total - part)) + (self.gains[slot] - part)
        self.total = total
        self.step += 1
        return True

    cdef bint has_failed(self) noexcept nogil:
        cdef Py_ssize_t block
        for block in range(self.weights.n_blocks):
            if self.passage.findings[block].fault:
                return True
        return False

    cdef Py_ssize_t flag_for(self, double ess) noexcept nogil:
        if self.threshold < 1 and ess >= self.threshold * self.count:
            return 0
        return RESAMPLED if self.rejuvenation is None else MOVED

    cdef void begin(self, Py_ssize_t slot) noexcept nogil:
        cdef Passage* passage = &self.passage
        cdef Py_ssize_t now = wrapped(self.step, self.kept), before = (now or self.kept) - 1
        passage.step, passage.slot, passage.mean = self.step, slot, self.means + slot * self.rows
        passage.new_particles = self.all_particles + now * self.pitch
        passage.old_particles = self.all_particles + before * self.pitch
        passage.new_log_weights = self.all_log_weights + now * self.stride
        passage.old_log_weights = self.all_log_weights + before * self.stride
        passage.parents = passage.selections[0].picks = passage.selections[1].picks = NULL
        self.inherited, self.offset = NULL, self.log_share

    cdef Py_ssize_t* ancestors_now(self) noexcept nogil:
        return self.all_ancestors + (self.step * self.count if self.history else 0)

    cdef int choose_parents(self) except -1 nogil:
        """Resample if the weights call for it; return whether any look-ahead was valid."""
        cdef Py_ssize_t* flag = self.flags + wrapped(self.step - 1, self.capacity)
        cdef const Weights* weights = &self.weights
        if (<Plan>self.plan).lookahead is not None:
            if not self.lookahead.weigh(<Plan>self.plan, &self.passage, self.team):
                return False
            weights = &self.lookahead.weights
            flag[0] = flag[0] & MOVED | (RESAMPLED if self.flag_for(weights.ess) else 0)
        if not flag[0] & RESAMPLED:
            self.inherited, self.offset = self.passage.old_log_weights, -self.weights.log_total
            return True
        self.passage.parents = self.ancestors_now()
        self.resample(0, weights, self.passage.parents)
        if weights != &self.weights:
            self.inherited = self.corrections
            self.offset += weights.log_total
        return True

    cdef int resample(self, int turn, const Weights* weights, Py_ssize_t* picks) except -1 nogil:
        self.passage.selections[turn].picks = picks
        if self.passage.selections[turn].shares != NULL:
            write_weights(weights, self.passage.selections[turn].shares)
        return self.resampler.draw(
            self.team, weights, picks, self.passage.key, -1 - self.step if turn else self.step
        )

    cdef int rejuvenate(self, bint resampling) except -1 nogil:
        """Make the Metropolis moves, and sum the moments anew; return whether that succeeded."""
        cdef Py_ssize_t block
        cdef double[BLOCK] zeros
        if resampling:
            self.resample(1, &self.weights, self.rejuvenation.picks)
        self.rates[self.passage.slot] = self.rejuvenation.run(
            <Plan>self.plan, &self.passage, self.ancestors_now() if resampling else NULL, self.team
        )
        if self.has_failed():
            return False
        self.inherited, self.offset = NULL, self.log_share
        for block in range(self.weights.n_blocks):
            if resampling:
                memset(zeros, 0, sizeof(zeros))
                self.weigh(block, zeros)
            else:
                self.moments.add(
                    &self.weights, block, self.passage.new_particles + block * BLOCK, self.stride
                )
        combine(&self.weights)
        return True

    cdef int task(self, Py_ssize_t index, int worker) except -1 nogil:
        cdef Py_ssize_t start = index * self.span, count = min(self.span, self.count - start)
        cdef double* increments = self.workspace + worker * (self.rows + 1) * self.span
        cdef Py_ssize_t lane
        self.move(index, worker, count, increments)
        for lane from 0 <= lane < count by BLOCK:
            if not self.weigh((start + lane) // BLOCK, increments + lane):
                self.inspect((start + lane) // BLOCK, increments + lane)
        if self.rejuvenation is not None:
            memcpy(self.rejuvenation.increments + start, increments, count * sizeof(double))
        return 0

    cdef int move(
        self, Py_ssize_t index, int worker, Py_ssize_t count, double* increments
    ) except -1 nogil:
        cdef const Passage* passage = &self.passage
        cdef Py_ssize_t i, span = self.span, start = index * span
        cdef Rows old = Rows(<double*>passage.old_particles + start, self.stride)
        cdef Stream stream
        open_stream(&stream, passage.key, MOVE, self.step, index)
        if passage.parents != NULL:
            old = Rows(increments + span, span)
            gather(old.start, span, passage.old_particles, self.stride, passage.parents + start,
                   self.rows, count)
            for i in range(start, start if self.inherited == NULL else start + count):
                self.corrections[i] = -self.lookahead.scores[passage.parents[i]]
        return (<Plan>self.plan).propose(
            worker, old, Rows(passage.new_particles + start, self.stride), increments, self.rows,
            count, &stream,
        )

    cdef void list_upcoming(self, Upcoming* upcoming, Py_ssize_t start) noexcept nogil:
        """List the next block's rows, if the particles are too many to stay in the cache."""
        cdef const Passage* passage = &self.passage
        cdef Py_ssize_t row, source = start
        upcoming.count = 0
        if start >= self.count or self.count * (self.rows + 2) < CACHED_NUMBERS:
            return
        upcoming.rows[0] = self.weights.values + start
        upcoming.rows[1] = passage.new_log_weights + start
        if passage.parents != NULL:
            upcoming.rows[2], source = passage.parents + start, passage.parents[start - 1]
        else:
            upcoming.rows[2] = passage.old_log_weights + start
        upcoming.count = 3
        for row in range(min(self.rows, 4)):
            upcoming.rows[upcoming.count] = passage.old_particles + row * self.stride + source
            upcoming.rows[upcoming.count + 1] = passage.new_particles + row * self.stride + start
            upcoming.count += 2

    cdef bint weigh(self, Py_ssize_t block, double* increments) noexcept nogil:
        """Weigh a block and sum its moments; return whether all came out finite."""
        cdef Py_ssize_t start = block * BLOCK
        cdef Upcoming upcoming
        self.list_upcoming(&upcoming, start + BLOCK)
        weigh_block(
            &self.weights, block, self.passage.new_log_weights + start,
            NULL if self.inherited == NULL else <double*>self.inherited + start, self.offset,
            increments, &upcoming,
        )
        if self.moments.rows:
            return self.moments.add(
                &self.weights, block, self.passage.new_particles + start, self.stride
            )
        cdef double check = self.weights.blocks[block].total
        cdef Py_ssize_t row, size = block_size(&self.weights, block)
        for row in range(self.rows):
            check += quick_sum(self.passage.new_particles + row * self.stride + start, size)
        return isfinite(check)

    cdef void inspect(self, Py_ssize_t block, double* increments) noexcept nogil:
        """Find the NaN in a block. A particle that had no weight left may be anything."""
        cdef const Passage* passage = &self.passage
        cdef Py_ssize_t i, row, at, start = block * BLOCK, size = block_size(&self.weights, block)
        cdef Finding* finding = &passage.findings[block]
        cdef bint dead
        for i in range(start, start + size):
            dead = self.inherited != NULL and self.inherited[i] == -INFINITY
            for row in range(self.rows):
                at = row * self.stride + i
                if isnan(passage.new_particles[at]):
                    if not dead:
                        finding[0] = Finding(BAD_STATE, i, parent_of(passage, i))
                        return
                    passage.new_particles[at] = passage.old_particles[at]
            if dead:
                increments[i - start] = 0
            elif not increments[i - start] < INFINITY and not finding.fault:
                finding[0] = Finding(BAD_WEIGHT, i, parent_of(passage, i))
        fill_padding(passage.new_particles + start, self.stride, self.rows, size)
        self.weigh(block, increments)
