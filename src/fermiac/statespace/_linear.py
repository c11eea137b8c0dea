"""A normal distribution whose mean is linear in the Kalman part of a state."""

from typing import Any, NamedTuple

import numpy as np

from fermiac.distributions import MultivariateNormal, Normal
from fermiac.distributions._parameters import FINITE, NON_NEGATIVE, REAL, checked


class Map(NamedTuple):
    """A `Linear` with its full shapes. If `definite`, `cov` is known to be positive definite."""

    matrix: Any
    cov: Any
    offset: Any
    scalar: bool = False
    definite: bool = False


def gaussian(mean: Any, cov: Any, scalar: bool) -> Any:
    return Normal(mean[0], np.sqrt(cov[0, 0])) if scalar else MultivariateNormal(mean, cov)


class Linear:
    """The normal distribution of ``matrix @ z + offset``, plus noise of covariance `cov`.

    Here z is the linear part of a `ConditionallyLinear` model's state. For a scalar z, `matrix`
    is a scalar or has an entry for each result. For a vector z, one row given as a vector makes
    the result a scalar.

    Parameters
    ----------
    matrix : array_like
    cov : array_like
        A matrix, a vector of variances or one variance. It may be singular.
    offset : array_like
        A vector, or one number for every entry.

    Examples
    --------
    >>> import fermiac as fm
    >>> fm.Linear([1.0, 2.0], 4.0, offset=0.5).given([1.0, 1.0])
    Normal(loc=3.5, scale=2.0)
    """

    def __init__(self, matrix: Any, cov: Any, offset: Any = 0.0):
        self._matrix = checked(self, "matrix", matrix, FINITE)
        self._offset = checked(self, "offset", offset, FINITE)
        self._cov = checked(self, "cov", cov, FINITE)
        shape = self._cov.shape
        if len(shape) < 2:
            checked(self, "cov", self._cov, NON_NEGATIVE)
        elif shape == (shape[0], shape[0]) and shape[0]:
            MultivariateNormal(np.zeros(shape[0]), self._cov)
        else:
            raise ValueError(f"Linear: cov must be square and not empty, got shape {shape}")

    def _map(self, n: int) -> Map:
        shape = self._matrix.shape
        if not (shape[-1:] == (n,) or (n == 1 and len(shape) < 2)) or len(shape) > 2 or 0 in shape:
            raise ValueError(
                f"Linear: the linear state z has {n} entries, so matrix must have {n} columns, "
                f"but it has shape {shape}"
            )
        matrix = np.reshape(self._matrix, (-1, n))
        m = len(matrix)
        if self._offset.shape not in ((), (m,)) or self._cov.shape not in ((), (m,), (m, m)):
            raise ValueError(
                f"Linear: matrix gives {m} entries, which does not fit an offset of shape "
                f"{self._offset.shape} and a cov of shape {self._cov.shape}"
            )
        cov = self._cov if self._cov.ndim == 2 else np.diag(np.broadcast_to(self._cov, m))
        return Map(matrix, cov, np.broadcast_to(self._offset, m), m == 1 and len(shape) < 2)

    def given(self, z: Any) -> Any:
        """The distribution for one value `z` of the linear state."""
        z = checked(self, "z", z, REAL)
        if z.ndim > 1 or not z.size:
            raise ValueError(f"Linear: z must be a number or a vector, got shape {z.shape}")
        matrix, cov, offset, scalar, _ = self._map(z.size)
        with np.errstate(over="ignore", invalid="ignore"):
            mean = matrix @ np.ravel(z) + offset
        return gaussian(checked(self, "matrix @ z + offset", mean, REAL), cov, scalar)


class CheckedLinear(Linear):
    """One whose parts have their full shapes, and are known to be valid."""

    def __init__(self, parts: Map):
        self._parts = parts

    def _map(self, n: int) -> Map:
        return self._parts
