"""Sum the weights of the draws in each state."""

import numpy as np

from fermiac._core.graphical.factors cimport State, borrow_states
from fermiac._core.memory cimport Arena


def tally(states, Py_ssize_t n_states, weights):
    """The sums of the weights and of their squares, for each state of one variable's draws."""
    cdef Arena arena = Arena()
    cdef const State* state = borrow_states(arena, states)
    cdef const double* weight = arena.borrow_doubles(weights)
    # Four sets of sums, so that a run of one state does not wait on one addition.
    result = np.zeros((n_states, 4, 2))
    cdef double* sums = arena.borrow_doubles(result)
    cdef double* pair
    cdef double value
    cdef Py_ssize_t i, count = len(states)
    with nogil:
        for i in range(count):
            pair, value = sums + 8 * state[i] + 2 * (i & 3), weight[i]
            pair[0] += value
            pair[1] += value * value
    return result.sum(1).T


def count_batches(states, Py_ssize_t n_states, firsts, Py_ssize_t length):
    """Counts indexed (batch, state), of `length` draws from each of `firsts`."""
    cdef Arena arena = Arena()
    cdef const State* state = borrow_states(arena, states)
    cdef const Py_ssize_t* first = arena.borrow_integers(firsts)
    cdef Py_ssize_t batch, i, n_batches = len(firsts)
    result = np.zeros((n_batches, n_states), np.intp)
    cdef Py_ssize_t* counts = arena.borrow_integers(result)
    with nogil:
        for batch in range(n_batches):
            for i in range(first[batch], first[batch] + length):
                counts[batch * n_states + state[i]] += 1
    return result
