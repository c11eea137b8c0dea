"""Ancestral sampling, a block of draws at a time, with likelihood weighting or rejection."""

import numpy as np

from libc.math cimport INFINITY
from libc.stdint cimport int32_t
from libc.string cimport memcpy, memset

from fermiac._core.graphical.factors cimport Factors, State, borrow_states
from fermiac._core.kernels.interface cimport BLOCK, Stream, padded
from fermiac._core.memory cimport Arena
from fermiac._core.pool cimport Job, Team
from fermiac._core.streams cimport DIRECT, Key, as_key, fill_uniform, open_stream


cdef inline void count_thresholds(
    State* out, const double* cumulative, Py_ssize_t n_rows, const int32_t* rows,
    const double* uniforms, Py_ssize_t count, int n_states,
) noexcept nogil:
    cdef Py_ssize_t lane
    cdef int k, state
    for lane in range(count):
        state = 0
        for k in range(n_states - 1):
            state += cumulative[k * n_rows + rows[lane]] <= uniforms[lane]
        out[lane] = state


cdef void draw_states(
    State* out, const double* cumulative, Py_ssize_t n_rows, const int32_t* rows,
    const double* uniforms, Py_ssize_t count, Py_ssize_t n_states,
) noexcept nogil:
    """Invert each lane's row of a table indexed (state, row)."""
    cdef Py_ssize_t lane, half
    if n_states == 2:
        count_thresholds(out, cumulative, n_rows, rows, uniforms, count, 2)
    elif n_states == 3:
        count_thresholds(out, cumulative, n_rows, rows, uniforms, count, 3)
    elif n_states == 4:
        count_thresholds(out, cumulative, n_rows, rows, uniforms, count, 4)
    else:
        memset(out, 0, count * sizeof(State))
        while n_states > 1:
            half = n_states // 2
            for lane in range(count):
                out[lane] += half * (
                    cumulative[(out[lane] + half - 1) * n_rows + rows[lane]] <= uniforms[lane]
                )
            n_states -= half


cdef class Ancestral(Job):
    """Draw the variables of conditional tables, in an `order` that puts parents first.

    `evidence` is -1 for a free variable, and `cumulative` is from `Factors.accumulate`. With
    `log_values`, an observed variable adds its log-probability to the log-weight. Without, it is
    drawn too, and a miss makes the log-weight -inf.
    """

    cdef Arena arena
    cdef Factors factors
    cdef Team team
    cdef const double* cumulative
    cdef const double* log_values
    cdef const Py_ssize_t* order
    cdef const State* evidence
    cdef const Py_ssize_t* kept
    cdef Py_ssize_t n_steps, n_kept, size, span
    # For each worker, indexed (variable, lane).
    cdef State* blocks
    cdef State* out
    cdef double* log_weights
    cdef object peaks
    cdef double* peak
    cdef Key key

    def __init__(self, Factors factors, cumulative, log_values, order, evidence, kept, Team team):
        cdef Arena arena = Arena()
        self.arena = arena
        self.factors, self.team = factors, team
        self.cumulative = arena.borrow_doubles(cumulative)
        if log_values is not None:
            self.log_values = arena.borrow_doubles(log_values)
        self.order, self.n_steps = arena.borrow_integers(order), len(order)
        self.kept, self.n_kept = arena.borrow_integers(kept), len(kept)
        self.evidence = borrow_states(arena, evidence)
        self.span = BLOCK if factors.n_variables <= 4096 else BLOCK // 8
        blocks = np.empty((team.workers, factors.n_variables, self.span), np.int16)
        blocks[:, evidence >= 0] = evidence[evidence >= 0, None]
        self.blocks = borrow_states(arena, blocks)
        self.peaks = np.full((team.workers, self.n_steps), -np.inf)
        self.peak = arena.borrow_doubles(self.peaks)

    def fill(self, out, log_weights, key):
        """Fill `out`, indexed (kept variable, draw), and the log-weights if any table has some."""
        cdef Arena arena = Arena()
        self.out, self.size, self.key = borrow_states(arena, out), out.shape[1], as_key(key)
        self.log_weights = NULL if log_weights is None else arena.borrow_doubles(log_weights)
        with nogil:
            self.team.run(self, (self.size + self.span - 1) // self.span, True)

    @property
    def best_fits(self):
        """For each table of the order, the most that it has added to a log-weight."""
        return self.peaks.max(0)

    cdef void find_rows(
        self, int32_t* rows, Py_ssize_t factor, const State* block, Py_ssize_t count
    ) noexcept nogil:
        """The row of a table that each lane's parents select."""
        cdef Py_ssize_t k, lane
        cdef const State* parent
        cdef int32_t stride
        cdef State short_stride
        memset(rows, 0, count * sizeof(int32_t))
        for k in range(self.factors.starts[factor] + 1, self.factors.starts[factor + 1]):
            parent = block + self.factors.variables[k] * self.span
            stride = <int32_t>self.factors.strides[k]
            short_stride = <State>stride
            # Every instruction set multiplies 16-bit numbers in bulk.
            if stride < 32768:
                for lane in range(count):
                    rows[lane] += parent[lane] * short_stride
            else:
                for lane in range(count):
                    rows[lane] += parent[lane] * stride

    cdef int task(self, Py_ssize_t index, int worker) except -1 nogil:
        cdef double[BLOCK] uniforms
        cdef int32_t[BLOCK] rows
        cdef State[BLOCK] proposed
        cdef Py_ssize_t step, lane, factor, variable, n_rows, table, span = self.span
        cdef Py_ssize_t count = min(span, self.size - index * span)
        cdef State* block = self.blocks + worker * self.factors.n_variables * span
        cdef double* log_weights = NULL
        cdef double term, peak
        cdef State observed
        cdef Stream stream
        open_stream(&stream, self.key, DIRECT, 0, index)
        if self.log_weights != NULL:
            log_weights = self.log_weights + index * span
            memset(log_weights, 0, 8 * count)
        for step in range(self.n_steps):
            factor = self.order[step]
            variable = self.factors.variables[self.factors.starts[factor]]
            n_rows = self.factors.strides[self.factors.starts[factor]]
            table, observed = self.factors.first_entries[factor], self.evidence[variable]
            self.find_rows(rows, factor, block, count)
            if observed >= 0 and self.log_values != NULL:
                peak = self.peak[worker * self.n_steps + step]
                for lane in range(count):
                    term = self.log_values[table + observed * n_rows + rows[lane]]
                    log_weights[lane] += term
                    peak = max(term, peak)
                self.peak[worker * self.n_steps + step] = peak
                continue
            fill_uniform(&stream, uniforms, padded(count))
            draw_states(
                block + variable * span if observed < 0 else proposed, self.cumulative + table,
                n_rows, rows, uniforms, count, self.factors.n_states[variable],
            )
            for lane in range(0 if observed < 0 else count):
                log_weights[lane] = log_weights[lane] if proposed[lane] == observed else -INFINITY
        for step in range(self.n_kept):
            memcpy(
                self.out + step * self.size + index * span, block + self.kept[step] * span,
                count * sizeof(State),
            )
        return 0
