"""The two passes of a Pareto fit that grow with the sample."""

import numpy as np

from fermiac._core.kernels.dispatch cimport apply_in_place, block_kernels, find_kernel
from fermiac._core.kernels.interface cimport BLOCK, PAD, Kernel, padded
from fermiac._core.memory cimport Arena, data_of
from fermiac._core.weights cimport sum_of


def positions_above(values, double threshold):
    """Where a contiguous vector exceeds a threshold."""
    cdef double[BLOCK] thresholds
    cdef const double* given = <double*>data_of(values, "f")
    cdef Py_ssize_t i, k, new, found = 0, count = len(values), whole = count - count % PAD
    # Only the pages that are written to are ever touched.
    result = np.empty(count, np.intp)
    cdef Py_ssize_t* positions = <Py_ssize_t*>data_of(result, "i")
    with nogil:
        for i in range(BLOCK):
            thresholds[i] = threshold
        for i from 0 <= i < whole by BLOCK:
            new = block_kernels().find_below(
                positions + found, thresholds, given + i, min(<Py_ssize_t>BLOCK, whole - i)
            )
            for k in range(found, found + new):
                positions[k] += i
            found += new
        for i in range(whole, count):
            positions[found] = i
            found += given[i] > threshold
    return result[:found]


def mean_log1p(ratios, excesses):
    """For each ratio, the mean of log(1 + ratio * excesses)."""
    cdef Arena arena = Arena()
    cdef Kernel log1p = find_kernel("log1p")
    cdef Py_ssize_t i, count = len(excesses)
    cdef const double* given = arena.borrow_doubles(excesses)
    cdef double* terms = arena.doubles(padded(count))
    cdef double ratio
    means = []
    for ratio in ratios.tolist():
        for i in range(count):
            terms[i] = ratio * given[i]
        apply_in_place(log1p, terms, count)
        means.append(sum_of(terms, count) / count)
    return np.array(means)
