"""Gibbs sampling: each block of the state in turn, by an exact draw or by a walker's step."""

from libc.math cimport INFINITY, NAN, fabs
from libc.string cimport memcpy

from fermiac._core.mcmc.chain cimport BAD_VALUE, IMPOSSIBLE, OUT_OF_BOUNDS, Chain, Kernel
from fermiac._core.mcmc.formula cimport Formula
from fermiac._core.mcmc.walker cimport Walker


cdef class Block:
    def report(self):
        return {"acceptance_rate": 1.0, "n_divergent": 0}

    cdef void update(self, double* state) noexcept nogil:
        pass


cdef class DrawnBlock(Block):
    """A formula of the state gives the new values of some rows, from `low` to `high`."""

    cdef Chain chain
    cdef Formula formula
    cdef Py_ssize_t size
    cdef const Py_ssize_t* rows
    cdef const double* low
    cdef const double* high

    def __init__(self, Chain chain, Formula formula, rows, low, high):
        self.chain, self.formula, self.size = chain, formula, len(rows)
        self.rows = chain.arena.borrow_integers(rows)
        self.low, self.high = chain.arena.borrow_doubles(low), chain.arena.borrow_doubles(high)

    cdef void update(self, double* state) noexcept nogil:
        cdef Py_ssize_t i
        memcpy(self.formula.input(self.chain), state, self.formula.n_in * sizeof(double))
        cdef const double* values = self.formula.run(self.chain)
        for i in range(self.size):
            state[self.rows[i]] = values[i]
            if not fabs(values[i]) < INFINITY:
                self.formula.blame(self.chain, BAD_VALUE)
            elif not self.low[i] <= values[i] <= self.high[i]:
                self.formula.blame(self.chain, OUT_OF_BOUNDS)


cdef class WalkedBlock(Block):
    cdef Walker walker

    def __init__(self, Walker walker):
        self.walker = walker

    def report(self):
        return self.walker.report()

    cdef void update(self, double* state) noexcept nogil:
        cdef double accepted = self.walker.status.accepted
        self.walker.place(state)
        if self.walker.level() == -INFINITY:
            self.walker.density.formula.blame(self.walker.chain, IMPOSSIBLE)
        self.walker.step()
        # A trip through the transform and back may change the last bit.
        if self.walker.status.accepted > accepted or not self.walker.status.tried:
            self.walker.density.constrain(self.walker.position, state)


cdef class Gibbs(Kernel):
    """It records the rows in `kept`, and the `joint` log-density unless that is None."""

    cdef void** blocks
    cdef Py_ssize_t n_blocks, size
    cdef bint shuffled
    cdef Py_ssize_t* order
    cdef const Py_ssize_t* kept
    cdef double* state
    cdef Formula joint

    def __init__(self, Chain chain, blocks, Py_ssize_t size, bint shuffled, kept, Formula joint):
        self.chain, self.size, self.shuffled, self.joint = chain, size, shuffled, joint
        self.n_blocks, self.n_rows, self.n_statistics = len(blocks), len(kept), 1
        self.blocks = <void**>chain.arena.allocate(self.n_blocks, sizeof(void*))
        for k, block in enumerate(blocks):
            self.blocks[k] = chain.arena.keep(<Block?>block)
        self.order = chain.arena.integers(self.n_blocks)
        self.kept = chain.arena.borrow_integers(kept)
        self.state = chain.keep("state", size)

    def report(self):
        reports = [(<Block>self.blocks[k]).report() for k in range(self.n_blocks)]
        return {
            name: [report[name] for report in reports]
            for name in ("acceptance_rate", "n_divergent")
        }

    cdef void place(self, const double* state) noexcept nogil:
        memcpy(self.state, state, self.size * sizeof(double))

    cdef void step(self) noexcept nogil:
        cdef Py_ssize_t k, other
        for k in range(self.n_blocks):
            other = self.chain.below(k + 1) if self.shuffled else k
            self.order[k] = self.order[other]
            self.order[other] = k
        for k in range(self.n_blocks):
            (<Block>self.blocks[self.order[k]]).update(self.state)

    cdef void record(self, double* state, double* statistics) noexcept nogil:
        cdef Py_ssize_t i
        for i in range(self.n_rows):
            state[i] = self.state[self.kept[i]]
        statistics[0] = NAN
        if self.joint is not None:
            memcpy(self.joint.input(self.chain), self.state, self.size * sizeof(double))
            statistics[0] = self.joint.run(self.chain)[0]
            if not fabs(statistics[0]) < INFINITY:
                self.joint.blame(self.chain, IMPOSSIBLE if statistics[0] < 0 else BAD_VALUE)
