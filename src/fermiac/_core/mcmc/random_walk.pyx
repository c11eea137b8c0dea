"""Random-walk Metropolis.

It first finds a scale for each entry, by moving one at a time. From then on the metric gives the
proposal's shape, and its size follows the acceptance rate (Robbins and Monro).
"""

from libc.math cimport INFINITY, exp, sqrt

from fermiac._core.mcmc.density cimport Spot
from fermiac._core.mcmc.walker cimport Walker


cdef struct Tuning:
    double scale, n_updates


cdef class RandomWalk(Walker):
    """The metric must be diagonal for the first `n_single` steps."""

    cdef Tuning* tuning
    cdef Py_ssize_t n_single
    cdef bint is_noisy

    def __init__(self, Py_ssize_t n_single, bint is_noisy, *walker):
        super().__init__(*walker)
        self.is_noisy = is_noisy
        self.tuning, self.n_single = <Tuning*>self.chain.keep("tuning", 2), n_single
        self.restart(True)

    def report(self):
        return {**Walker.report(self), "cov": self.tuning.scale**2 * self.metric.covariance()}

    cdef void restart(self, bint rescaled) noexcept nogil:
        self.tuning[0] = Tuning(2.38 / sqrt(self.size) if rescaled else self.tuning.scale, 0)

    cdef inline double gain_at_trial(self, Spot* spot) noexcept nogil:
        """An estimated density may be zero even where the chain is."""
        cdef double level = self.evaluate(spot)
        return level - self.level() if level > -INFINITY else level

    cdef double ceiling(self) noexcept nogil:
        """The chance that a step of zero is accepted, which an estimate's noise keeps below one."""
        cdef Spot spot
        cdef Py_ssize_t i
        if not self.is_noisy:
            return 1
        for i in range(self.size):
            self.trial[i] = self.position[i]
        return exp(min(self.gain_at_trial(&spot), 0.0))

    cdef inline double consider(self) noexcept nogil:
        """Accept or reject the trial, and return the logarithm of the ratio."""
        cdef Spot spot
        cdef double gain = self.gain_at_trial(&spot)
        cdef bint accepted = self.chain.log_uniform() < gain
        if accepted:
            self.go(self.trial, &spot)
        self.count(accepted)
        return gain

    cdef void move(self) noexcept nogil:
        cdef double* trial = self.trial
        cdef double gain, scale = self.tuning.scale
        cdef Py_ssize_t i
        if self.status.age < self.n_single:
            self.move_one(self.status.age % self.size)
            return
        cdef double ceiling = self.ceiling() if self.is_adapting() else 1
        self.metric.spread(self.chain.normals(self.size), trial)
        for i in range(self.size):
            trial[i] = self.position[i] + scale * trial[i]
        gain = self.consider()
        if self.is_adapting():
            # The best rate falls from 0.44 in one dimension to 0.234 in many.
            self.tuning.n_updates += 1
            gain = exp(min(gain, 0.0)) - ceiling * (0.234 + 0.206 / self.size)
            self.tuning.scale *= exp(2 * gain / sqrt(self.tuning.n_updates + 9))

    cdef void move_one(self, Py_ssize_t index) noexcept nogil:
        cdef double* axis = self.metric.axes + index * (self.size + 1 if self.metric.dense else 1)
        cdef double pace = 2.5 - 2.0 * self.status.age / self.n_single
        cdef double target = 0.33 * self.ceiling()
        cdef Py_ssize_t i
        for i in range(self.size):
            self.trial[i] = self.position[i]
        self.trial[index] += 3.5 * axis[0] * self.chain.normals(1)[0]
        # A low target lets the steps grow even on a slope, where half of them are accepted.
        axis[0] *= exp(pace * (exp(min(self.consider(), 0.0)) - target))
