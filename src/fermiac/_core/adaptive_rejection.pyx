"""Adaptive rejection sampling without derivatives (Gilks, 1992).

A concave function lies above its chords, and below their extensions. The extensions make an
envelope of exponential pieces and the chords a squeeze, which accepts most proposals with no
call of the density. Each batch is drawn under one fixed envelope, so every draw is exact. The
first blocks add the points that they evaluate to the knots; the others share the final hull.
"""

import numpy as np

from libc.math cimport INFINITY, NAN, exp, expm1, fabs, isnan
from libc.stdint cimport uint64_t

from fermiac._core.cumulative cimport PrefixSums, accumulate, find_owners, make_sums
from fermiac._core.kernels.dispatch cimport apply_in_place, block_kernels, find_kernel
from fermiac._core.kernels.interface cimport BLOCK, Kernel, Stream, padded
from fermiac._core.lanes cimport fill_padding
from fermiac._core.machine cimport Machine
from fermiac._core.memory cimport Arena
from fermiac._core.pool cimport Job, Team
from fermiac._core.streams cimport DIRECT, Key, as_key, fill_bits, fill_uniform, open_stream


cdef enum:
    MAX_KNOTS = 128
    LEARNING_BLOCKS = 32
    MAX_PROPOSALS = 1000 * BLOCK


cdef struct Piece:
    # The envelope is highest at `origin`. Where it has fallen by `drop`, the point is
    # origin + drop * stretch, and the squeeze is margin + drop * closing above the envelope.
    double origin
    double height
    double stretch
    double margin
    double closing
    # expm1 of minus the drop at the piece's other end.
    double reach


cdef inline double noise(double height) noexcept nogil:
    """What rounding may have done to a log-density."""
    return 1e-10 + 2e-15 * fabs(height)


cdef class AdaptiveRejection(Job):
    """Draws from inside (low, high), starting from at least three knots of finite log-density.

    Towards an infinite end the outer two must fall.
    """

    cdef Arena arena
    cdef Machine log_density
    cdef Team team
    cdef Kernel log1p
    cdef Key key
    cdef double low, high
    cdef double[MAX_KNOTS] knots, heights
    cdef Piece[2 * MAX_KNOTS] pieces
    cdef double[2 * MAX_KNOTS] masses
    cdef PrefixSums sums
    cdef Py_ssize_t n_knots, n_pieces, first_block, size
    cdef bint learning
    cdef double* samples
    # For each block, NaN, the point at which it failed, or +inf if its budget was spent.
    cdef double* faults

    def __init__(self, Machine log_density, knots, heights, double low, double high, Team team):
        self.arena, self.log_density, self.team = Arena(), log_density, team
        self.low, self.high, self.n_knots = low, high, len(knots)
        self.log1p = find_kernel("log1p")
        for i in range(self.n_knots):
            self.knots[i], self.heights[i] = knots[i], heights[i]
        make_sums(&self.sums, self.arena, 2 * MAX_KNOTS)

    def run(self, Py_ssize_t size, key):
        """Return the draws, and None or the first of the blocks' faults."""
        cdef Py_ssize_t block = 0, n_blocks = (size + BLOCK - 1) // BLOCK
        samples, faults = np.empty(size), np.full(n_blocks + 1, np.nan)
        self.samples = self.arena.borrow_doubles(samples)
        self.faults = self.arena.borrow_doubles(faults)
        self.size, self.key, self.learning = size, as_key(key), True
        with nogil:
            self.faults[0] = self.build_hull()
            while block < min(n_blocks, <Py_ssize_t>LEARNING_BLOCKS) and isnan(self.faults[block]):
                self.task(block, 0)
                self.team.poll()
                block += isnan(self.faults[block])
            if isnan(self.faults[block]):
                self.first_block, self.learning = block, False
                self.team.run(self, n_blocks - block, not self.log_density.calls_python)
        faults = faults[~np.isnan(faults)]
        return samples, float(faults[0]) if faults.size else None

    cdef double slope(self, Py_ssize_t chord, int side) noexcept nogil:
        """A chord's slope, raised (side 1) or lowered (side -1) by what rounding may hide."""
        cdef double rise = self.heights[chord + 1] - self.heights[chord]
        rise += side * (noise(self.heights[chord]) + noise(self.heights[chord + 1]))
        return rise / (self.knots[chord + 1] - self.knots[chord])

    cdef void add_piece(self, Py_ssize_t knot, int side, double length) noexcept nogil:
        """Extend the chord that ends at a knot by `length`, to the right (1) or left (-1)."""
        if not length > 0:
            return
        cdef Piece* piece = &self.pieces[self.n_pieces]
        cdef double rise = side * self.slope(knot - (side > 0), side)
        cdef double rate = max(fabs(rise), 1e-12 / length), offset = length if rise > 0 else 0
        cdef Py_ssize_t chord = knot - (side < 0)
        piece.origin = self.knots[knot] + side * offset
        piece.height = self.heights[knot] + rise * offset + noise(self.heights[knot])
        piece.stretch = (-side if rise > 0 else side) / rate
        piece.reach = expm1(-rate * length)
        piece.margin, piece.closing = -INFINITY, 0
        if 0 <= chord < self.n_knots - 1:
            rise = self.slope(chord, 0)
            piece.margin = (self.heights[knot] - piece.height) + rise * side * offset
            piece.closing = 1 + rise * piece.stretch
        self.n_pieces += 1

    cdef double build_hull(self) noexcept nogil:
        """Return NaN, or a knot at which the log-density cannot be concave."""
        cdef Py_ssize_t i, last = self.n_knots - 1
        cdef double width, rise, left, right, top = -INFINITY
        if self.low == -INFINITY and not self.slope(0, -1) > 0:
            return self.knots[0]
        if self.high == INFINITY and not self.slope(last - 1, 1) < 0:
            return self.knots[last]
        self.n_pieces = 0
        self.add_piece(0, -1, self.knots[0] - self.low)
        for i in range(last):
            width = self.knots[i + 1] - self.knots[i]
            if i and self.slope(i, -1000) > self.slope(i - 1, 1000):
                return self.knots[i]
            rise = self.heights[i + 1] - self.heights[i]
            left, right = i > 0, i == 0
            if 0 < i < last - 1:
                # The extensions cross here. Each part keeps its own digits, since one of the
                # two may be steep enough to turn any excess length into all the mass.
                left = max(0.0, self.slope(i, 0) - self.slope(i + 1, -1))
                right = max(0.0, self.slope(i - 1, 1) - self.slope(i, 0))
                # A line up from a knot that is deep enough has no digits left at the top.
                if not 0 < left + right < INFINITY or fabs(rise) > 1e9:
                    left, right = rise < 0, rise >= 0
            self.add_piece(i, 1, left / (left + right) * width)
            self.add_piece(i + 1, -1, right / (left + right) * width)
        self.add_piece(last, 1, self.high - self.knots[last])
        for i in range(self.n_pieces):
            top = max(top, self.pieces[i].height)
        width = self.knots[last] - self.knots[0]
        for i in range(self.n_pieces):
            self.masses[i] = exp(self.pieces[i].height - top) * -self.pieces[i].reach
            self.masses[i] *= fabs(self.pieces[i].stretch) / width
        accumulate(&self.sums, self.masses, self.n_pieces)
        return NAN

    cdef void learn(self, double point, double height) noexcept nogil:
        cdef Py_ssize_t i, place = 0, count = self.n_knots
        while place < count and self.knots[place] < point:
            place += 1
        if height == -INFINITY:
            if place == 0:
                self.low = max(self.low, point)
            elif place == count:
                self.high = min(self.high, point)
            return
        # A knot close beside another would make a chord whose slope is mostly rounding.
        i = min(max(place, 1), count - 1)
        cdef double gap = 1e-3 * (self.knots[i] - self.knots[i - 1])
        if count < MAX_KNOTS and min(
            fabs(point - self.knots[i]), fabs(point - self.knots[i - 1])
        ) > gap:
            for i in range(count, place, -1):
                self.knots[i], self.heights[i] = self.knots[i - 1], self.heights[i - 1]
            self.knots[place], self.heights[place] = point, height
            self.n_knots += 1

    cdef int task(self, Py_ssize_t index, int worker) except -1 nogil:
        cdef Py_ssize_t count, block = self.first_block + index, spent = 0
        cdef Py_ssize_t done = block * BLOCK, stop = min(self.size, done + BLOCK)
        cdef Stream stream
        open_stream(&stream, self.key, DIRECT, 0, block)
        while done < stop and isnan(self.faults[block]):
            # The first batches are short, since the first hulls are loose.
            count = min(stop - done, 16 + done + spent)
            done += self.draw_batch(self.samples + done, count, block, worker, &stream)
            spent += count
            if spent > MAX_PROPOSALS:
                self.faults[block] = INFINITY
        return 0

    cdef Py_ssize_t draw_batch(
        self, double* out, Py_ssize_t count, Py_ssize_t block, int worker, Stream* stream
    ) except -1 nogil:
        """Make `count` proposals, write those accepted in order, and return their number."""
        cdef uint64_t[BLOCK] chosen
        cdef double[BLOCK] drops, levels, points, heights
        cdef Py_ssize_t[BLOCK] doubtful
        cdef Py_ssize_t i, k, n_doubtful = 0, n_accepted = 0
        cdef const Piece* piece
        cdef double excess, slack
        fill_bits(stream, chosen, count)
        find_owners(chosen, chosen, &self.sums, count)
        fill_uniform(stream, drops, padded(count))
        fill_uniform(stream, levels, padded(count))
        for i in range(count):
            drops[i] *= self.pieces[chosen[i]].reach
        apply_in_place(self.log1p, drops, count)
        apply_in_place(block_kernels().log, levels, count)
        for i in range(count):
            piece = &self.pieces[chosen[i]]
            out[i] = piece.origin - drops[i] * piece.stretch
            if not self.low < out[i] < self.high:
                out[i] = NAN
            elif levels[i] > piece.margin - drops[i] * piece.closing:
                points[n_doubtful], doubtful[n_doubtful] = out[i], i
                n_doubtful += 1

        if n_doubtful:
            fill_padding(points, BLOCK, 1, n_doubtful)
            self.log_density.evaluate(worker, points, heights, BLOCK, n_doubtful, stream)
        for k in range(n_doubtful):
            i = doubtful[k]
            piece = &self.pieces[chosen[i]]
            excess = (heights[k] - piece.height) - drops[i]
            # Far from zero, rounding the point moves it along the envelope.
            slack = 1000 * noise(piece.height) + 1e-15 * fabs(points[k] / piece.stretch) * (
                1 + fabs(piece.closing)
            )
            if not piece.margin - drops[i] * piece.closing - slack <= excess <= slack:
                self.faults[block] = points[k]
                return 0
            if levels[i] > excess:
                out[i] = NAN
        if self.learning and n_doubtful:
            for k in range(n_doubtful):
                self.learn(points[k], heights[k])
            self.faults[block] = self.build_hull()

        for i in range(count):
            out[n_accepted] = out[i]
            n_accepted += not isnan(out[i])
        return n_accepted
