"""Particle weights kept block by block.

Each block scales its weights by its own largest one, so a thread can finish a block without
hearing from the others. `combine` then relates the blocks, in a fixed order.
"""

from libc.math cimport INFINITY, NAN, exp, log
from libc.string cimport memcpy

from fermiac._core.kernels.dispatch cimport block_kernels
from fermiac._core.kernels.interface cimport Sums, padded
from fermiac._core.memory cimport data_of


def heaviest(values):
    """The position of the largest entry of a contiguous vector with no NaN.

    NumPy's argmax would copy an array that is read-only.
    """
    cdef const double* given = <double*>data_of(values, "f")
    cdef Py_ssize_t i, best = 0
    cdef double top = given[0]
    for i in range(1, len(values)):
        if given[i] > top:
            best, top = i, given[i]
    return best


def largest(values, double floor):
    """The largest entry of a contiguous vector, or +inf if any is NaN or below the floor."""
    return largest_of(<double*>data_of(values, "f"), len(values), floor)


cdef int make_weights(Weights* weights, Arena arena, Py_ssize_t count, double* values) except -1:
    """Set up `count` weights, in new memory if `values` is NULL."""
    weights.count = count
    weights.n_blocks = (count + BLOCK - 1) // BLOCK
    weights.values = values if values != NULL else arena.doubles(padded(count))
    weights.blocks = <BlockSummary*>arena.allocate(weights.n_blocks, sizeof(BlockSummary))
    return 0


cdef void weigh_block(
    Weights* weights, Py_ssize_t block, double* log_weights, const double* previous,
    double offset, double* increments, const Upcoming* upcoming=NULL,
) noexcept nogil:
    """Set a block's log-weights to previous + offset + increments, and its weights to match.

    The pointers are to the block's first lane, and a NULL `previous` is zero. A log-weight
    of NaN or +inf makes the block's total NaN.
    """
    cdef BlockSummary* summary = &weights.blocks[block]
    cdef Py_ssize_t i, size = block_size(weights, block), lanes = padded(size)
    for i in range(size, lanes):
        increments[i] = -INFINITY
    summary.shift = block_kernels().add_and_max(log_weights, previous, offset, increments, lanes)
    cdef Sums sums = block_kernels().exponentiate(
        weights.values + block * BLOCK, log_weights,
        0.0 if summary.shift == -INFINITY else summary.shift, lanes, upcoming,
    )
    summary.total, summary.squares = sums.first, sums.second


cdef void sum_block(Weights* weights, Py_ssize_t block) noexcept nogil:
    """Summarise a block whose values are weights already. They then have no `ess`."""
    cdef BlockSummary* summary = &weights.blocks[block]
    summary.shift, summary.squares = 0, NAN
    summary.total = sum_of(weights.values + block * BLOCK, block_size(weights, block))


cdef void combine(Weights* weights) noexcept nogil:
    """Normalise. `log_total` is -inf if every weight is zero, and NaN if any is invalid."""
    cdef BlockSummary* blocks = weights.blocks
    cdef double top = -INFINITY, total = 0, squares = 0
    cdef Py_ssize_t block
    for block in range(weights.n_blocks):
        top = max(top, blocks[block].shift)
    for block in range(weights.n_blocks):
        blocks[block].factor = 1 if blocks[block].shift == top else exp(blocks[block].shift - top)
        blocks[block].below = total
        total += blocks[block].factor * blocks[block].total
        squares += blocks[block].factor * blocks[block].factor * blocks[block].squares
    cdef double inverse = 1 / total
    for block in range(weights.n_blocks):
        blocks[block].factor *= inverse
        blocks[block].below *= inverse
    weights.log_total = top + log(total)
    weights.ess = min(<double>weights.count, total * total / squares)


cdef void weigh_logs(Weights* weights, const double* log_weights) noexcept nogil:
    """Make the weights those of some stored log-weights."""
    cdef double[BLOCK] spare
    cdef Py_ssize_t block
    for block in range(weights.n_blocks):
        memcpy(spare, log_weights + block * BLOCK, 8 * block_size(weights, block))
        weigh_block(weights, block, spare, NULL, 0, spare)
    combine(weights)


cdef void write_weights(const Weights* weights, double* out) noexcept nogil:
    """The normalised weights. `out` may be their own values, which are then spoilt."""
    cdef Py_ssize_t block, i
    cdef double factor
    for block in range(weights.n_blocks):
        factor = weights.blocks[block].factor
        for i in range(block * BLOCK, block * BLOCK + block_size(weights, block)):
            out[i] = weights.values[i] * factor


cdef Py_ssize_t pick(const Weights* weights, double uniform) noexcept nogil:
    """The index whose share of (0, 1) holds `uniform`; never one of zero weight."""
    cdef Py_ssize_t block = weights.n_blocks - 1
    while block and (
        weights.blocks[block].below > uniform
        or weights.blocks[block].factor * weights.blocks[block].total == 0
    ):
        block -= 1
    cdef const double* values = weights.values + block * BLOCK
    cdef double rest = (uniform - weights.blocks[block].below) / weights.blocks[block].factor
    cdef Py_ssize_t i = 0, last = block_size(weights, block) - 1
    cdef double part
    while i + 16 <= last:
        part = sum_of(values + i, 16)
        if rest < part:
            break
        rest -= part
        i += 16
    while i < last and rest >= values[i]:
        rest -= values[i]
        i += 1
    while i and values[i] == 0:
        i -= 1
    return block * BLOCK + i
