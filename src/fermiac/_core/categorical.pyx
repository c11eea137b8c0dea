"""Categorical draws that build no table: one from each row, and several without replacement."""

from libc.math cimport INFINITY
from libc.string cimport memcpy

from fermiac._core.kernels.dispatch cimport apply_in_place, block_kernels
from fermiac._core.kernels.interface cimport BLOCK, Stream, padded
from fermiac._core.memory cimport Arena
from fermiac._core.pool cimport Job, Team
from fermiac._core.streams cimport DIRECT, Key, as_key, fill_uniform, open_stream
from fermiac._core.weights cimport largest_of

cdef Py_ssize_t LONG_RACE = 100_000


cdef class RowDraws(Job):
    """One index from each row of a C-contiguous matrix; -1 for a row that is not valid."""

    cdef Arena arena
    cdef const double* weights
    cdef double* scratch
    cdef Py_ssize_t* out
    cdef Py_ssize_t n_rows, width, span, room
    cdef bint logs
    cdef Key key

    def __init__(self, weights, bint logs, out, key, Team team):
        self.arena, self.logs, self.key = Arena(), logs, as_key(key)
        self.n_rows, self.width = weights.shape
        self.span = max(1, min(<Py_ssize_t>BLOCK, 8 * BLOCK // self.width))
        self.room = padded(self.span * self.width)
        self.weights = self.arena.borrow_doubles(weights)
        self.out = self.arena.borrow_integers(out)
        self.scratch = self.arena.doubles(team.workers * self.room)
        with nogil:
            team.run(self, (self.n_rows + self.span - 1) // self.span, True)

    cdef int task(self, Py_ssize_t index, int worker) except -1 nogil:
        cdef double[BLOCK] uniforms
        cdef Py_ssize_t i, k, width = self.width, start = index * self.span
        cdef Py_ssize_t count = min(self.span, self.n_rows - start)
        cdef const double* rows = self.weights + start * width
        cdef double* scaled = self.scratch + worker * self.room
        cdef Py_ssize_t* out = self.out + start
        cdef double top, floor = -INFINITY if self.logs else 0
        cdef Stream stream
        open_stream(&stream, self.key, DIRECT, 0, index)
        fill_uniform(&stream, uniforms, count)
        for i in range(count):
            top = largest_of(rows + i * width, width, floor)
            out[i] = -(not floor < top < INFINITY)
            if self.logs:
                for k in range(i * width, (i + 1) * width):
                    scaled[k] = rows[k] - top
            elif 1e-100 < top < 1e100:
                memcpy(scaled + i * width, rows + i * width, 8 * width)
            else:
                for k in range(i * width, (i + 1) * width):
                    scaled[k] = rows[k] / top
        if self.logs:
            block_kernels().exponentiate(scaled, scaled, 0, padded(count * width), NULL)
        for i in range(count):
            if out[i] == 0:
                out[i] = invert(scaled + i * width, width, uniforms[i])
        return 0


cdef struct Runner:
    # The logarithm of an exponential time of arrival, and its part that is free of the weight.
    double time
    double luck
    Py_ssize_t index


cdef inline bint is_later(Runner a, Runner b) noexcept nogil:
    # Equal log-weights of huge size would swallow the luck, and with it the fairness.
    return a.time > b.time or (a.time == b.time and a.luck > b.luck)


cdef void replace_latest(Runner* heap, Py_ssize_t count, Runner runner) noexcept nogil:
    cdef Py_ssize_t child = 1, place = 0
    while child < count:
        child += child + 1 < count and is_later(heap[child + 1], heap[child])
        if not is_later(heap[child], runner):
            break
        heap[place] = heap[child]
        place, child = child, 2 * child + 1
    heap[place] = runner


cdef class Race(Job):
    """Each row of `out` gets the first indices to arrive, in order, at rates exp(log_weights).

    That is the law of drawing one index after another and removing each (Efraimidis and
    Spirakis). There must be enough finite log-weights to fill a row.
    """

    cdef Arena arena
    cdef Team team
    cdef const double* log_weights
    cdef Runner* heaps
    cdef Py_ssize_t* out
    cdef Py_ssize_t count, n_winners
    cdef Key key

    def __init__(self, log_weights, out, key, Team team):
        cdef Py_ssize_t n_races = len(out)
        self.arena, self.team, self.key = Arena(), team, as_key(key)
        self.count, self.n_winners = len(log_weights), out.shape[1]
        self.log_weights = self.arena.borrow_doubles(log_weights)
        self.out = self.arena.borrow_integers(out)
        self.heaps = <Runner*>self.arena.allocate(
            min(team.workers, n_races) * self.n_winners, sizeof(Runner)
        )
        with nogil:
            # A long race must let Ctrl-C through as it runs, which only a lone thread can.
            team.run(self, n_races, self.count <= LONG_RACE)

    cdef int poll(self, Py_ssize_t position) except -1 nogil:
        return self.team.poll() if self.count > LONG_RACE and position % BLOCK == 0 else 0

    cdef int task(self, Py_ssize_t index, int worker) except -1 nogil:
        cdef double[BLOCK] luck
        cdef Runner* heap = self.heaps + worker * self.n_winners
        cdef Py_ssize_t i, start, count
        cdef Runner runner
        cdef Stream stream
        open_stream(&stream, self.key, DIRECT, 0, index)
        for i in range(self.n_winners):
            heap[i] = Runner(INFINITY, INFINITY, 0)
            self.poll(i)
        for start from 0 <= start < self.count by BLOCK:
            count = min(<Py_ssize_t>BLOCK, self.count - start)
            fill_uniform(&stream, luck, padded(count))
            apply_in_place(block_kernels().log, luck, count)
            for i in range(padded(count)):
                luck[i] = -luck[i]
            apply_in_place(block_kernels().log, luck, count)
            for i in range(count):
                runner = Runner(luck[i] - self.log_weights[start + i], luck[i], start + i)
                if is_later(heap[0], runner):
                    replace_latest(heap, self.n_winners, runner)
            self.poll(start)
        for i in range(self.n_winners - 1, -1, -1):
            self.out[index * self.n_winners + i] = heap[0].index
            replace_latest(heap, i, heap[i])
            self.poll(i)
        return 0
