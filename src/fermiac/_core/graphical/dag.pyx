"""Directed acyclic graphs: their order, the total weight of their paths, and draws of those.

The edges out of node n are those from starts[n] up to starts[n + 1], and lead to their `heads`.
"""

import numpy as np

from libc.math cimport INFINITY, exp, log

from fermiac._core.kernels.interface cimport BLOCK, Stream
from fermiac._core.memory cimport Arena
from fermiac._core.pool cimport Job, Team
from fermiac._core.streams cimport DIRECT, Key, as_key, fill_uniform, open_stream


cdef enum:
    # The paths of one task, and so of one stream.
    GROUP = 256


def topological_order(starts, heads):
    """The nodes, each before those that it leads to, less any that a cycle leads to."""
    cdef Arena arena = Arena()
    cdef Py_ssize_t node, edge, n_nodes = len(starts) - 1, done = 0, found = 0
    cdef const Py_ssize_t* first = arena.borrow_integers(starts)
    cdef const Py_ssize_t* head = arena.borrow_integers(heads)
    cdef Py_ssize_t* waiting = arena.borrow_integers(np.bincount(heads, minlength=n_nodes))
    result = np.empty(n_nodes, np.intp)
    cdef Py_ssize_t* order = arena.borrow_integers(result)
    with nogil:
        for node in range(n_nodes):
            if not waiting[node]:
                order[found] = node
                found += 1
        while done < found:
            for edge in range(first[order[done]], first[order[done] + 1]):
                waiting[head[edge]] -= 1
                if not waiting[head[edge]]:
                    order[found] = head[edge]
                    found += 1
            done += 1
    return result[:found]


cdef class Walk:
    """The random walk whose paths from source to sink have the law of the weighted paths.

    `flows` has the probability that each edge is used, provided that `log_total` is finite.
    """

    cdef Arena arena
    cdef const Py_ssize_t* starts
    cdef const Py_ssize_t* heads
    cdef double* cumulative
    cdef Py_ssize_t source, sink
    cdef readonly double log_total
    cdef readonly object flows

    def __init__(self, starts, heads, log_weights, order, Py_ssize_t source, Py_ssize_t sink):
        cdef Arena arena = Arena()
        self.arena = arena
        self.source, self.sink = source, sink
        self.starts, self.heads = arena.borrow_integers(starts), arena.borrow_integers(heads)
        self.flows = np.zeros(len(heads))
        self.cumulative = arena.doubles(len(heads))
        cdef Py_ssize_t position, node, edge, n_nodes = len(order)
        cdef const Py_ssize_t* nodes = arena.borrow_integers(order)
        cdef const double* logs = arena.borrow_doubles(log_weights)
        cdef double* flows = arena.borrow_doubles(self.flows)
        cdef double* onward = arena.doubles(n_nodes)
        cdef double* visits = arena.doubles(n_nodes)
        with nogil:
            for position in range(n_nodes - 1, -1, -1):
                node = nodes[position]
                onward[node] = 0 if node == sink else self.weigh(node, logs, onward, flows)
            self.log_total, visits[source] = onward[source], 1
            for position in range(n_nodes):
                node = nodes[position]
                for edge in range(self.starts[node], self.starts[node + 1]):
                    flows[edge] *= visits[node]
                    visits[self.heads[edge]] += flows[edge]

    cdef double weigh(
        self, Py_ssize_t node, const double* log_weights, const double* onward, double* choices
    ) noexcept nogil:
        """Set the probabilities of a node's edges, and return the log of its paths' total."""
        cdef Py_ssize_t edge, first = self.starts[node], end = self.starts[node + 1]
        cdef double top = -INFINITY, total = 0
        for edge in range(first, end):
            top = max(log_weights[edge] + onward[self.heads[edge]], top)
        if not -INFINITY < top < INFINITY:
            return top
        for edge in range(first, end):
            choices[edge] = exp(log_weights[edge] + onward[self.heads[edge]] - top)
            total += choices[edge]
            self.cumulative[edge] = total
        for edge in range(first, end):
            choices[edge] /= total
            self.cumulative[edge] /= total
        return top + log(total)

    cdef inline Py_ssize_t choose(self, Py_ssize_t node, double uniform) noexcept nogil:
        cdef Py_ssize_t half, edge = self.starts[node], count = self.starts[node + 1] - edge
        while count > 1:
            half = count // 2
            edge += half * (self.cumulative[edge + half - 1] <= uniform)
            count -= half
        return edge


cdef class Walking(Job):
    """Draw paths. With no `edges`, put the length of path p in ends[p].

    With the same key and the running totals of those lengths, fill `edges`.
    """

    cdef Arena arena
    cdef Walk walk
    cdef Team team
    cdef Py_ssize_t* ends
    cdef Py_ssize_t* edges
    cdef Py_ssize_t n_paths
    cdef Key key

    def __init__(self, Walk walk, ends, edges, key, Team team):
        self.arena, self.walk, self.team, self.key = Arena(), walk, team, as_key(key)
        self.ends, self.n_paths = self.arena.borrow_integers(ends), len(ends)
        if edges is not None:
            self.edges = self.arena.borrow_integers(edges)
        with nogil:
            team.run(self, (self.n_paths + GROUP - 1) // GROUP, True)

    cdef int task(self, Py_ssize_t index, int worker) except -1 nogil:
        cdef double[BLOCK] uniforms
        cdef Py_ssize_t path, node, edge, length, left = 0, first = index * GROUP
        cdef Stream stream
        open_stream(&stream, self.key, DIRECT, 0, index)
        for path in range(first, min(first + GROUP, self.n_paths)):
            node, length = self.walk.source, 0
            while node != self.walk.sink:
                if not left:
                    if self.team.pulse(worker):
                        return 0
                    fill_uniform(&stream, uniforms, BLOCK)
                    left = BLOCK
                left -= 1
                edge = self.walk.choose(node, uniforms[left])
                if self.edges != NULL:
                    self.edges[(self.ends[path - 1] if path else 0) + length] = edge
                node, length = self.walk.heads[edge], length + 1
            if self.edges == NULL:
                self.ends[path] = length
        return 0
