"""The shape of a noisy log-likelihood about its maximum, from quadratics fitted to many filters."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from fermiac._arguments import Floats

# From free points, indexed (point, row), to an estimate at each.
Heights = Callable[[Floats], Floats]
# The farthest that a parameter with a bound is probed, on the unconstrained scale.
_FARTHEST = 2.0


class Curvature(NamedTuple):
    """The inverse of the observed information, or NaN; and the rise to the quadratic's top."""

    cov: Floats
    rise: float


def _reaches(heights: Heights, centre: Floats, fall: float, limits: Floats) -> Floats:
    """For each entry alone, about how far the log-likelihood takes to fall so much."""
    size, reaches = len(centre), np.minimum(0.02 * np.maximum(abs(centre), 1), limits)
    level = np.median(heights(np.tile(centre, (9, 1))))
    for _ in range(25):
        points = centre + np.multiply.outer([1, -1] * 4, np.diag(reaches))
        falls = level - heights(points.reshape(-1, size)).reshape(8, size).mean(0)
        factors = np.sqrt(fall / np.clip(np.nan_to_num(falls, nan=np.inf), fall / 9, 16 * fall))
        before, reaches = reaches, np.minimum(reaches * factors, limits)
        if (abs(np.log(reaches / before)) < 0.4).all():
            break
    return np.asarray(reaches)


def _fit(heights: Heights, centre: Floats, axes: Floats, offsets: Floats) -> tuple[Floats, Floats]:
    """The gradient and minus the Hessian, in the units of the axes."""
    size, (rows, columns) = len(centre), np.triu_indices(len(centre))
    values = heights(centre + np.einsum("ij,kj->ik", offsets, axes))
    design = np.column_stack(
        [np.ones(len(offsets)), offsets, offsets[:, rows] * offsets[:, columns]]
    )
    is_finite, bends = np.isfinite(values), np.zeros((size, size))
    fitted = np.linalg.lstsq(design[is_finite], values[is_finite] - values.max())[0]
    bends[rows, columns] = -fitted[1 + size :]
    return fitted[1 : 1 + size], bends + bends.T


def curvature(
    heights: Heights,
    centre: Floats,
    is_bounded: Any,
    noise: float,
    generator: np.random.Generator,
) -> Curvature:
    """Points are spread as the estimate would be, or wider if one filter's `noise` calls for it."""
    size, width = len(centre), 0.7 * math.sqrt(max(1, noise))
    limits = np.where(is_bounded, _FARTHEST, np.inf)
    axes = np.diag(_reaches(heights, centre, max(0.5, 2 * noise), limits))
    n_terms = (size + 1) * (size + 2) // 2
    for n_pairs in (10 + 4 * n_terms, 10 + 4 * n_terms, 60 + 15 * n_terms):
        half = np.clip(generator.standard_normal((n_pairs, size)), -2, 2)
        used = (
            axes
            * np.minimum(width, limits / np.linalg.norm(axes, axis=1).clip(1e-300) / 2)[:, None]
        )
        slope, information = _fit(heights, centre, used, np.concatenate([half, -half]))
        values, directions = np.linalg.eigh(information)
        axes = used @ directions / np.sqrt(np.maximum(values, width**2 / 9))
    # Where the likelihood is flat, noise alone gives a curvature of about noise / sqrt(n_pairs).
    if values.min() < max(0.1 * width**2, 3 * noise / math.sqrt(n_pairs)):
        return Curvature(np.full((size, size), np.nan), math.nan)
    turned = used @ directions
    return Curvature(
        turned / values @ turned.T, float(((slope @ directions) ** 2 / values).sum() / 2)
    )
