from fermiac._core.kernels.interface cimport Call, Kernel, Stream
from fermiac._core.memory cimport Arena


cdef enum Slot:
    # The machine's own memory.
    CONSTANTS
    UNIFORMS
    SCRATCH
    # Memory that the caller binds.
    OUTPUT
    STEP
    STATE
    OTHER
    N_SLOTS


cdef enum Action:
    KERNEL
    TAKE
    LOOKUP
    SEARCH
    TABLE
    NATIVE
    CALLBACK


cdef struct Operand:
    int slot
    Py_ssize_t row
    Py_ssize_t rows
    bint varying


cdef struct Instruction:
    Action action
    Kernel kernel
    int arity
    int scalars
    Operand out
    Operand args[3]
    const Py_ssize_t* index
    # The Table or the Native, which the arena keeps alive.
    void* helper


cdef struct Frame:
    # Row r of a slot starts at base + r * stride. Values shared by all lanes have stride 1.
    double* base[<int>N_SLOTS]
    Py_ssize_t stride[<int>N_SLOTS]
    # Room for a compiled function's points and results.
    double* exchange
    # The setup section's calls, with their addresses worked out.
    Call* calls
    bint stale
    char own_cache_line[60]


cdef class Machine:
    cdef Arena arena
    cdef Instruction* code
    cdef Py_ssize_t n_setup, n_instructions
    cdef readonly Py_ssize_t lanes
    cdef Frame* frames
    cdef int n_frames
    cdef dict callbacks
    cdef readonly bint calls_python
    cdef readonly Py_ssize_t output_rows
    cdef readonly double cost
    cdef readonly Machine prelude

    cdef void bind(
        self, int worker, Slot slot, const double* rows, Py_ssize_t stride
    ) noexcept nogil
    cdef void share(self, int worker, Slot slot, const double* values) noexcept nogil
    cdef void forget_shared(self) noexcept nogil
    cdef int run(self, int worker, Py_ssize_t count, Stream* stream) except -1 nogil
    cdef int evaluate(
        self, int worker, const double* states, double* out, Py_ssize_t stride, Py_ssize_t count,
        Stream* stream,
    ) except -1 nogil
    cdef int set_up(self, int worker, Stream* stream) except -1 nogil
    cdef int execute(
        self, Frame* frame, Py_ssize_t lane, Py_ssize_t count, Stream* stream
    ) except -1 nogil
    cdef int call_back(
        self, Frame* frame, Py_ssize_t position, Py_ssize_t lane, Py_ssize_t count
    ) except -1 with gil
