"""Replicated filters, and grids of likelihoods."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from fermiac._arguments import Floats, Seed, as_count, as_key, as_real, first_entry
from fermiac._executors import Spread
from fermiac._runtime import require_memory
from fermiac._trace.layout import Layout
from fermiac.learning._batches import spread_of, totals
from fermiac.learning._engine import Problem
from fermiac.learning._recipe import Recipe, as_named


@dataclass(frozen=True, eq=False, repr=False)
class Likelihoods:
    """What `log_likelihoods` returns. All have the shape of the grid.

    Attributes
    ----------
    log_likelihood : float or ndarray
        The logarithm of the runs' mean likelihood, which is unbiased; -inf if all were zero.
    std_error : float or ndarray
        By the jackknife; NaN unless two runs have a likelihood above zero.
    runs : ndarray
        Each run's log-likelihood, on one more axis.
    """

    log_likelihood: Any
    std_error: Any
    runs: Floats

    @classmethod
    @np.errstate(all="ignore")
    def _of(cls, runs: Floats) -> "Likelihoods":
        count, nothing = runs.shape[-1], np.full((*runs.shape[:-1], 1), -np.inf)
        before, after = (
            np.logaddexp.accumulate(np.concatenate([nothing, each[..., :-1]], -1), -1)
            for each in (runs, runs[..., ::-1])
        )
        without_each = np.logaddexp(before, after[..., ::-1])
        errors = math.sqrt(count - 1) * without_each.std(-1)
        return cls(np.logaddexp.reduce(runs, -1) - math.log(count), errors, runs)

    def __repr__(self) -> str:
        *shape, n_runs = self.runs.shape
        if shape:
            return f"Likelihoods(shape={tuple(shape)}, {n_runs=})"
        return (
            f"Likelihoods(log_likelihood={self.log_likelihood:.4f}, "
            f"std_error={self.std_error:.2g}, {n_runs=})"
        )


def replicate(
    spread: Spread, points: Floats, n_runs: int, generator: np.random.Generator
) -> Likelihoods:
    """For points indexed (..., row)."""
    *shape, size = points.shape
    count = math.prod(shape) * n_runs
    require_memory(count * (size + 8), f"{count:,} filters, at n_runs={n_runs:,} a point,")
    flat = points.reshape(count // n_runs, size).repeat(n_runs, 0)
    return Likelihoods._of(totals(spread, flat, generator.random(count)).reshape(*shape, n_runs))


def _grid(parameters: dict[str, Any]) -> tuple[Layout | None, Floats]:
    arrays = {name: as_real(f"parameters[{name!r}]", each) for name, each in parameters.items()}
    for name, array in arrays.items():
        if (wrong := ~np.isfinite(array)).any() or not array.size:
            culprit = first_entry(name, array, wrong) if array.size else f"{name} is empty"
            raise ValueError(f"parameters must be finite numbers, but {culprit}")
    if not arrays:
        return None, np.zeros(0)
    shapes = {name: array.shape for name, array in arrays.items()}
    try:
        shape = np.broadcast_shapes(*shapes.values())
    except ValueError:
        raise ValueError(f"parameters must broadcast together, but have shapes {shapes}") from None
    require_memory(math.prod(shape) * len(arrays), f"a grid of shape {shape}")
    layout = Layout({name: array.flat[0] for name, array in arrays.items()}, "parameters")
    return layout, np.stack(np.broadcast_arrays(*arrays.values()), -1, dtype=np.float64)


def log_likelihoods(
    model: Any,
    y: Any,
    parameters: Mapping[str, Any] | None = None,
    n_particles: int = 1000,
    *,
    n_runs: int = 10,
    fixed: Mapping[str, Any] | None = None,
    filter_method: str = "bootstrap",
    times: Any = None,
    inputs: Any = None,
    executor: Any = None,
    workers: int | None = None,
    rng: Seed = None,
) -> Likelihoods:
    """Estimate the log-likelihood by repeated filters, at one point or over a grid.

    Parameters
    ----------
    model : callable or StateSpaceModel
        As for `pmmh`. With no `parameters` it may be a model itself.
    parameters : dict, optional
        Values of scalar parameters, as arrays that broadcast together.
    n_runs : int
        The filters at each point.
    y, n_particles, fixed, filter_method, times, inputs, executor, workers, rng
        As for `pmmh`.

    Returns
    -------
    Likelihoods

    Examples
    --------
    >>> import fermiac as fm
    >>> def level(q):
    ...     return fm.LinearGaussian(1, q, 1, 15099, initial_mean=1000, initial_cov=200**2)
    >>> flows = fm.datasets.nile()[1]
    >>> grid = fm.learning.log_likelihoods(level, flows, {"q": [300, 1500, 9000]}, rng=0)
    >>> int(grid.log_likelihood.argmax()), grid.runs.shape
    (1, (3, 10))
    """
    layout, points = _grid(as_named("parameters", parameters))
    is_built = layout is None and not fixed and not callable(model)
    recipe = Recipe(_Built(model) if is_built else model, layout, fixed, "parameters")
    problem = Problem.of(recipe, y, times, inputs, n_particles, filter_method)
    generator = np.random.default_rng(as_key(rng))
    spread = spread_of(problem, points[(0,) * (points.ndim - 1)], executor, workers)
    return replicate(spread, points, as_count("n_runs", n_runs), generator)


@dataclass
class _Built:
    model: Any

    def __call__(self) -> Any:
        return self.model
