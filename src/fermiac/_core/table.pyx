"""What the samplers that turn one random word into one draw have in common.

A table uses the top 63 bits of a word, and gives each outcome a whole share of those 2^63
values. Its sums are therefore exact, and so is its account of what it draws.
"""

import numpy as np

from libc.stdint cimport int64_t
from libc.string cimport memcpy

from fermiac._core.kernels.interface cimport BLOCK, PAD, padded
from fermiac._core.memory cimport data_of
from fermiac._core.pool cimport Job, Team
from fermiac._core.streams cimport DIRECT, as_key, fill_bits, key_from, open_stream
from fermiac._core.weights cimport sum_of


cdef enum:
    # The draws of one task, and so of one stream.
    SPAN = 8 * BLOCK

# Adding to one of these makes a NumPy scalar in a fraction of its constructor's time.
cdef object WHOLE_ZERO = np.int64(0), REAL_ZERO = np.float64(-0.0)


cdef void apportion(uint64_t* shares, const double* weights, Py_ssize_t count) noexcept nogil:
    """Split 2^63 in proportion to valid weights, each to within two units and rounding.

    The first pass falls a little short whatever the rounding. The second spreads the rest in
    proportion to the shares so far, so a zero weight gets nothing.
    """
    cdef double factor = (2.0**63 - 2.0**43) / sum_of(weights, count)
    cdef int64_t share, due, total = 0, reached = 0, given = 0
    cdef Py_ssize_t i
    for i in range(count):
        shares[i] = <int64_t>(weights[i] * factor + 0.5)
        total += shares[i]
    cdef int64_t rest = (1ULL << 63) - total
    factor = (rest + 0.5) / total
    for i in range(count):
        share = shares[i]
        reached += share
        due = <int64_t>(reached * factor)
        shares[i] = <uint64_t>share + (due - given)
        given = due


cdef class Table:
    """A subclass defines `transform`, and never changes once it is built."""

    def __cinit__(self):
        self.arena = Arena()

    cdef void transform(self, uint64_t* words, Py_ssize_t count) noexcept nogil:
        """Replace each word by the bits of its draw. The count is padded, and at most BLOCK."""

    cdef void draw(self, void* out, Py_ssize_t count, Stream* stream) noexcept nogil:
        """`out` must have room for a padded count."""
        cdef Py_ssize_t start, size
        for start from 0 <= start < count by BLOCK:
            size = padded(min(<Py_ssize_t>BLOCK, count - start))
            fill_bits(stream, <uint64_t*>out + start, size)
            self.transform(<uint64_t*>out + start, size)

    cdef void fill_span(self, char* out, Py_ssize_t count, Key key, Py_ssize_t span) noexcept nogil:
        cdef uint64_t[PAD] spare
        cdef Py_ssize_t start = span * SPAN, stop = min(count, start + SPAN)
        cdef Py_ssize_t whole = stop - stop % PAD
        cdef Stream stream
        open_stream(&stream, key, DIRECT, 0, span)
        self.draw(out + 8 * start, whole - start, &stream)
        if whole < stop:
            self.draw(spare, stop - whole, &stream)
            memcpy(out + 8 * whole, spare, 8 * (stop - whole))

    cdef void fill_alone(self, void* out, Py_ssize_t count, Key key) noexcept nogil:
        """The draws that `fill` would make, on this thread."""
        cdef Py_ssize_t index
        for index in range((count + SPAN - 1) // SPAN):
            self.fill_span(<char*>out, count, key, index)

    @property
    def dtype(self):
        return np.int64 if self.whole else np.float64

    def at(self, words):
        """The draws that these outputs of the generator would give."""
        words = np.asarray(words, np.uint64)
        cdef Py_ssize_t start, count = padded(words.size)
        result = np.zeros(count, np.uint64)
        result[:words.size] = words.reshape(-1)
        cdef uint64_t* data = <uint64_t*>data_of(result, "u")
        with nogil:
            for start from 0 <= start < count by BLOCK:
                self.transform(data + start, min(<Py_ssize_t>BLOCK, count - start))
        return result[:words.size].view(self.dtype).reshape(words.shape)

    def draw_one(self, rng):
        """The first draw that `fill` would make from the key of `rng`."""
        cdef int64_t[PAD] draws
        cdef double real
        cdef Stream stream
        open_stream(&stream, key_from(rng), DIRECT, 0, 0)
        self.draw(draws, 1, &stream)
        memcpy(&real, draws, 8)
        return WHOLE_ZERO + <object>draws[0] if self.whole else REAL_ZERO + <object>real

    def fill(self, out, key, Team team):
        """Fill a C-contiguous array of `dtype` with draws."""
        cdef Filling job = Filling()
        job.table, job.count, job.key = self, out.size, as_key(key)
        job.out = <char*>data_of(out, "i" if self.whole else "f")
        with nogil:
            team.run(job, (job.count + SPAN - 1) // SPAN, True)


cdef class Filling(Job):
    cdef Table table
    cdef char* out
    cdef Py_ssize_t count
    cdef Key key

    cdef int task(self, Py_ssize_t index, int worker) except -1 nogil:
        self.table.fill_span(self.out, self.count, self.key, index)
        return 0
