"""Solve a junction tree for each of many assignments of the variables outside it."""

import numpy as np

from libc.math cimport INFINITY

from fermiac._core.graphical.factors cimport State, borrow_states
from fermiac._core.graphical.junction_tree cimport JunctionTree
from fermiac._core.kernels.interface cimport Stream, padded
from fermiac._core.memory cimport Arena
from fermiac._core.pool cimport Job
from fermiac._core.streams cimport BACKWARD, Key, as_key, fill_uniform, open_stream


cdef class Conditioning(Job):
    """`cases`, indexed (case, k), gives the states of the `given` variables, beside `evidence`.

    After any of the methods, `log_totals` has the log of each case's sum over the tree.
    """

    cdef Arena arena
    cdef JunctionTree tree
    cdef const State* cases
    cdef const Py_ssize_t* given
    cdef Py_ssize_t n_cases, n_given, room
    cdef State* assignments
    cdef readonly object log_totals
    cdef double* log_total
    # For `marginals`.
    cdef double* probabilities
    cdef const Py_ssize_t* cells
    cdef Py_ssize_t n_cells
    # For `complete`.
    cdef State* draws
    cdef const Py_ssize_t* members
    cdef const Py_ssize_t* starts
    cdef Py_ssize_t n_draws
    cdef double* uniforms
    cdef Key key

    def __init__(self, JunctionTree tree, evidence, given, cases):
        self.arena, self.tree = Arena(), tree
        self.n_cases, self.n_given = cases.shape
        self.cases, self.given = borrow_states(self.arena, cases), self.arena.borrow_integers(given)
        self.room = len(evidence) + 32
        assignments = np.zeros((tree.team.workers, self.room), np.int16)
        assignments[:, :len(evidence)] = np.maximum(evidence, 0)
        self.assignments = borrow_states(self.arena, assignments)
        self.log_totals = np.empty(self.n_cases)
        self.log_total = self.arena.borrow_doubles(self.log_totals)

    def solve(self):
        """With one case, the tree's `values` are then its posterior."""
        with nogil:
            self.tree.team.run(self, self.n_cases, True)

    def marginals(self, cells, out):
        """Write the marginal of each variable v in the tree from out[case, cells[v]], if >= 0."""
        self.cells, self.n_cells = self.arena.borrow_integers(cells), out.shape[1]
        self.probabilities = self.arena.borrow_doubles(out)
        self.solve()

    def complete(self, draws, members, starts, key):
        """Draw the tree's variables into `draws`, indexed (variable, draw).

        The draws of case c are members[starts[c]:starts[c + 1]].
        """
        self.draws, self.n_draws = borrow_states(self.arena, draws), draws.shape[1]
        self.members = self.arena.borrow_integers(members)
        self.starts, self.key = self.arena.borrow_integers(starts), as_key(key)
        self.uniforms = self.arena.doubles(self.tree.team.workers * padded(self.tree.n_cliques))
        self.solve()

    cdef void complete_case(self, Py_ssize_t case, State* assignment, int worker) noexcept nogil:
        cdef Py_ssize_t member, k, variable, count = self.tree.n_cliques
        cdef double* uniforms = self.uniforms + worker * padded(count)
        cdef Stream stream
        open_stream(&stream, self.key, BACKWARD, 0, case)
        for member in range(self.starts[case], self.starts[case + 1]):
            fill_uniform(&stream, uniforms, count)
            self.tree.trace_back(assignment, uniforms, worker)
            for k in range(count):
                variable = self.tree.cliques[k].variable
                self.draws[variable * self.n_draws + self.members[member]] = assignment[variable]
            if self.tree.team.pulse(worker):
                return

    cdef int task(self, Py_ssize_t index, int worker) except -1 nogil:
        cdef State* assignment = self.assignments + worker * self.room
        cdef Py_ssize_t k
        for k in range(self.n_given):
            assignment[self.given[k]] = self.cases[index * self.n_given + k]
        self.log_total[index] = self.tree.collect(assignment, worker)
        if self.log_total[index] > -INFINITY:
            if self.draws != NULL:
                self.complete_case(index, assignment, worker)
            elif self.cells != NULL:
                self.tree.distribute(self.probabilities + index * self.n_cells, self.cells, worker)
        return 0
