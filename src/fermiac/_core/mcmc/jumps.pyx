"""Reversible jump (Green, 1995): a step within the present model, then a try at leaving it."""

from libc.math cimport INFINITY, isnan, log

from fermiac._core.mcmc.chain cimport BAD_VALUE, Kernel
from fermiac._core.mcmc.formula cimport Formula
from fermiac._core.mcmc.walker cimport Walker


cdef class Jumps(Kernel):
    """Model m has the exits from `firsts[m]` up to `firsts[m + 1]`, and tries one at random.

    An exit's formula maps the state to a log-ratio, which lacks only the models' densities, and a
    state of the model in `targets`. Each model's walker first adapts by itself, for `pilot` steps.
    A state is a model's number and then its entries; the start has those of every model in turn.
    """

    cdef void** walkers
    cdef void** exits
    cdef const Py_ssize_t* firsts
    cdef const Py_ssize_t* targets
    cdef Py_ssize_t n_models, pilot, burn_in
    cdef double* model
    # For each exit, how often it was taken and tried.
    cdef double* tallies

    def __init__(self, walkers, exits, firsts, targets, Py_ssize_t pilot, Py_ssize_t burn_in):
        self.chain, self.n_models = walkers[0].chain, len(walkers)
        self.n_rows, self.n_statistics = 1 + max([each.n_rows for each in walkers]), 1
        self.pilot, self.burn_in = pilot, burn_in
        self.walkers = <void**>self.chain.arena.allocate(self.n_models + len(exits), sizeof(void*))
        self.exits = self.walkers + self.n_models
        for k, each in enumerate([*walkers, *exits]):
            self.walkers[k] = self.chain.arena.keep(each)
        self.firsts = self.chain.arena.borrow_integers(firsts)
        self.targets = self.chain.arena.borrow_integers(targets)
        self.model = self.chain.keep("model", 1)
        self.tallies = self.chain.keep("exits", 2 * len(exits))

    def report(self):
        cdef Py_ssize_t k, n_exits = self.firsts[self.n_models]
        return {
            "tallies": [(self.tallies[2 * k], self.tallies[2 * k + 1]) for k in range(n_exits)],
            "n_divergent": [
                (<Walker>self.walkers[k]).status.n_divergent for k in range(self.n_models)
            ],
        }

    cdef void place(self, const double* state) noexcept nogil:
        cdef Py_ssize_t k
        self.model[0], state = state[0], state + 1
        for k in range(self.n_models):
            (<Walker>self.walkers[k]).place(state)
            state += (<Walker>self.walkers[k]).n_rows

    cdef double gain(self, Walker source, Formula exit, Walker target) noexcept nogil:
        """Put the target's walker, whose place means nothing while it is idle, at a proposal."""
        cdef Py_ssize_t i
        source.density.constrain(source.position, exit.input(self.chain))
        cdef const double* out = exit.run(self.chain)
        for i in range(target.size):
            if isnan(out[1 + i]):
                exit.blame(self.chain, BAD_VALUE)
        if not target.density.contains(out + 1):
            return -INFINITY
        target.place(out + 1)
        if target.status.spot.value == -INFINITY:
            return -INFINITY
        if not out[0] < INFINITY:
            exit.blame(self.chain, BAD_VALUE)
        return out[0] + target.status.spot.value - source.status.spot.value

    cdef void step(self) noexcept nogil:
        cdef Py_ssize_t k, model = <Py_ssize_t>self.model[0]
        if self.chain.dice.iteration < self.pilot:
            for k in range(self.n_models):
                (<Walker>self.walkers[k]).step()
            self.chain.pulse()
            return
        for k in range(self.n_models if self.chain.dice.iteration == self.burn_in else 0):
            (<Walker>self.walkers[k]).status.n_divergent = 0
        (<Walker>self.walkers[model]).step()
        cdef Py_ssize_t n_exits = self.firsts[model + 1] - self.firsts[model]
        cdef Py_ssize_t exit = self.firsts[model] + self.chain.below(n_exits)
        cdef Py_ssize_t target = self.targets[exit]
        cdef double gain = self.gain(
            <Walker>self.walkers[model], <Formula>self.exits[exit], <Walker>self.walkers[target]
        ) + log(n_exits / <double>(self.firsts[target + 1] - self.firsts[target]))
        cdef bint accepted = self.chain.log_uniform() < gain
        self.model[0] = target if accepted else model
        if self.chain.dice.iteration >= self.burn_in:
            self.tallies[2 * exit] += accepted
            self.tallies[2 * exit + 1] += 1

    cdef void record(self, double* state, double* statistics) noexcept nogil:
        cdef double[8] own
        cdef Py_ssize_t i
        for i in range(self.n_rows):
            state[i] = 0 if i else self.model[0]
        (<Walker>self.walkers[<Py_ssize_t>self.model[0]]).record(state + 1, own)
        statistics[0] = own[0]
