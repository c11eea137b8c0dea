"""The backward passes of a hidden Markov model: smoothing, and stochastic traceback.

Both follow the law of a state given the next one and the data so far, so they handle nothing but
probabilities, whatever the range of the likelihoods.
"""

from libc.string cimport memset

from fermiac._core.categorical cimport invert
from fermiac._core.graphical.forward cimport LEAST_PLAIN, Forward, advance
from fermiac._core.kernels.dispatch cimport block_kernels
from fermiac._core.kernels.interface cimport Call, Stream, padded
from fermiac._core.memory cimport Arena
from fermiac._core.pool cimport Job, Team
from fermiac._core.streams cimport BACKWARD, Key, as_key, fill_uniform, open_stream
from fermiac._core.weights cimport sum_of


cdef enum:
    # Paths go back together, so that those in one state share the weights of its origins.
    GROUP = 128
    # The steps between two looks at the clock.
    STRETCH = 64


cdef void smooth_row(Forward chain, Py_ssize_t time, double* scratch) noexcept nogil:
    cdef Py_ssize_t i, j, count = chain.n_states, room = padded(count) + 16
    cdef double* row = chain.filtered + time * count
    cdef const double* later = row + count
    cdef double* ratios = scratch
    cdef double* remote = scratch + room
    cdef double* weights = scratch + 2 * room
    cdef double share, unused
    cdef Call call
    advance(ratios, row, chain.transition(time), count)
    memset(remote, 0, 8 * count)
    for j in range(count):
        if ratios[j] >= LEAST_PLAIN:
            ratios[j] = later[j] / ratios[j]
            continue
        ratios[j] = 0
        if later[j]:
            share = later[j] / chain.origins(weights, time, j, &unused)
            for i in range(count):
                remote[i] += share * weights[i]
    call.out, call.count, call.inner = weights, count, count
    call.args[0], call.args[1] = chain.transition(time), ratios
    block_kernels().dots(&call)
    for i in range(count):
        weights[i] = row[i] * weights[i] + remote[i]
    share = 1 / sum_of(weights, count)
    for i in range(count):
        row[i] = weights[i] * share


def smooth(Forward chain, Team team):
    """Turn the filtered probabilities into the smoothed ones, in place."""
    cdef double* scratch = chain.arena.doubles(3 * (padded(chain.n_states) + 16))
    cdef Py_ssize_t time
    with nogil:
        for time in range(chain.n_steps - 2, -1, -1):
            smooth_row(chain, time, scratch)
            if time % STRETCH == 0 or chain.n_states > STRETCH:
                team.poll()


cdef class Traceback(Job):
    """Fill `out`, indexed (path, time), with paths from the posterior."""

    cdef Arena arena
    cdef Forward chain
    cdef Team team
    cdef Py_ssize_t* out
    cdef Py_ssize_t n_paths, n_slots
    # For each worker and slot: the weights of some origins, and the time and state that they suit.
    cdef double* weights
    cdef Py_ssize_t* tags
    cdef Key key

    def __init__(self, Forward chain, out, key, Team team):
        self.arena, self.chain, self.team, self.key = Arena(), chain, team, as_key(key)
        self.out, self.n_paths = self.arena.borrow_integers(out), len(out)
        self.n_slots = min(chain.n_states, <Py_ssize_t>GROUP)
        self.weights = self.arena.doubles(team.workers * padded(self.n_slots * chain.n_states))
        self.tags = self.arena.integers(team.workers * GROUP)
        with nogil:
            team.run(self, (self.n_paths + GROUP - 1) // GROUP, True)

    cdef int task(self, Py_ssize_t index, int worker) except -1 nogil:
        cdef double[GROUP] uniforms
        cdef Py_ssize_t[GROUP] states
        cdef Py_ssize_t n_states = self.chain.n_states, n_steps = self.chain.n_steps
        cdef Py_ssize_t time, path, slot, tag
        cdef Py_ssize_t count = min(<Py_ssize_t>GROUP, self.n_paths - index * GROUP)
        cdef Py_ssize_t* out = self.out + index * GROUP * n_steps
        cdef Py_ssize_t* tags = self.tags + worker * GROUP
        cdef double* slots = self.weights + worker * padded(self.n_slots * n_states)
        cdef double* weights
        cdef double unused
        cdef Stream stream
        open_stream(&stream, self.key, BACKWARD, 0, index)
        memset(tags, -1, GROUP * sizeof(Py_ssize_t))
        for time in range(n_steps - 1, -1, -1):
            fill_uniform(&stream, uniforms, count)
            for path in range(count):
                weights = self.chain.filtered + time * n_states
                if time < n_steps - 1:
                    slot, tag = states[path] & (GROUP - 1), time * n_states + states[path]
                    weights = slots + slot * n_states
                    if tags[slot] != tag:
                        tags[slot] = tag
                        self.chain.origins(weights, time, states[path], &unused)
                states[path] = out[path * n_steps + time] = invert(
                    weights, n_states, uniforms[path]
                )
            if time % STRETCH == 0 and self.team.pulse(worker):
                break
        return 0
