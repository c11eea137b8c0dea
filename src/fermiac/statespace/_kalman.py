"""The exact filter and smoother of a linear Gaussian model."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from fermiac._arguments import Floats, as_levels, first_entry
from fermiac._core.kalman import Kalman
from fermiac._runtime import require_memory, working
from fermiac.distributions import Normal
from fermiac.statespace._data import read_data
from fermiac.statespace._linear_gaussian import (
    LinearGaussian,
    Matrices,
    check_inputs,
    exact_matrices,
)
from fermiac.statespace._series import Series


@dataclass(frozen=True, eq=False, repr=False)
class KalmanResult:
    """The exact normal distribution of the state at each time.

    Attributes
    ----------
    log_likelihood : float
    mean, var : ndarray
        Indexed (time,) for a scalar state, and otherwise (time, entry).
    cov : ndarray
        Indexed (time, entry, entry); the same as `var` for a scalar state.
    times : ndarray
        The indices of the rows.
    """

    log_likelihood: float
    mean: Floats
    var: Floats
    cov: Floats
    times: NDArray[Any]
    _series: Series

    def quantile(self, q: ArrayLike) -> Any:
        """Quantiles of each entry of the state, indexed ``(*q.shape, time, ...)``."""
        levels = as_levels(q)
        levels = levels.reshape(levels.shape + (1,) * self.mean.ndim)
        return Normal(self.mean, np.sqrt(self.var)).ppf(levels)

    def __repr__(self) -> str:
        return f"KalmanResult(log_likelihood={self.log_likelihood:.6f}, n_steps={len(self.mean)})"


def _drifts(matrices: Matrices, inputs: Any, n_steps: int) -> Floats:
    """What is added to the mean at each step; at the first, that is the whole mean."""
    rows = None if inputs is None else read_data("inputs", inputs).flat()
    check_inputs(matrices.input_matrix, None if rows is None else rows.shape[1])
    drifts = np.tile(matrices.transition_offset, (n_steps, 1))
    if rows is not None and matrices.input_matrix is not None:
        rows[0] = 0
        if np.isnan(rows).any():
            raise ValueError(
                f"no input may be missing, but {first_entry('inputs', rows, rows != rows)}"
            )
        drifts += rows @ matrices.input_matrix.T
    drifts[0] = matrices.initial_mean
    return drifts


def _solve(model: LinearGaussian, y: Any, inputs: Any, smoothing: bool) -> KalmanResult:
    matrices = exact_matrices(model, "model", "; particle_filter takes any model")
    series = Series(y, None, inputs)
    assert series.y is not None
    observations, (m, n) = series.y.flat(), matrices.observation_matrix.shape
    if observations.shape[1] != m:
        raise ValueError(
            f"the model observes {m} entries at each time, but y has {observations.shape[1]}"
        )
    require_memory(series.n_steps * n * (n + 3), f"{series.n_steps:,} covariances of size {n}")
    with working(1) as team:
        core = Kalman(
            matrices.transition_matrix,
            matrices.transition_cov,
            matrices.observation_matrix,
            matrices.observation_cov,
            matrices.initial_cov,
            _drifts(matrices, inputs, series.n_steps),
            np.ascontiguousarray(observations - matrices.observation_offset),
            team,
        )
        index = core.filter()
        if index is not None:
            raise ValueError(
                f"the observation at time index {index} has no density: its predicted covariance "
                "is singular or has overflowed"
            )
        if smoothing:
            core.smooth()
    mean, cov = core.mean, core.cov
    broken = ~(np.isfinite(mean).all(1) & np.isfinite(cov).all((1, 2)))
    if broken.any():
        raise ValueError(
            f"the state's mean or covariance overflowed at time index {broken.argmax()}"
        )
    var = np.maximum(np.diagonal(cov, 0, 1, 2), 0.0)
    if model._scalar_state:
        mean, var, cov = mean[:, 0], var[:, 0], var[:, 0]
    return KalmanResult(core.log_likelihood, mean, var, cov, series.times, series)


def kalman_filter(model: LinearGaussian, y: Any, *, inputs: Any = None) -> KalmanResult:
    """The exact distribution of each state given the data so far, and the exact likelihood.

    Parameters
    ----------
    model : LinearGaussian
    y, inputs
        As for `particle_filter`, missing entries included.

    Returns
    -------
    KalmanResult

    Examples
    --------
    >>> import fermiac as fm
    >>> walk = fm.LinearGaussian(1.0, 1.0, 1.0, 1.0, initial_mean=0.0, initial_cov=1.0)
    >>> fm.kalman_filter(walk, [1.0, None, 2.0])
    KalmanResult(log_likelihood=-3.382261, n_steps=3)
    """
    return _solve(model, y, inputs, smoothing=False)


def kalman_smoother(model: LinearGaussian, y: Any, *, inputs: Any = None) -> KalmanResult:
    """The exact distribution of each state given all the data, and the exact likelihood.

    Parameters
    ----------
    model : LinearGaussian
    y, inputs
        As for `particle_filter`, missing entries included.

    Returns
    -------
    KalmanResult

    Examples
    --------
    >>> import fermiac as fm
    >>> walk = fm.LinearGaussian(1.0, 1.0, 1.0, 1.0, initial_mean=0.0, initial_cov=1.0)
    >>> fm.kalman_smoother(walk, [1.0, None, 2.0]).mean.round(3)
    array([0.714, 1.143, 1.571])
    """
    return _solve(model, y, inputs, smoothing=True)
