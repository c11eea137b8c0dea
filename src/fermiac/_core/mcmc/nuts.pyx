"""The No-U-Turn sampler (Hoffman and Gelman, 2014), with multinomial draws (Betancourt, 2017).

A trajectory doubles until its summed momentum opposes that at either end. Each half is also tested
with one point of the other, which catches a turn that falls exactly between them.
"""

from libc.math cimport exp
from libc.string cimport memcpy

from fermiac._core.mcmc.hamiltonian cimport Hamiltonian, Phase


cdef struct Tree:
    # The sum of its momenta, the first of them, and the one just before it.
    double* total
    double* first
    double* before
    Phase* choice
    double energy, weight


cdef struct Journey:
    double step, start, acceptance, n_leaps


cdef class NoUTurn(Hamiltonian):
    cdef int max_depth
    cdef Tree* trees
    cdef Phase* there

    def __init__(self, int max_depth, *hamiltonian):
        super().__init__(*hamiltonian)
        self.max_depth, self.there = max_depth, self.make_phases(1)
        self.trees = <Tree*>self.chain.arena.allocate(max_depth + 2, sizeof(Tree))
        cdef Phase* phases = self.make_phases(2 * max_depth + 4)
        cdef Phase* spare
        cdef int k
        for k in range(max_depth + 2):
            spare = &phases[2 * k + 1]
            self.trees[k] = Tree(spare.position, spare.force, spare.momentum, &phases[2 * k], 0, 0)

    cdef bint join(self, Tree* old, Tree* new, const double* last, double rival) noexcept nogil:
        """Append a tree, taking its choice with chance weight / `rival`; false on a U-turn."""
        cdef double[6] products = [0, 0, 0, 0, 0, 0]
        cdef double whole, early, late
        cdef Py_ssize_t i
        if self.chain.uniform() * rival < new.weight:
            old.choice, new.choice, old.energy = new.choice, old.choice, new.energy
        old.weight += new.weight
        for i in range(self.size):
            whole = old.total[i] + new.total[i]
            early, late = old.total[i] + new.first[i], new.before[i] + new.total[i]
            old.total[i] = whole
            products[0] += whole * old.first[i]
            products[1] += whole * last[i]
            products[2] += early * old.first[i]
            products[3] += early * new.first[i]
            products[4] += late * new.before[i]
            products[5] += late * last[i]
        return min(products[0], products[1], products[2], products[3], products[4], products[5]) > 0

    cdef void plant(
        self, Tree* tree, const Phase* phase, double energy, double start
    ) noexcept nogil:
        memcpy(tree.total, phase.momentum, self.size * sizeof(double))
        memcpy(tree.first, phase.momentum, self.size * sizeof(double))
        self.copy(tree.choice, phase, False)
        # The cap binds only far from the target's mass, and keeps every sum finite.
        tree.energy, tree.weight = energy, exp(min(start - energy, 600.0))

    cdef bint grow(self, Tree* tree, int depth, Phase* edge, Journey* journey) noexcept nogil:
        """Take 2^depth steps from an edge, and return whether they neither turn nor diverge."""
        cdef Tree* other = &self.trees[depth - 1 if depth else 0]
        cdef double energy
        if depth == 0:
            energy = self.leap(edge, journey.step)
            self.plant(tree, edge, energy, journey.start)
            journey.acceptance += min(tree.weight, 1.0)
            journey.n_leaps += 1
            return not self.diverges(energy - journey.start)
        if not self.grow(tree, depth - 1, edge, journey):
            return False
        memcpy(other.before, edge.momentum, self.size * sizeof(double))
        if not self.grow(other, depth - 1, edge, journey):
            return False
        return self.join(tree, other, edge.momentum, tree.weight + other.weight)

    cdef double travel(self) noexcept nogil:
        cdef Tree* whole = &self.trees[self.max_depth]
        cdef Tree* new = whole + 1
        cdef Journey journey = Journey(0, self.pace.energy, 0, 0)
        cdef Phase* edge
        cdef Phase* far
        cdef int depth
        self.copy(self.there, self.here, True)
        self.plant(whole, self.here, journey.start, journey.start)
        for depth in range(self.max_depth):
            edge, far, journey.step = self.here, self.there, self.pace.step_size
            if self.chain.uniform() < 0.5:
                edge, far, journey.step = far, edge, -journey.step
            memcpy(whole.first, far.momentum, self.size * sizeof(double))
            memcpy(new.before, edge.momentum, self.size * sizeof(double))
            # Weighing the new half against the old alone favours distant points.
            if not (
                self.grow(new, depth, edge, &journey)
                and self.join(whole, new, edge.momentum, whole.weight)
            ):
                break
        else:
            self.pace.n_saturated += self.is_counting()
        self.settle(whole.choice, whole.energy)
        return journey.acceptance / journey.n_leaps
