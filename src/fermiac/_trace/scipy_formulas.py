"""SciPy's functions that are not ufuncs, in NumPy operations that can be traced.

Each has the original's name, and those of its arguments that are traced. Any other raises a
TypeError, which sends the caller to the slow path.
"""

from collections.abc import Callable
from typing import Any

import numpy as np

from fermiac._trace.linalg import solve_lower
from fermiac._trace.traced import Traced, lift_if_traced


def logsumexp(a: Any, axis: Any = None, b: Any = None, keepdims: Any = False) -> Any:
    if b is None:
        return np.logaddexp.reduce(a, axis=axis, keepdims=keepdims)
    a = np.where(lift_if_traced(b) == np.float64(0), -np.inf, a)
    top = np.max(a, axis, keepdims=True)
    top = np.where(np.isfinite(top), top, 0.0)
    result = np.log(np.sum(np.exp(a - top) * lift_if_traced(b), axis, keepdims=True)) + top
    return result if keepdims else np.squeeze(result, axis)


def softmax(x: Any, axis: Any = None) -> Any:
    shares = np.exp(x - np.max(x, axis, keepdims=True))
    return shares / np.sum(shares, axis, keepdims=True)


def log_softmax(x: Any, axis: Any = None) -> Any:
    return x - logsumexp(x, axis, keepdims=True)


def cholesky(a: Any, lower: bool = False, *, check_finite: bool = True) -> Any:
    return np.linalg.cholesky(a) if lower else np.linalg.cholesky(a.T).T


def cho_factor(a: Any, lower: bool = False, *, check_finite: bool = True) -> Any:
    return cholesky(a, lower), lower


def solve_triangular(
    a: Any, b: Any, trans: Any = 0, lower: bool = False, *, check_finite: bool = True
) -> Any:
    a, b = (x if isinstance(x, Traced) else np.asarray(x) for x in (a, b))
    if a.shape != (len(b), len(b)) or b.ndim > 2:
        raise TypeError("only one system of equations at a time is traced")
    if trans not in (0, "N"):
        a, lower = a.T, not lower
    if isinstance(a, Traced):
        a.recorder.forbid((np.diagonal(a) == 0).node)
    way = 1 if lower else -1
    return solve_lower(a[::way, ::way], b[::way].T).T[::way].copy()


def cho_solve(c_and_lower: Any, b: Any, *, check_finite: bool = True) -> Any:
    factor, lower = c_and_lower
    half = solve_triangular(factor, b, int(not lower), lower)
    return solve_triangular(factor, half, int(lower), lower)


FORMULAS: dict[str, Callable[..., Any]] = {
    formula.__name__: formula
    for formula in (
        logsumexp, softmax, log_softmax, cholesky, cho_factor, solve_triangular, cho_solve,
    )
}  # fmt: skip
