from fermiac._core.graphical.factors cimport Factors, State
from fermiac._core.memory cimport Arena
from fermiac._core.pool cimport Team


cdef struct Operand:
    # A factor, or else the clique that sends a message.
    Py_ssize_t source
    # Entry o * n_inner + i of a clique meets entry outer[o] + inner[i] of its operand.
    Py_ssize_t* outer
    Py_ssize_t* inner


cdef struct Clique:
    Py_ssize_t variable, n_states, n_rows, n_outer, n_inner
    # Where its table and its message start.
    Py_ssize_t table, message
    # Its operands: factors from `first`, then messages from `middle` up to `end`.
    Py_ssize_t first, middle, end


cdef class JunctionTree:
    cdef Arena arena
    cdef Factors factors
    cdef Team team
    cdef const double* log_values
    cdef readonly Factors posterior
    cdef Clique* cliques
    cdef Operand* operands
    cdef Py_ssize_t n_cliques, n_constants, n_entries, room
    cdef const Py_ssize_t* constants
    cdef object memory
    cdef double* workspaces

    cdef int connect(self, Operand* operand, Clique* clique, tuple axes, tuple scope) except -1
    cdef inline double* tables(self, int worker) noexcept nogil:
        return self.workspaces + worker * self.room

    cdef inline double* messages(self, int worker) noexcept nogil:
        return self.tables(worker) + self.n_entries + 32

    cdef double collect(self, State* assignment, int worker) noexcept nogil
    cdef void trace_back(self, State* assignment, const double* uniforms, int worker) noexcept nogil
    cdef void distribute(self, double* out, const Py_ssize_t* cells, int worker) noexcept nogil
