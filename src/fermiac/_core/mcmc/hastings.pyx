"""Metropolis-Hastings with the user's proposal, on the user's scale."""

from libc.math cimport INFINITY, isnan
from libc.string cimport memcpy

from fermiac._core.mcmc.chain cimport BAD_VALUE
from fermiac._core.mcmc.density cimport Spot
from fermiac._core.mcmc.formula cimport Formula
from fermiac._core.mcmc.walker cimport Walker


cdef class Hastings(Walker):
    """`draw` maps a state to new values of the entries that move.

    `score` maps a state and such values to their log-density. It is None for a symmetric proposal.
    """

    cdef Formula draw, score
    cdef double* context

    def __init__(self, Formula draw, Formula score, *walker):
        super().__init__(*walker)
        self.draw, self.score = draw, score
        self.context = self.chain.keep("context", self.n_rows)

    cdef void place(self, const double* state) noexcept nogil:
        memcpy(self.context, state, self.n_rows * sizeof(double))
        Walker.place(self, state)

    cdef void load(self, Formula formula, const double* position) noexcept nogil:
        memcpy(formula.input(self.chain), self.context, self.n_rows * sizeof(double))
        self.density.constrain(position, formula.input(self.chain))

    cdef double log_proposal(self, const double* start, const double* end) noexcept nogil:
        self.load(self.score, start)
        memcpy(self.score.input(self.chain) + self.n_rows, end, self.size * sizeof(double))
        cdef double level = self.score.run(self.chain)[0]
        if not level < INFINITY or (level == -INFINITY and end == self.trial):
            self.score.blame(self.chain, BAD_VALUE)
        return level

    cdef bint propose(self) noexcept nogil:
        """Fill the trial, and return whether it is within the bounds."""
        cdef Py_ssize_t i
        self.load(self.draw, self.position)
        cdef const double* values = self.draw.run(self.chain)
        for i in range(self.size):
            self.trial[i] = values[i]
            if isnan(values[i]):
                self.draw.blame(self.chain, BAD_VALUE)
        return self.density.contains(self.trial)

    cdef void move(self) noexcept nogil:
        cdef Spot spot
        cdef double gain = self.evaluate(&spot) - self.level() if self.propose() else -INFINITY
        # Where the target has no density, the proposal need not be valid.
        if self.score is not None and gain > -INFINITY:
            gain += self.log_proposal(self.trial, self.position)
            gain -= self.log_proposal(self.position, self.trial)
        cdef bint accepted = self.chain.log_uniform() < gain
        if accepted:
            self.go(self.trial, &spot)
        self.count(accepted)
