# What the parts of a filter know about the step in progress.

from fermiac._core.streams cimport Key
from fermiac._core.weights cimport Weights


# What gave NaN or +inf, in the order in which a step meets them.
cdef enum Fault:
    NONE
    BAD_LOOKAHEAD
    BAD_STATE
    BAD_WEIGHT
    BAD_WALK
    BAD_DENSITY
    BAD_TERM


cdef struct Finding:
    Fault fault
    Py_ssize_t particle
    # The particle of the previous step that had a part in it.
    Py_ssize_t earlier


cdef struct Selection:
    # One resampling, or none if `picks` is NULL, and the normalised weights that it drew by.
    const Py_ssize_t* picks
    double* shares


cdef struct Passage:
    Py_ssize_t step, slot, count, stride, rows
    Key key
    const double* old_particles
    const double* old_log_weights
    double* new_particles
    double* new_log_weights
    # NULL if each particle descends from the one at its own index.
    Py_ssize_t* parents
    const Weights* weights
    const double* mean
    # One for each block.
    Finding* findings
    # The resampling that began the step, and the one before its Metropolis moves.
    Selection selections[2]


cdef inline Py_ssize_t parent_of(const Passage* passage, Py_ssize_t particle) noexcept nogil:
    return particle if passage.parents == NULL else passage.parents[particle]
