"""The elementwise instructions: what each means, and roughly what it costs.

Each has a kernel of the same name in ``fermiac._core.kernels``. A NumPy or SciPy ufunc whose
name is listed here is traced to it.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from fermiac._core.direct import apply_kernel


class Operation(NamedTuple):
    reference: Callable[..., Any]
    nanoseconds: float


def _by_numpy(nanoseconds: float, names: str) -> dict[str, Operation]:
    return {name: Operation(getattr(np, name), nanoseconds) for name in names.split()}


def _by_kernel(nanoseconds: float, names: str) -> dict[str, Operation]:
    """What NumPy lacks. SciPy is too slow to import for a model that needs no more of it."""

    def reference(name: str) -> Callable[..., Any]:
        return lambda *args: apply_kernel(name, args, np.broadcast(*args).shape)[()]

    return {name: Operation(reference(name), nanoseconds) for name in names.split()}


OPERATIONS = {
    **_by_numpy(0.1, "copy absolute sign add subtract multiply maximum minimum copysign"),
    **_by_numpy(0.1, "less less_equal equal not_equal where rint floor ceil trunc"),
    **_by_numpy(1.0, "divide sqrt exp expm1 log log1p sin cos hypot remainder floor_divide"),
    **_by_numpy(2.0, "tan tanh arctan arcsin arccos arctan2 logaddexp power"),
    **_by_numpy(15.0, "sinh cosh log2 log10"),
    **_by_kernel(4.0, "expit gammaln digamma erf erfc ndtr log_ndtr log1p_square log_rising"),
    "outside": Operation(lambda x, low, high: ~np.logical_and(low <= x, x <= high), 0.1),
    "chain": Operation(lambda a, b: np.where(a == 0, a, np.where(b == 0, b, a * b)), 0.1),
    "multiply_add": Operation(lambda a, b, c: a * b + c, 0.1),
    "subtract_multiply": Operation(lambda a, b, c: (a - b) * c, 0.1),
    "square_multiply_add": Operation(lambda a, b, c: a * a * b + c, 0.1),
}


def _scatter(size: int, values: Any, index: Any) -> Any:
    inside = (index >= 0) & (index < size)
    return np.bincount(index[inside].astype(np.intp), values[inside], size)


# What only a function of a single point uses, from the result's size and the flat operands.
LINEAR: dict[str, Callable[..., Any]] = {
    "sum": lambda size, x: x.sum(),
    "cumsum": lambda size, x: x.cumsum(),
    "dots": lambda size, rows, vector: rows.reshape(size, -1) @ vector,
    "combine": lambda size, rows, weights: weights @ rows.reshape(-1, size),
    "scatter": _scatter,
}


class Draw(NamedTuple):
    kind: str
    nanoseconds: float


DRAWS = {
    "uniform": Draw("f", 0.3),
    "normal": Draw("f", 1.3),
    "gamma": Draw("f", 8.0),
    "truncated_normal": Draw("f", 15.0),
    "poisson": Draw("i", 15.0),
    "binomial": Draw("i", 15.0),
}
