"""Gibbs sampling: each variable from the factors that it is in, and each block from its tree."""

import numpy as np

from libc.math cimport INFINITY, exp
from libc.string cimport memcpy, memset

from fermiac._core.categorical cimport invert
from fermiac._core.graphical.factors cimport Factors, State, borrow_states
from fermiac._core.graphical.junction_tree cimport JunctionTree
from fermiac._core.kernels.interface cimport Stream, padded
from fermiac._core.memory cimport Arena
from fermiac._core.pool cimport Job, Team
from fermiac._core.streams cimport CHAIN, Key, as_key, fill_uniform, open_stream
from fermiac._core.weights cimport largest_of


cdef class Gibbs(Job):
    """A sweep redraws each of the `singles`, and then the variables of each of the `blocks`.

    blankets[k] lists the factors of singles[k]. Chains must start where no factor is zero.
    """

    cdef Arena arena
    cdef Factors factors
    cdef Team team
    cdef const double* log_values
    cdef const Py_ssize_t* singles
    # Single k is in the factors from starts[k] up to starts[k + 1], with a stride in each.
    cdef Py_ssize_t* starts
    cdef Py_ssize_t* neighbours
    cdef Py_ssize_t* strides
    cdef void** blocks
    cdef Py_ssize_t n_singles, n_blocks, n_uniforms, room
    cdef double* scratch
    # For one run.
    cdef State* assignments
    cdef State* out
    cdef const Py_ssize_t* kept
    cdef const Py_ssize_t* edges
    cdef Py_ssize_t n_kept, size, burn_in, thin
    cdef Key key

    def __init__(self, Factors factors, log_values, singles, blankets, blocks, Team team):
        cdef Arena arena = Arena()
        self.arena = arena
        self.factors, self.team, self.log_values = factors, team, arena.borrow_doubles(log_values)
        self.singles, self.n_singles = arena.borrow_integers(singles), len(singles)
        self.starts = arena.integers(len(singles) + 1)
        self.neighbours = arena.integers(sum(map(len, blankets)))
        self.strides = arena.integers(sum(map(len, blankets)))
        cdef Py_ssize_t k, factor, axis, count = 0
        for k, blanket in enumerate(blankets):
            for factor in blanket:
                axis = factors.scopes[factor].index(self.singles[k])
                self.neighbours[count] = factor
                self.strides[count] = factors.strides[factors.starts[factor] + axis]
                count += 1
            self.starts[k + 1] = count
        self.blocks = <void**>arena.allocate(len(blocks), sizeof(void*))
        self.n_blocks, self.n_uniforms = len(blocks), len(singles)
        for k, block in enumerate(blocks):
            self.blocks[k] = arena.keep(block)
            self.n_uniforms += (<JunctionTree?>block).n_cliques
        # A worker's uniforms, its weights of states, and its copy of a chain's assignment.
        self.room = padded(self.n_uniforms) + padded(max(factors.sizes))
        self.room += padded(factors.n_variables)
        self.scratch = arena.doubles(team.workers * self.room)

    def run(self, assignments, Py_ssize_t burn_in, key, kept=(), edges=None, Py_ssize_t thin=1):
        """Move `assignments`, indexed (chain, variable), and return draws indexed (kept, draw).

        After `burn_in` sweeps, chain c gives the draws from edges[c] up to edges[c + 1].
        """
        cdef Arena arena = Arena()
        cdef Py_ssize_t n_chains = len(assignments)
        edges = np.zeros(n_chains + 1, np.intp) if edges is None else edges
        out = np.empty((len(kept), edges[n_chains]), np.int16)
        self.assignments, self.out = borrow_states(arena, assignments), borrow_states(arena, out)
        self.kept = arena.borrow_integers(np.array(kept, np.intp))
        self.edges, self.key = arena.borrow_integers(edges), as_key(key)
        self.n_kept, self.size = out.shape
        self.burn_in, self.thin = burn_in, thin
        with nogil:
            self.team.run(self, n_chains, True)
        return out

    cdef inline void redraw(
        self, Py_ssize_t single, State* assignment, double* weights, double uniform
    ) noexcept nogil:
        cdef Py_ssize_t k, state, variable = self.singles[single]
        cdef Py_ssize_t n_states = self.factors.n_states[variable]
        cdef const double* values
        assignment[variable] = 0
        memset(weights, 0, 8 * n_states)
        for k in range(self.starts[single], self.starts[single + 1]):
            values = self.log_values + self.factors.entry(self.neighbours[k], assignment)
            for state in range(n_states):
                weights[state] += values[state * self.strides[k]]
        cdef double top = largest_of(weights, n_states, -INFINITY)
        for state in range(n_states):
            weights[state] = exp(weights[state] - top)
        assignment[variable] = invert(weights, n_states, uniform)

    cdef bint sweep(self, State* assignment, Stream* stream, int worker) noexcept nogil:
        """Return whether to go on."""
        cdef double* uniforms = self.scratch + worker * self.room
        cdef double* weights = uniforms + padded(self.n_uniforms)
        cdef Py_ssize_t k
        fill_uniform(stream, uniforms, self.n_uniforms)
        for k in range(self.n_singles):
            self.redraw(k, assignment, weights, uniforms[k])
        uniforms += self.n_singles
        for k in range(self.n_blocks):
            if not (<JunctionTree>self.blocks[k]).collect(assignment, worker) > -INFINITY:
                return False
            (<JunctionTree>self.blocks[k]).trace_back(assignment, uniforms, worker)
            uniforms += (<JunctionTree>self.blocks[k]).n_cliques
        return not self.team.pulse(worker)

    cdef int task(self, Py_ssize_t index, int worker) except -1 nogil:
        cdef Py_ssize_t draw, k, n_variables = self.factors.n_variables
        cdef State* assignment = <State*>(
            self.scratch + (worker + 1) * self.room - padded(n_variables)
        )
        cdef Stream stream
        open_stream(&stream, self.key, CHAIN, 0, index)
        memcpy(assignment, self.assignments + index * n_variables, n_variables * sizeof(State))
        for _ in range(self.burn_in):
            if not self.sweep(assignment, &stream, worker):
                return 0
        for draw in range(self.edges[index], self.edges[index + 1]):
            for _ in range(self.thin):
                if not self.sweep(assignment, &stream, worker):
                    return 0
            for k in range(self.n_kept):
                self.out[k * self.size + draw] = assignment[self.kept[k]]
        memcpy(self.assignments + index * n_variables, assignment, n_variables * sizeof(State))
        return 0
