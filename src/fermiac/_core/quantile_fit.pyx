"""Cut a density's range into pieces on which a quintic gives its quantile function.

One evaluation at sixteen Chebyshev-Lobatto nodes serves a candidate piece three times. It
gives the mass below each node (Clenshaw-Curtis), whose error the last Chebyshev coefficients
bound. Every third node defines the quintic, and the other ten test it. A candidate that fails
is halved. The nodes include both ends, so no jump can hide between two pieces.
"""

import numpy as np

from libc.math cimport INFINITY, exp, fabs, log, nextafter
from libc.string cimport memcpy

from fermiac._core.kernels.interface cimport Stream
from fermiac._core.machine cimport Machine
from fermiac._core.memory cimport data_of
from fermiac._core.pool cimport Team
from fermiac._core.streams cimport DIRECT, Key, open_stream


cdef enum:
    N_NODES = 16
    LAST = 15
    # Halving cannot go on for longer than the exponents and digits of doubles allow.
    MAX_DEPTH = 2200
    # Below this many doubles, a piece is too narrow for its nodes to be told apart.
    NARROW = 192

cdef double[N_NODES] NODES
cdef double[N_NODES][N_NODES] INTEGRALS
cdef double[3][N_NODES] LAST_COEFFICIENTS


cdef int tabulate_rules() except -1:
    angles = np.pi * np.arange(LAST, -1, -1) / LAST
    nodes = 0.5 + 0.5 * np.cos(angles)
    cosines = np.cos(np.outer(angles, np.arange(N_NODES + 1)))
    ends = np.r_[0.5, np.ones(LAST - 1), 0.5]
    to_series = cosines[:, :N_NODES].T * np.outer(ends, ends) * (2.0 / LAST)
    # The integral of T(k) is T(k + 1) / (2 k + 2) - T(k - 1) / (2 k - 2).
    integrals = cosines[:, 1:] / np.r_[1, 2 * np.arange(2, N_NODES + 1)]
    integrals[:, 2:] -= cosines[:, 1:LAST] / (2 * np.arange(1, LAST))
    weights = 0.5 * (integrals - integrals[0]) @ to_series
    last = np.ascontiguousarray(to_series[N_NODES - 3:])
    memcpy(NODES, data_of(nodes, "f"), sizeof(NODES))
    memcpy(INTEGRALS, data_of(weights, "f"), sizeof(INTEGRALS))
    memcpy(LAST_COEFFICIENTS, data_of(last, "f"), sizeof(LAST_COEFFICIENTS))
    return 0


tabulate_rules()


cdef struct Piece:
    double mass
    double error
    double coefficients[6]


cdef inline double dot(const double* a, const double* b) noexcept nogil:
    cdef double total = 0
    cdef int i
    for i in range(N_NODES):
        total += a[i] * b[i]
    return total


cdef void move_to_nodes(double* heights, const double* places) noexcept nogil:
    """Interpolate heights from where rounding put the nodes to where they should be."""
    cdef double[N_NODES] weights, moved
    cdef double term, above, below
    cdef int i, k
    for i in range(N_NODES):
        weights[i] = 1
        for k in range(N_NODES):
            weights[i] *= 1 if k == i else places[i] - places[k]
    for i in range(N_NODES):
        moved[i], above, below = heights[i], 0, 0
        if places[i] != NODES[i]:
            for k in range(N_NODES):
                term = 1 / (weights[k] * (NODES[i] - places[k]))
                above += term * heights[k]
                below += term
            moved[i] = above / below
    memcpy(heights, moved, sizeof(moved))


cdef double fit_quintic(double* c, const double* levels) noexcept nogil:
    """Fit NODES as a polynomial of `levels`. Return the largest miss; inf if it might fall."""
    cdef double[6] newton, bernstein
    cdef double value, miss = 0, ways = 1
    cdef int i, k
    for i in range(6):
        newton[i], c[i] = NODES[3 * i], 0
    for k in range(1, 6):
        for i in range(5, k - 1, -1):
            newton[i] = (newton[i] - newton[i - 1]) / (levels[3 * i] - levels[3 * (i - k)])
    for k in range(5, -1, -1):
        for i in range(5, 0, -1):
            c[i] = c[i - 1] - levels[3 * k] * c[i]
        c[0] = newton[k] - levels[3 * k] * c[0]
    # A polynomial rises on [0, 1] if its coefficients in Bernstein's basis do.
    for i in range(6):
        bernstein[i] = c[i] / ways
        ways *= (5.0 - i) / (i + 1)
    for k in range(1, 6):
        for i in range(5, k - 1, -1):
            bernstein[i] += bernstein[i - 1]
    for i in range(5):
        if not bernstein[i] < bernstein[i + 1]:
            return INFINITY
    for i in range(1, LAST):
        value = 0
        for k in range(5, -1, -1):
            value = value * levels[i] + c[k]
        miss = max(miss, fabs(value - NODES[i]))
    return miss


cdef bint fit_piece(
    Piece* piece, const double* points, double* heights, double fit_error, double mass_error
) noexcept nogil:
    """Whether one piece will do. The heights are densities times the piece's width."""
    cdef double[N_NODES] places, levels
    cdef double start = points[0], width = points[LAST] - start
    cdef double edge = max(fabs(start), fabs(points[LAST])), spacing = edge - nextafter(edge, 0)
    cdef double highest = heights[0], lowest = heights[0], drift = 0, miss
    cdef int i
    for i in range(N_NODES):
        highest, lowest = max(highest, heights[i]), min(lowest, heights[i])
        places[i] = (points[i] - start) / width
        drift = max(drift, fabs(places[i] - NODES[i]))
    piece.coefficients = [start, width, 0, 0, 0, 0]
    if width < NARROW * spacing:
        piece.mass, piece.error = 0.5 * (heights[0] + heights[LAST]), 0.5 * (highest - lowest)
        return piece.error <= mass_error or nextafter(start, INFINITY) == points[LAST]

    if drift > 1e-13:
        move_to_nodes(heights, places)
    piece.mass, piece.error = max(0.0, dot(INTEGRALS[LAST], heights)), 0
    for i in range(3):
        piece.error += 0.5 * fabs(dot(LAST_COEFFICIENTS[i], heights))
    if not piece.error <= mass_error:
        return False
    if min(piece.mass, highest - lowest) <= fit_error:
        return True
    # Only while the density is fairly level do the nodes spread well enough to test a fit.
    if highest > 8 * lowest:
        return False
    for i in range(N_NODES):
        levels[i] = dot(INTEGRALS[i], heights) / piece.mass
    miss = fit_quintic(piece.coefficients, levels)
    for i in range(1, 6):
        piece.coefficients[i] *= width
    piece.coefficients[0] = start
    return miss * highest <= fit_error or miss * width <= 0.25 * spacing


def fit_pieces(
    Machine log_density, breaks, double log_unit, double fit_error, double mass_error,
    Py_ssize_t most, Team team,
):
    """Cover the range of some increasing points, with at most `most` pieces.

    Masses and errors are in units of exp(log_unit). Returns rows of (mass, its error, six
    coefficients), and None or the point that ended the work: either the log-density is NaN
    or +inf there, or the pieces ran out.
    """
    cdef double[N_NODES] points, heights
    cdef double[MAX_DEPTH] ends
    cdef const double* marks = <double*>data_of(breaks, "f")
    cdef Py_ssize_t mark, i, depth, count = 0
    cdef double offset, start = marks[0]
    cdef Stream idle
    result = np.empty((most, sizeof(Piece) // sizeof(double)))
    cdef Piece* pieces = <Piece*>data_of(result, "f")
    open_stream(&idle, Key(0, 0), DIRECT, 0, 0)
    for mark in range(1, len(breaks)):
        ends[0], depth = marks[mark], 0
        while depth >= 0:
            if count == most:
                return result, start
            for i in range(LAST):
                points[i] = start + (ends[depth] - start) * NODES[i]
            points[LAST] = ends[depth]
            log_density.evaluate(0, points, heights, N_NODES, N_NODES, &idle)
            offset = log(ends[depth] - start)
            for i in range(N_NODES):
                if not heights[i] < INFINITY:
                    return result[:count], points[i]
                heights[i] = exp((heights[i] - log_unit) + offset)
            if fit_piece(&pieces[count], points, heights, fit_error, mass_error):
                count += 1
                start = ends[depth]
                depth -= 1
            else:
                ends[depth + 1] = start + 0.5 * (ends[depth] - start)
                depth += 1
            team.poll()
    return result[:count], None
