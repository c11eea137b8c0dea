"""The loop under rejection, importance and plain sampling: draw a block, and score it.

One tape draws points, followed by their log-density if that is wanted, and another computes
a function of them. A block's stream depends on its number alone.
"""

from libc.stdint cimport INT64_MAX

from fermiac._core.kernels.interface cimport padded
from fermiac._core.streams cimport DIRECT, as_key, open_stream


cdef class Proposer(Job):
    """Makes at most `limit` points of `rows` numbers, in blocks of at most `largest_block`."""

    def __init__(
        self, Machine proposal, Machine function, Py_ssize_t rows, Py_ssize_t limit,
        Py_ssize_t largest_block, key, Team team,
    ):
        self.arena, self.team = Arena(), team
        self.proposal, self.function, self.rows = proposal, function, rows
        self.span = padded(largest_block)
        self.n_columns = proposal.output_rows + function.output_rows
        self.buffers = self.arena.doubles(team.workers * (self.n_columns + 1) * self.span)
        self.faults = self.arena.doubles(team.workers * self.n_columns)
        self.faulty_blocks = self.arena.integers(team.workers)
        self.restart(as_key(key), limit)

    cdef void restart(self, Key key, Py_ssize_t limit) noexcept nogil:
        cdef int worker
        self.key, self.limit = key, limit
        for worker in range(self.team.workers):
            self.faulty_blocks[worker] = INT64_MAX

    cdef bint calls_python(self) noexcept nogil:
        return self.proposal.calls_python or self.function.calls_python

    cdef Py_ssize_t block_size(self, Py_ssize_t index) noexcept nogil:
        return min(self.span, self.limit - (self.first_block + index) * self.span)

    cdef double* propose(self, Py_ssize_t index, int worker, Stream* stream) except NULL nogil:
        """The proposal's rows, the function's rows and a spare one, `span` apart."""
        cdef Py_ssize_t span = self.span, count = self.block_size(index)
        cdef double* points = self.buffers + worker * (self.n_columns + 1) * span
        open_stream(stream, self.key, DIRECT, 0, self.first_block + index)
        self.proposal.evaluate(worker, NULL, points, span, count, stream)
        self.function.evaluate(
            worker, points, points + self.proposal.output_rows * span, span, count, stream
        )
        return points

    cdef void blame(self, Py_ssize_t index, int worker, Py_ssize_t lane) noexcept nogil:
        """Keep a lane of the block that this worker has just proposed, for an error message."""
        cdef const double* points = self.buffers + worker * (self.n_columns + 1) * self.span
        cdef Py_ssize_t row
        if self.first_block + index < self.faulty_blocks[worker]:
            self.faulty_blocks[worker] = self.first_block + index
            for row in range(self.n_columns):
                self.faults[worker * self.n_columns + row] = points[row * self.span + lane]

    cdef Py_ssize_t first_fault(self) noexcept nogil:
        cdef Py_ssize_t block = INT64_MAX
        cdef int worker
        for worker in range(self.team.workers):
            block = min(block, self.faulty_blocks[worker])
        return block

    cdef int run_blocks(self, Py_ssize_t first, Py_ssize_t count) except -1 nogil:
        self.first_block = first
        return self.team.run(self, count, not self.calls_python())

    @property
    def fault(self):
        """None, or both tapes' results at the first point that was at fault."""
        cdef Py_ssize_t row, block = self.first_fault()
        for worker in range(self.team.workers):
            if self.faulty_blocks[worker] == block != INT64_MAX:
                return [self.faults[worker * self.n_columns + row] for row in range(self.n_columns)]
        return None
