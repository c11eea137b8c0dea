"""A normal distribution whose mean is linear in the Kalman part of a state."""

from typing import Any, NamedTuple

import numpy as np

from fermiac.distributions import MultivariateNormal, Normal
from fermiac.distributions._parameters import FINITE, NON_NEGATIVE, checked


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
    the result a scalar. `cov` may be a matrix, a vector of variances or one variance, and may be
    singular.

    Examples
    --------
    >>> import fermiac as fm
    >>> fm.Linear([1.0, 2.0], 4.0, offset=0.5).given([1.0, 1.0])
    Normal(loc=3.5, scale=2.0)
    """

    def __init__(self, matrix: Any, cov: Any, offset: Any = 0.0):
        self.matrix = checked(self, "matrix", matrix, FINITE)
        self.offset = checked(self, "offset", offset, FINITE)
        self.cov = checked(self, "cov", cov, FINITE)
        if self.cov.ndim < 2:
            checked(self, "cov", self.cov, NON_NEGATIVE)
        else:
            MultivariateNormal(np.zeros(len(self.cov)), self.cov)

    def _map(self, n: int) -> Map:
        shape = self.matrix.shape
        if not (shape[-1:] == (n,) or (n == 1 and len(shape) < 2)) or len(shape) > 2 or 0 in shape:
            raise ValueError(
                f"Linear: the linear state has {n} entries, so matrix must have {n} columns, "
                f"but it has shape {shape}"
            )
        matrix = np.reshape(self.matrix, (-1, n))
        m = len(matrix)
        if self.offset.shape not in ((), (m,)) or self.cov.shape not in ((), (m,), (m, m)):
            raise ValueError(
                f"Linear: matrix gives {m} entries, which does not fit an offset of shape "
                f"{self.offset.shape} and a cov of shape {self.cov.shape}"
            )
        cov = self.cov if self.cov.ndim == 2 else np.diag(np.broadcast_to(self.cov, m))
        return Map(matrix, cov, np.broadcast_to(self.offset, m), m == 1 and len(shape) < 2)

    def given(self, z: Any) -> Any:
        """The distribution for one value of the linear state."""
        matrix, cov, offset, scalar, _ = self._map(np.size(z))
        return gaussian(matrix @ np.ravel(z) + offset, cov, scalar)


class CheckedLinear(Linear):
    """One whose parts have their full shapes, and are known to be valid."""

    def __init__(self, parts: Map):
        self._parts = parts
        self.matrix, self.cov, self.offset = parts[:3]

    def _map(self, n: int) -> Map:
        return self._parts
