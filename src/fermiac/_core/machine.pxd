cimport cython

from fermiac._core.frame cimport Frame, Operand, Slot
from fermiac._core.kernels.interface cimport Kernel, Stream
from fermiac._core.memory cimport Arena


cdef enum Action:
    KERNEL
    SHEETS
    FUSED
    TAKE
    LOOKUP
    SEARCH
    TABLE
    NATIVE
    CALLBACK


cdef struct Instruction:
    Action action
    Kernel kernel
    int arity
    int scalars
    Operand out
    Operand args[3]
    const Py_ssize_t* index
    # The FusedRun, Table or Native, which the arena keeps alive.
    void* helper


@cython.final
cdef class Machine:
    cdef Arena arena
    cdef Instruction* code
    cdef Py_ssize_t n_setup, n_instructions, exchange_size
    cdef readonly Py_ssize_t lanes
    cdef Frame* frames
    cdef int n_frames
    cdef dict callbacks
    cdef readonly bint calls_python
    cdef readonly Py_ssize_t output_rows
    cdef readonly double cost
    cdef readonly Machine prelude

    cdef void make_frames(self, tape, int n_frames) except *
    cdef void decode(self, instruction) except *
    cdef void make_exchange(self, Py_ssize_t size) except *
    cdef void forget_shared(self) noexcept nogil
    cdef int run(self, int worker, Py_ssize_t count, Stream* stream) except -1 nogil
    cdef int evaluate(
        self, int worker, const double* states, double* out, Py_ssize_t stride, Py_ssize_t count,
        Stream* stream,
    ) except -1 nogil
    cdef int set_up(self, int worker, Stream* stream) except -1 nogil
    cdef int execute(
        self, int worker, Py_ssize_t lane, Py_ssize_t count, Stream* stream
    ) except -1 nogil
    cdef int call_back(
        self, Frame* frame, Py_ssize_t position, Py_ssize_t lane, Py_ssize_t count
    ) except -1 with gil

    cdef inline void bind(
        self, int worker, Slot slot, const double* rows, Py_ssize_t stride
    ) noexcept nogil:
        """Point a varying input, or the output, at rows that are padded to PAD lanes."""
        self.frames[worker].base[<int>slot] = <double*>rows
        self.frames[worker].stride[<int>slot] = stride

    cdef inline void share(self, int worker, Slot slot, const double* values) noexcept nogil:
        """Point a uniform input at values followed by PAD readable numbers.

        The setup section runs again only if an address changes.
        """
        if self.frames[worker].base[<int>slot] != values:
            self.frames[worker].stale = True
            self.bind(worker, slot, values, 1)
