from libc.stdint cimport int16_t

from fermiac._core.memory cimport Arena

# The index of one of a variable's states.
ctypedef int16_t State


cdef class Factors:
    cdef Arena arena
    cdef readonly tuple sizes, scopes
    cdef readonly object offsets
    cdef Py_ssize_t n_variables
    cdef const Py_ssize_t* n_states
    # Factor f has the variables from starts[f] up to starts[f + 1], each with its stride.
    cdef Py_ssize_t* starts
    cdef Py_ssize_t* variables
    cdef Py_ssize_t* strides
    cdef Py_ssize_t* first_entries

    cdef inline Py_ssize_t entry(self, Py_ssize_t factor, const State* assignment) noexcept nogil:
        """The position, among all the values, of a factor's value at an assignment."""
        cdef Py_ssize_t k, position = self.first_entries[factor]
        for k in range(self.starts[factor], self.starts[factor + 1]):
            position += self.strides[k] * assignment[self.variables[k]]
        return position


cdef State* borrow_states(Arena arena, object array) except? NULL
