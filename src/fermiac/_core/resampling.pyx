"""Resampling.

Every scheme lays sorted points on (0, 1) and inverts the cumulative weights at them. A block
of particles knows how much weight lies before it, so it finds its own points and writes its
own offspring, independently of the other blocks. A zero weight never has offspring.
"""

import numpy as np

from libc.math cimport INFINITY

from fermiac._core.kernels.dispatch cimport apply_in_place, block_kernels
from fermiac._core.kernels.interface cimport BLOCK, PAD, padded
from fermiac._core.streams cimport RESAMPLE, as_key, fill_uniform, open_stream
from fermiac._core.weights cimport block_size, combine, largest_of, make_weights, sum_block

SCHEMES = {
    "multinomial": MULTINOMIAL, "stratified": STRATIFIED, "systematic": SYSTEMATIC,
    "residual": RESIDUAL,
}


cdef void fill_from_points(
    Py_ssize_t* ancestors, Py_ssize_t slot, Py_ssize_t end, const double* values,
    Py_ssize_t particle, Py_ssize_t last, const double* points, double below, double factor,
) noexcept nogil:
    """Merge the sorted points with the cumulative weights, without a branch on either."""
    cdef double[BLOCK] reached
    cdef Py_ssize_t i, beyond, span = last - particle
    for i in range(span):
        below += values[particle + i] * factor
        reached[i] = below
    reached[span] = 2
    i = 0
    while slot < end:
        ancestors[slot] = particle + i
        beyond = points[slot] >= reached[i]
        i += beyond
        slot += 1 - beyond


cdef class Resampler(Job):
    """Draws `n_out` ancestors from `n_in` weights. The sure copies of residual come first."""

    def __init__(self, str scheme, Py_ssize_t n_in, Py_ssize_t n_out):
        self.arena = Arena()
        self.scheme = SCHEMES[scheme]
        self.n_out = n_out
        # The systematic grid is counted in whole fractions of an offspring, so its sums are exact.
        self.fraction_bits = 51 - int(n_out).bit_length()
        self.grid_unit = 2.0**self.fraction_bits
        self.points = self.arena.doubles(PAD if self.scheme == SYSTEMATIC else n_out + 1)
        if self.scheme == RESIDUAL:
            make_weights(&self.leftover, self.arena, n_in, NULL)

    cdef int draw(
        self, Team team, const Weights* weights, Py_ssize_t* ancestors, Key key, Py_ssize_t step
    ) except -1 nogil:
        cdef Stream stream
        open_stream(&stream, key, RESAMPLE, step, 0)
        self.weights, self.ancestors = weights, ancestors
        self.n_sure, self.n_points = 0, self.n_out
        if self.scheme == RESIDUAL:
            self.copy_sure()
        if self.n_points:
            self.place_points(&stream)
            self.invert(team)
        return 0

    cdef void copy_sure(self) noexcept nogil:
        """Write the whole part of each expected count, and leave the fractions to be drawn."""
        cdef Py_ssize_t block, i, copies
        cdef double expected, factor
        for block in range(self.weights.n_blocks):
            factor = self.weights.blocks[block].factor * self.n_out
            for i in range(block * BLOCK, block * BLOCK + block_size(self.weights, block)):
                expected = self.weights.values[i] * factor
                # A count that rounding has left just short of a whole number is that number.
                copies = min(<Py_ssize_t>(expected * (1 + 1e-12)), self.n_out - self.n_sure)
                self.leftover.values[i] = max(0.0, expected - copies)
                for _ in range(copies):
                    self.ancestors[self.n_sure] = i
                    self.n_sure += 1
            sum_block(&self.leftover, block)
        combine(&self.leftover)
        self.weights = &self.leftover
        self.ancestors += self.n_sure
        self.n_points -= self.n_sure

    cdef void place_points(self, Stream* stream) noexcept nogil:
        cdef double* points = self.points
        cdef Py_ssize_t i, count = self.n_points
        cdef double total = 0, spacing = 1.0 / count
        if self.scheme == SYSTEMATIC:
            fill_uniform(stream, points, 1)
            self.start = points[0]
        elif self.scheme == STRATIFIED:
            fill_uniform(stream, points, count)
            for i in range(count):
                points[i] = (i + points[i]) * spacing
        else:
            # Normalised sums of exponentials are uniforms in sorted order.
            fill_uniform(stream, points, count + 1)
            apply_in_place(block_kernels().log, points, count + 1)
            for i in range(count + 1):
                total -= points[i]
                points[i] = total
            spacing = 1 / total
            for i in range(count):
                points[i] *= spacing

    cdef int invert(self, Team team) except -1 nogil:
        self.last_block = self.weights.n_blocks - 1
        while self.last_block and (
            self.weights.blocks[self.last_block].factor
            * self.weights.blocks[self.last_block].total == 0
        ):
            self.last_block -= 1
        return team.run(self, self.last_block + 1, True)

    cdef int64_t grid_position(self, Py_ssize_t block) noexcept nogil:
        """Where the block starts; the whole part counts the grid points before it."""
        cdef double whole = self.weights.blocks[block].below * self.n_points
        return <int64_t>(whole * self.grid_unit) + <int64_t>(self.start * self.grid_unit)

    cdef Py_ssize_t first_slot(self, Py_ssize_t block) noexcept nogil:
        """How many points lie before the block."""
        cdef Py_ssize_t middle, low = 0, high = self.n_points
        if block > self.last_block:
            return high
        if self.scheme == SYSTEMATIC:
            return min(high, <Py_ssize_t>(self.grid_position(block) >> self.fraction_bits))
        while low < high:
            middle = (low + high) // 2
            if self.points[middle] < self.weights.blocks[block].below:
                low = middle + 1
            else:
                high = middle
        return low

    cdef int task(self, Py_ssize_t block, int worker) except -1 nogil:
        cdef Py_ssize_t first = self.first_slot(block), end = self.first_slot(block + 1)
        if first == end:
            return 0
        cdef const double* values = self.weights.values
        cdef double factor = self.weights.blocks[block].factor
        cdef Py_ssize_t particle = block * BLOCK
        cdef Py_ssize_t last = particle + block_size(self.weights, block) - 1
        # The last particle takes any point that rounding leaves over, so it must have weight.
        while last > particle and values[last] == 0:
            last -= 1
        if self.scheme == SYSTEMATIC:
            block_kernels().fill_from_grid(
                self.ancestors, end, values, particle, last, self.grid_position(block),
                factor * self.n_points * self.grid_unit, self.fraction_bits,
            )
        else:
            fill_from_points(
                self.ancestors, first, end, values, particle, last, self.points,
                self.weights.blocks[block].below, factor,
            )
        return 0


cdef int shuffle(Team team, Py_ssize_t* items, Py_ssize_t count, Key key) except -1 nogil:
    """Fisher and Yates's shuffle."""
    cdef double[BLOCK] uniforms
    cdef Stream stream
    cdef Py_ssize_t i, j
    open_stream(&stream, key, RESAMPLE, 0, 1)
    for i in range(count):
        if i % BLOCK == 0:
            fill_uniform(&stream, uniforms, min(<Py_ssize_t>BLOCK, count - i))
            team.poll()
        j = <Py_ssize_t>(uniforms[i % BLOCK] * (i + 1))
        items[i], items[j] = items[j], items[i]
    return 0


cdef class Picker(Resampler):
    """Resamples given weights, any number of times. Independent draws come in random order."""

    def __init__(self, str scheme, Py_ssize_t n_in, Py_ssize_t n_out, Team team):
        Resampler.__init__(self, scheme, n_in, n_out)
        self.team, self.rescaled = team, self.arena.doubles(padded(n_in))
        make_weights(&self.given, self.arena, n_in, self.rescaled)

    cdef bint take(self, const double* values) noexcept nogil:
        """Borrow or rescale some weights, if they are valid."""
        cdef double top = largest_of(values, self.given.count, 0)
        cdef Py_ssize_t i
        self.given.values = <double*>values
        if not 1e-100 < top < 1e100:
            self.given.values = self.rescaled
            for i in range(self.given.count):
                self.rescaled[i] = values[i] / top
        return 0 < top < INFINITY

    cdef int pick(self, Py_ssize_t* ancestors, Key key) except -1 nogil:
        cdef Py_ssize_t block
        for block in range(self.given.n_blocks):
            sum_block(&self.given, block)
        combine(&self.given)
        self.draw(self.team, &self.given, ancestors, key, 0)
        if self.scheme == MULTINOMIAL or self.scheme == RESIDUAL:
            shuffle(self.team, ancestors + self.n_sure, self.n_points, key)
        return 0


def resample(values, Py_ssize_t n, str scheme, key, Team team, start=None):
    """Draw `n` indices from valid weights whose sum neither overflows nor is subnormal.

    `start`, in [0, 1), replaces the one uniform of the systematic scheme.
    """
    cdef Picker picker = Picker(scheme, len(values), n, team)
    cdef Key words = as_key(key)
    indices = np.empty(n, np.intp)
    cdef Py_ssize_t* ancestors = picker.arena.borrow_integers(indices)
    picker.given.values = picker.arena.borrow_doubles(values)
    with nogil:
        picker.pick(ancestors, words)
    if start is not None:
        picker.start = start
        picker.invert(team)
    return indices
