"""The shapes of a network's tables, whose values lie end to end in one separate array."""

import numpy as np

from fermiac._core.memory cimport data_of


cdef State* borrow_states(Arena arena, object array) except? NULL:
    """The first item of a C-contiguous array of states, which the arena keeps alive."""
    if array.dtype != np.int16 or not array.flags.c_contiguous:
        raise TypeError(f"expected contiguous 2-byte integers, got {array.dtype}")
    arena.keep(array)
    return <State*><size_t>array.__array_interface__["data"][0]


cdef class Factors:
    """Tables over `scopes`, each in C order, of variables with `sizes` states.

    Table f has the values from offsets[f] up to offsets[f + 1]. A conditional table is that of
    the first variable of its scope, given the others.
    """

    def __init__(self, sizes, scopes):
        cdef Arena arena = Arena()
        self.arena = arena
        self.sizes, self.scopes, self.n_variables = tuple(sizes), tuple(scopes), len(sizes)
        self.offsets = np.zeros(len(scopes) + 1, np.intp)
        self.n_states = arena.borrow_integers(np.array(sizes, np.intp))
        self.first_entries = arena.borrow_integers(self.offsets)
        cdef Py_ssize_t factor, k, stride, start = 0, total = sum(map(len, scopes))
        self.starts = arena.integers(len(scopes) + 1)
        self.variables, self.strides = arena.integers(total), arena.integers(total)
        for factor, scope in enumerate(scopes):
            stride = 1
            for k in range(len(scope) - 1, -1, -1):
                self.variables[start + k], self.strides[start + k] = scope[k], stride
                stride *= self.n_states[self.variables[start + k]]
            start += len(scope)
            self.starts[factor + 1] = start
            self.first_entries[factor + 1] = self.first_entries[factor] + stride

    def __reduce__(self):
        return Factors, (self.sizes, self.scopes)

    def accumulate(self, values):
        """Turn conditional tables into their distribution functions, in place.

        The sums are exactly 1 from the last state that is possible, so no later one is drawn.
        """
        cdef double* table = <double*>data_of(values, "f")
        cdef double* totals
        cdef Py_ssize_t factor, row, start, n_rows, size, n_factors = len(self.scopes)
        with nogil:
            for factor in range(n_factors):
                n_rows = self.strides[self.starts[factor]]
                size = self.first_entries[factor + 1] - self.first_entries[factor]
                totals = table + size - n_rows
                for row in range(n_rows, size):
                    table[row] += table[row - n_rows]
                for start from 0 <= start < size by n_rows:
                    for row in range(n_rows):
                        table[start + row] /= max(totals[row], 1e-300)
                table += size
