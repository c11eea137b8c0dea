"""The most probable path of a hidden Markov model.

The scores are kept in place of pointers back, which leaves the inner loop free of indices.
"""

from libc.math cimport INFINITY
from libc.string cimport memcpy

from fermiac._core.memory cimport Arena
from fermiac._core.pool cimport Team
from fermiac._core.weights cimport largest_of


cdef void best_moves(
    double* out, const double* scores, const double* matrix, Py_ssize_t count
) noexcept nogil:
    cdef Py_ssize_t i, j
    cdef double score
    for j in range(count):
        out[j] = -INFINITY
    for i in range(count):
        score = scores[i]
        for j in range(count):
            out[j] = max(score + matrix[i * count + j], out[j])


cdef Py_ssize_t best_origin(
    const double* scores, const double* column, Py_ssize_t count
) noexcept nogil:
    """The lowest of the best states; a NULL column leads nowhere in particular."""
    cdef Py_ssize_t i, best = 0
    cdef double score, top = -INFINITY
    for i in range(count):
        score = scores[i] if column == NULL else scores[i] + column[i * count]
        if score > top:
            best, top = i, score
    return best


def viterbi(log_initial, log_transitions, bint varying, scores, path, Team team):
    """Fill `path`, and return the first impossible row, or else -1.

    `scores` holds valid log-likelihoods with no NaN, and is overwritten.
    """
    cdef Arena arena = Arena()
    cdef Py_ssize_t time, k, n_steps = len(scores), count = scores.shape[1]
    cdef Py_ssize_t stride = varying * count * count
    cdef const double* matrices = arena.borrow_doubles(log_transitions)
    cdef double* rows = arena.borrow_doubles(scores)
    cdef double* arriving = arena.doubles(count)
    cdef Py_ssize_t* states = arena.borrow_integers(path)
    cdef double* row = rows
    cdef double top, offset
    memcpy(arriving, arena.borrow_doubles(log_initial), 8 * count)
    with nogil:
        for time in range(n_steps):
            row = rows + time * count
            if time:
                best_moves(arriving, row - count, matrices + (time - 1) * stride, count)
            # A constant added to a row of log-likelihoods must not round the rest away.
            offset = max(largest_of(row, count, -INFINITY), -1e308)
            for k in range(count):
                row[k] = (row[k] - offset) + arriving[k]
            top = largest_of(row, count, -INFINITY)
            if top == -INFINITY:
                break
            for k in range(count):
                row[k] -= top
            if time % 64 == 0 or count > 64:
                team.poll()
        else:
            states[n_steps - 1] = best_origin(row, NULL, count)
            for time in range(n_steps - 2, -1, -1):
                states[time] = best_origin(
                    rows + time * count, matrices + time * stride + states[time + 1], count
                )
            time = -1
    return time
