# Where a tape's values are, for one thread.

from fermiac._core.kernels.interface cimport Call


cdef enum Slot:
    # The machine's own memory. A row of STRIPS is as narrow as the strip of a fused run.
    CONSTANTS
    UNIFORMS
    SCRATCH
    STRIPS
    # Memory that the caller binds.
    OUTPUT
    STEP
    STATE
    OTHER
    N_SLOTS


cdef struct Operand:
    int slot
    Py_ssize_t row
    Py_ssize_t rows
    bint varying


cdef struct Frame:
    # Row r of a slot starts at base + r * stride. Values shared by all lanes have stride 1.
    double* base[<int>N_SLOTS]
    Py_ssize_t stride[<int>N_SLOTS]
    # Room for a compiled function's points and results.
    double* exchange
    # The setup section's calls, with their addresses worked out.
    Call* calls
    bint stale
    # Processors fetch cache lines in pairs.
    char own_cache_lines[128]


cdef inline double* address(
    const Frame* frame, const Operand* value, Py_ssize_t row, Py_ssize_t lane
) noexcept nogil:
    """Where a row of a value starts, for the span that begins at `lane`."""
    if value.rows == 1:
        row = 0
    if not value.varying or value.slot < OUTPUT:
        lane = 0
    return frame.base[value.slot] + (value.row + row) * frame.stride[value.slot] + lane


cdef inline Operand as_operand(place) except *:
    cdef tuple slots = (
        "constants", "uniforms", "scratch", "strips", "output", "step", "state", "other",
    )
    return Operand(slots.index(place.slot), place.row, place.rows, place.varying)
