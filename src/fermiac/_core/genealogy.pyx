"""Monte Carlo variances from one run, by treating families of particles as independent.

A family is the descendants of one founder. A mean's variance is the sum of the squares of the
families' parts in its error. For the log-likelihood a family's part is the weight that it has
gained, other than by the luck of resampling (Chan and Lai, 2013), which suits every scheme.

Families die out, so there are two sets, founded at different times, and the older one gives the
estimates. When the younger has thinned, it takes the older's place, and what the older had
counted beyond it is banked. That waits while the older sees clearly more variance in some mean,
which is the sign of a long memory.
"""

from libc.math cimport sqrt
from libc.string cimport memcpy, memset

from fermiac._core.follower cimport Follower
from fermiac._core.passage cimport Passage, Selection
from fermiac._core.weights cimport write_weights

cdef double CLEARLY_MORE = 1.5


cdef struct Families:
    Py_ssize_t* founders
    # Each family's weight when it was founded, and all that resampling has added since.
    double* baselines


cdef class Genealogy(Follower):
    cdef Py_ssize_t count, rows
    cdef Families older, younger
    cdef double* banked
    cdef double* fewest
    cdef double* likelihood_variances
    cdef double* mean_variances
    cdef double* n_families
    cdef double* weights
    cdef double* sums
    cdef double* recent
    cdef Py_ssize_t* spare

    def __init__(self, Py_ssize_t count, Py_ssize_t rows, Py_ssize_t capacity):
        self.count, self.rows, self.reads_shares = count, rows, True
        cdef Py_ssize_t* founders = self.carry_indices("founders", (2, count))
        cdef double* baselines = self.carry("baselines", (2, count))
        self.older = Families(founders, baselines)
        self.younger = Families(founders + count, baselines + count)
        self.banked, self.fewest = self.carry("banked", 1), self.carry("fewest_families", 1)
        self.likelihood_variances = self.report("likelihood_variance", capacity)
        self.mean_variances = self.report("mean_variance", (capacity, rows))
        self.n_families = self.report("n_families", capacity)
        self.weights, self.sums = self.arena.doubles(count), self.arena.doubles(count)
        self.recent, self.spare = self.arena.doubles(rows), self.arena.integers(count)

    cdef int follow(self, const Passage* passage) except -1 nogil:
        cdef double* variances = self.mean_variances + passage.slot * self.rows
        cdef double own, recent, unused
        cdef Py_ssize_t i
        cdef int k
        for i in range(0 if passage.step else self.count):
            self.older.founders[i] = self.younger.founders[i] = i
            self.older.baselines[i] = self.younger.baselines[i] = 1.0 / self.count
        for k in range(2):
            if passage.selections[k].picks != NULL:
                self.inherit(self.older, passage.selections[k])
                self.inherit(self.younger, passage.selections[k])
        write_weights(passage.weights, self.weights)
        own = self.estimate(self.older, passage, variances, self.n_families + passage.slot)
        self.likelihood_variances[passage.slot] = max(0.0, self.banked[0] + own)
        self.fewest[0] = min(self.n_families[passage.slot], self.fewest[0] or <double>self.count)
        if passage.parents == NULL or not self.has_thinned(self.younger):
            return True
        recent = self.estimate(self.younger, passage, self.recent, &unused)
        for i in range(self.rows):
            if variances[i] > CLEARLY_MORE * self.recent[i]:
                return True
        self.banked[0] += own - recent
        memcpy(self.older.founders, self.younger.founders, 8 * self.count)
        memcpy(self.older.baselines, self.younger.baselines, 8 * self.count)
        for i in range(self.count):
            self.younger.founders[i], self.younger.baselines[i] = i, self.weights[i]
        return True

    cdef void inherit(self, Families families, Selection selection) noexcept nogil:
        cdef Py_ssize_t i
        cdef double share = 1.0 / self.count
        for i in range(self.count):
            families.baselines[families.founders[i]] -= selection.shares[i]
            self.spare[i] = families.founders[selection.picks[i]]
        for i in range(self.count):
            families.baselines[self.spare[i]] += share
        memcpy(families.founders, self.spare, 8 * self.count)

    cdef bint has_thinned(self, Families families) noexcept nogil:
        """By head count, which an awkward observation does not upset as it does the weights."""
        cdef Py_ssize_t i
        cdef double count = self.count
        memset(self.sums, 0, 8 * self.count)
        for i in range(self.count):
            self.sums[families.founders[i]] += 1
        return count * count / self.sum_of_squares() < min(4 * sqrt(count), count / 4)

    cdef double sum_of_squares(self) noexcept nogil:
        cdef double total = 0
        cdef Py_ssize_t i
        for i in range(self.count):
            total += self.sums[i] * self.sums[i]
        return total

    cdef double estimate(
        self, Families families, const Passage* passage, double* variances, double* n_families
    ) noexcept nogil:
        """Return the log-likelihood's variance since the founding, and write the rest."""
        cdef Py_ssize_t i, row
        cdef const double* values
        cdef double mean, overlap, result
        memset(self.sums, 0, 8 * self.count)
        for i in range(self.count):
            self.sums[families.founders[i]] += self.weights[i]
        overlap = self.sum_of_squares()
        n_families[0] = 1 / overlap
        for i in range(self.count):
            self.sums[i] -= families.baselines[i]
        result = self.sum_of_squares()
        for row in range(self.rows):
            values, mean = passage.new_particles + row * passage.stride, passage.mean[row]
            memset(self.sums, 0, 8 * self.count)
            for i in range(self.count):
                if self.weights[i] > 0:
                    self.sums[families.founders[i]] += self.weights[i] * (values[i] - mean)
            # Bessel's correction, for so many families.
            variances[row] = self.sum_of_squares() / max(1 - overlap, 1e-12)
        return result
