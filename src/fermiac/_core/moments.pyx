"""Weighted means and variances, summed block by block and without cancellation."""

from libc.math cimport isfinite

from fermiac._core.kernels.dispatch cimport block_kernels
from fermiac._core.kernels.interface cimport BLOCK, padded
from fermiac._core.weights cimport block_size


cdef Sums block_moments(
    const double* weights, const double* values, double total, Py_ssize_t lanes
) noexcept nogil:
    """A block's weighted mean, and its weighted sum of squares about that mean."""
    cdef Py_ssize_t centre = 0
    cdef Sums sums = block_kernels().moments(weights, values, values[0], lanes)
    if total == 0:
        return sums
    cdef double gap = sums.first / total
    # Sums about a value far from the mean lose their digits. The heaviest particle has weight
    # 1 out of at most BLOCK, so it is never that far.
    if gap * sums.first > 0.999 * sums.second:
        while centre < lanes - 1 and weights[centre] < 1:
            centre += 1
        sums = block_kernels().moments(weights, values, values[centre], lanes)
        gap = sums.first / total
    return Sums(values[centre] + gap, sums.second - gap * sums.first)


cdef Sums careful_moments(
    const double* weights, const double* values, double total, Py_ssize_t count
) noexcept nogil:
    """The same, where a value may be infinite: one of zero weight does not count."""
    cdef double mean = 0, squares = 0
    cdef Py_ssize_t i
    for i in range(count):
        if weights[i] > 0:
            mean += weights[i] / total * values[i]
    for i in range(count):
        if weights[i] > 0:
            squares += weights[i] * (values[i] - mean) * (values[i] - mean)
    return Sums(mean, squares)


cdef class Moments:
    def __init__(self, Py_ssize_t count, Py_ssize_t rows):
        self.arena, self.rows = Arena(), rows
        self.partial = <Sums*>self.arena.allocate((count // BLOCK + 1) * rows, sizeof(Sums))

    cdef bint add(
        self, const Weights* weights, Py_ssize_t block, const double* values, Py_ssize_t stride
    ) noexcept nogil:
        """Sum a block, whose first lane is at `values`; return whether they were all finite."""
        cdef const double* own = weights.values + block * BLOCK
        cdef Sums* sums = self.partial + block * self.rows
        cdef Py_ssize_t row, size = block_size(weights, block)
        cdef double total = weights.blocks[block].total, check = total
        for row in range(self.rows):
            sums[row] = block_moments(own, values + row * stride, total, padded(size))
            check += sums[row].second
        for row in range(0 if isfinite(check) else self.rows):
            sums[row] = careful_moments(own, values + row * stride, total, size)
        return isfinite(check)

    cdef void pool(self, const Weights* weights, double* mean, double* var) noexcept nogil:
        """Pool the blocks' means and spreads, about the mean of the heaviest block."""
        cdef Py_ssize_t row, block, heaviest = 0
        cdef double share, centre, gap, shift, spread, most = 0
        for block in range(weights.n_blocks):
            share = weights.blocks[block].factor * weights.blocks[block].total
            if share > most:
                most, heaviest = share, block
        for row in range(self.rows):
            centre = self.partial[heaviest * self.rows + row].first
            centre = centre if isfinite(centre) else 0
            shift = spread = 0
            for block in range(weights.n_blocks):
                share = weights.blocks[block].factor * weights.blocks[block].total
                if share > 0:
                    gap = self.partial[block * self.rows + row].first - centre
                    shift += share * gap
                    spread += share * gap * gap + weights.blocks[block].factor * (
                        self.partial[block * self.rows + row].second
                    )
            spread -= shift * shift
            mean[row] = centre + shift
            var[row] = 0 if spread < 0 else spread
