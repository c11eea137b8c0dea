"""The base of estimates that are kept up beside a filter, in batch and online alike."""

import numpy as np


cdef class Follower(Job):
    """All its memory of the past is in named arrays, so that it can be saved and resumed.

    Those in `by_step` have a row for each of the filter's slots. The integers in `carried` are
    indices of particles.
    """

    def __cinit__(self):
        self.arena, self.carried, self.by_step = Arena(), {}, {}

    cdef double* carry(self, str name, shape) except NULL:
        return self.arena.borrow_doubles(self.carried.setdefault(name, np.zeros(shape)))

    cdef Py_ssize_t* carry_indices(self, str name, shape) except NULL:
        return self.arena.borrow_integers(self.carried.setdefault(name, np.zeros(shape, np.intp)))

    cdef double* report(self, str name, shape) except NULL:
        return self.arena.borrow_doubles(self.by_step.setdefault(name, np.zeros(shape)))

    cdef bint is_native(self) noexcept nogil:
        return True

    cdef int follow(self, const Passage* passage) except -1 nogil:
        """Take in a finished step; return whether that succeeded.

        A follower that can fail or raise must come first, and be able to take the step again.
        """
        return True
