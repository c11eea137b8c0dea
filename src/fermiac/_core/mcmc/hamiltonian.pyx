"""Hamiltonian dynamics, the adaptation of their step, and HMC with a fixed number of steps.

With the inverse mass L L^T, the momentum p is kept as L^T p, which is a standard normal. The step
follows Nesterov's dual averaging, as in Hoffman and Gelman (2014).
"""

from libc.math cimport INFINITY, exp, fabs, log, pow, sqrt
from libc.string cimport memcpy

from fermiac._core.mcmc.chain cimport BAD_GRADIENT
from fermiac._core.mcmc.density cimport level_of

cdef double DIVERGENCE = 1000


cdef class Hamiltonian(Walker):
    """A `step_size` of zero is searched for. A subclass defines `travel`."""

    def __init__(self, double step_size, double target, *walker):
        super().__init__(*walker)
        self.n_statistics, self.target = 5, target
        self.pace = <Pace*>self.chain.keep("pace", sizeof(Pace) // 8)
        self.pace.step_size, self.pace.n_updates = step_size or 1, -1 if not step_size else 0
        self.pace.centre = log(10 * self.pace.step_size)
        self.force = self.chain.keep("force", self.size)
        self.here = self.make_phases(1)

    def report(self):
        learnt = {"step_size": self.pace.step_size, "inverse_mass": self.metric.covariance()}
        return {**Walker.report(self), **learnt}

    cdef Phase* make_phases(self, Py_ssize_t count) except NULL:
        cdef Phase* phases = <Phase*>self.chain.arena.allocate(count, sizeof(Phase))
        cdef double* memory = self.chain.arena.doubles(3 * count * self.size)
        cdef Py_ssize_t k
        for k in range(count):
            phases[k].position = memory + 3 * k * self.size
            phases[k].force = phases[k].position + self.size
            phases[k].momentum = phases[k].force + self.size
        return phases

    cdef void copy(self, Phase* target, const Phase* source, bint momentum) noexcept nogil:
        memcpy(target.position, source.position, (2 + momentum) * self.size * sizeof(double))
        target.spot = source.spot

    cdef double energy(self, const Phase* phase) noexcept nogil:
        cdef double squares = 0
        cdef Py_ssize_t i
        for i in range(self.size):
            squares += phase.momentum[i] * phase.momentum[i]
        return 0.5 * squares - level_of(&phase.spot, self.status.beta)

    cdef double leap(self, Phase* phase, double step) noexcept nogil:
        """Take one leapfrog step, and return the energy, which is never NaN."""
        cdef double* momentum = phase.momentum
        cdef double* work = self.trial
        cdef Py_ssize_t i, size = self.size
        for i in range(size):
            momentum[i] += 0.5 * step * phase.force[i]
        self.metric.spread(momentum, work)
        for i in range(size):
            phase.position[i] += step * work[i]
        if not self.density.at(phase.position, self.status.beta, &phase.spot, work) < INFINITY:
            # While the step is being tuned, it often overshoots by far.
            if not (self.is_adapting() or self.is_hot or self.pace.n_updates < 0):
                self.judge(phase.position)
            return INFINITY
        self.metric.project(work, phase.force)
        for i in range(size):
            momentum[i] += 0.5 * step * phase.force[i]
        self.pace.n_steps += self.is_counting()
        cdef double energy = self.energy(phase)
        return energy if energy < INFINITY else INFINITY

    cdef bint diverges(self, double error) noexcept nogil:
        if error > DIVERGENCE and self.is_counting():
            self.pace.n_divergent += 1
            self.status.n_divergent += 1
        return error > DIVERGENCE

    cdef void settle(self, const Phase* phase, double energy) noexcept nogil:
        self.go(phase.position, &phase.spot)
        memcpy(self.force, phase.force, self.size * sizeof(double))
        self.pace.energy = energy

    cdef void moved(self) noexcept nogil:
        self.pace.is_stale = True

    cdef void restart(self, bint rescaled) noexcept nogil:
        self.pace.is_stale, self.pace.n_updates = True, -1

    cdef void launch(self) noexcept nogil:
        """Put the position in `here`, with a new momentum."""
        cdef Py_ssize_t i, bytes = self.size * sizeof(double)
        if self.pace.is_stale:
            self.density.at(self.position, self.status.beta, &self.status.spot, self.trial)
            for i in range(0 if self.is_hot else self.size):
                if not fabs(self.trial[i]) < INFINITY:
                    self.density.formula.blame(self.chain, BAD_GRADIENT)
            self.metric.project(self.trial, self.force)
            self.pace.is_stale = False
        memcpy(self.here.position, self.position, bytes)
        memcpy(self.here.force, self.force, bytes)
        memcpy(self.here.momentum, self.chain.normals(self.size), bytes)
        self.here.spot = self.status.spot
        self.pace.energy = self.energy(self.here)

    cdef void find_step(self) noexcept nogil:
        """Double or halve the step until one leap's acceptance crosses a half."""
        cdef Pace* pace = self.pace
        cdef bint small, was_small = False
        cdef int attempt
        for attempt in range(300):
            self.launch()
            small = self.leap(self.here, pace.step_size) - pace.energy < 0.7
            if attempt and small != was_small:
                break
            pace.step_size, was_small = pace.step_size * (2 if small else 0.5), small
        pace.step_size *= 0.5 if was_small else 1
        pace.centre, pace.shortfall, pace.n_updates = log(10 * pace.step_size), 0, 0

    cdef void tune(self, double acceptance) noexcept nogil:
        cdef Pace* pace = self.pace
        pace.n_updates += 1
        pace.shortfall += (self.target - acceptance - pace.shortfall) / (pace.n_updates + 10)
        cdef double log_step = pace.centre - 20 * sqrt(pace.n_updates) * pace.shortfall
        pace.log_average += pow(pace.n_updates, -0.75) * (log_step - pace.log_average)
        pace.step_size = exp(pace.log_average if self.status.age + 1 == self.horizon else log_step)

    cdef double travel(self) noexcept nogil:
        """Follow a trajectory from `here`, perhaps settle on it, and return the acceptance."""
        return 0

    cdef void move(self) noexcept nogil:
        if self.pace.n_updates < 0:
            self.find_step()
        self.launch()
        cdef double acceptance = self.travel()
        self.count(acceptance)
        if self.is_adapting():
            self.tune(acceptance)

    cdef void record(self, double* state, double* statistics) noexcept nogil:
        cdef Pace* pace = self.pace
        Walker.record(self, state, statistics)
        statistics[1], statistics[2] = pace.n_divergent, pace.n_steps
        statistics[3], statistics[4] = pace.n_saturated, pace.energy
        pace.n_divergent = pace.n_steps = pace.n_saturated = 0


cdef class FixedLength(Hamiltonian):
    """The step varies by up to a share `jitter` between trajectories, so that none resonates."""

    cdef Py_ssize_t n_steps
    cdef double jitter

    def __init__(self, Py_ssize_t n_steps, double jitter, *hamiltonian):
        super().__init__(*hamiltonian)
        self.n_steps, self.jitter = n_steps, jitter

    cdef double travel(self) noexcept nogil:
        cdef double step = self.pace.step_size * (1 + self.jitter * (2 * self.chain.uniform() - 1))
        cdef double error = 0, start = self.pace.energy
        for _ in range(self.n_steps):
            error = self.leap(self.here, step) - start
            if self.diverges(error):
                return 0
        if self.chain.log_uniform() < -error:
            self.settle(self.here, start + error)
        return exp(min(-error, 0.0))
