"""The base of the kernels that move one point under one density. A subclass defines `move`."""

from libc.math cimport INFINITY, NAN, fabs
from libc.string cimport memcpy

from fermiac._core.mcmc.chain cimport BAD_VALUE, RUNAWAY
from fermiac._core.mcmc.metric cimport NOTHING, REPLACED, Lesson

# A density that has fallen by this much, in logarithms, is as good as zero.
cdef double NEGLIGIBLE = 100
cdef double FAR = 1e100


cdef class Walker(Kernel):
    """It adapts for `horizon` steps, and counts after `burn_in`. The `metric` may be None."""

    def __init__(self, Density density, Metric metric, Py_ssize_t horizon, Py_ssize_t burn_in):
        self.chain, self.density, self.metric = density.chain, density, metric
        self.size, self.horizon, self.burn_in = density.size, horizon, burn_in
        self.n_rows, self.n_statistics = density.formula.n_in, 1 + 2 * density.has_seed
        self.status = <Status*>self.chain.keep("status", sizeof(Status) // 8)
        self.status.beta = 1
        self.position = self.chain.keep("position", self.size)
        self.trial = self.chain.arena.doubles(self.size)
        self.probe = self.chain.arena.doubles(self.size)

    def report(self):
        tried = self.status.tried
        rate = self.status.accepted / tried if tried else NAN
        return {"acceptance_rate": rate, "n_divergent": self.status.n_divergent}

    cdef void place(self, const double* state) noexcept nogil:
        memcpy(self.density.formula.input(self.chain), state, self.n_rows * sizeof(double))
        self.density.unconstrain(state, self.position)
        if not self.density.at(self.position, 1, &self.status.spot, NULL) < INFINITY:
            self.density.formula.blame(self.chain, BAD_VALUE)
        self.moved()

    cdef void moved(self) noexcept nogil:
        """Something else has changed the position, the temperature or the rest of the state."""

    cdef void move(self) noexcept nogil:
        pass

    cdef void restart(self, bint rescaled) noexcept nogil:
        """The metric has changed."""

    cdef void step(self) noexcept nogil:
        self.move()
        self.status.age += 1
        if self.status.age > self.horizon or self.metric is None:
            return
        if not self.is_hot and self.has_run_away():
            self.density.formula.blame(self.chain, RUNAWAY)
        cdef Lesson lesson = self.metric.learn(
            self.position, self.status.spot.value, self.status.beta, self.status.age
        )
        if lesson != NOTHING:
            self.restart(lesson == REPLACED)

    cdef bint has_run_away(self) noexcept nogil:
        cdef double* state = self.density.formula.input(self.chain)
        cdef Py_ssize_t i
        self.density.constrain(self.position, state)
        for i in range(self.size):
            if not fabs(state[self.density.rows[i]]) < FAR:
                return True
        return False

    cdef void record(self, double* state, double* statistics) noexcept nogil:
        self.density.constrain(self.position, state)
        statistics[0] = self.status.spot.value + self.status.spot.prior
        if self.density.has_seed:
            statistics[1], statistics[2] = self.status.spot.value, self.status.spot.seed

    cdef void judge(self, const double* position) noexcept nogil:
        """Fail at a position whose level is NaN or +inf, unless the density dies out on the way.

        Far beyond that, overflow gives NaN in the best of formulas.
        """
        cdef double share, level, good = 0, bad = 1
        cdef Py_ssize_t i
        cdef Spot spot
        for i in range(self.size):
            if not fabs(position[i]) < INFINITY:
                return
        while self.metric is not None and bad - good > max(1e-6 * good, 1e-300):
            share = 0.5 * (good + bad)
            for i in range(self.size):
                self.probe[i] = self.position[i] + share * (position[i] - self.position[i])
            level = self.density.at(self.probe, self.status.beta, &spot, NULL)
            if level < self.level() - NEGLIGIBLE:
                return
            good, bad = (share, bad) if level < INFINITY else (good, share)
        self.density.constrain(position, self.density.formula.input(self.chain))
        self.density.formula.blame(self.chain, BAD_VALUE)

    cdef double evaluate(self, Spot* spot) noexcept nogil:
        """The level at `trial`, which is never NaN."""
        cdef double level = self.density.at(self.trial, self.status.beta, spot, NULL)
        if level < INFINITY:
            return level
        if not self.is_hot:
            self.judge(self.trial)
        return -INFINITY

    cdef void go(self, const double* position, const Spot* spot) noexcept nogil:
        cdef Py_ssize_t i
        for i in range(self.size):
            self.position[i] = position[i]
        self.status.spot = spot[0]
