"""Climb the likelihood by its score, which is the smoothed mean of the complete-data score.

Each step is Newton's on the mean log-density of some smoothed paths, so it is a step of EM and
needs no scale. EM is slow where the paths say much more than the data do, and momentum mends that.
"""

import itertools
from collections.abc import Callable
from typing import Any

import numpy as np

from fermiac._arguments import Floats, as_key
from fermiac._errors import ModelError
from fermiac.learning._complete import Completion, needing_densities
from fermiac.learning._engine import Problem
from fermiac.learning._transform import Transform

_MOMENTUM, _MOST_PATHS = 0.85, 200
# The longest step of a parameter with a bound, on the unconstrained scale.
_LONGEST = 1.0


def _derivatives(height: Callable[[Floats], float], centre: Floats) -> tuple[float, Floats, Floats]:
    """The value, the gradient and the Hessian, by central differences."""
    steps = np.diag(1e-4 * np.maximum(abs(centre), 1))
    level, sizes = height(centre), steps.diagonal()
    up, down = (np.array([height(centre + sign * step) for step in steps]) for sign in (1, -1))
    bends = np.diag(up + down - 2 * level)
    for i, j in itertools.combinations(range(len(centre)), 2):
        both = sum(height(centre + sign * (steps[i] + steps[j])) - level for sign in (1, -1))
        bends[i, j] = bends[j, i] = (both - bends[i, i] - bends[j, j]) / 2
    return level, (up - down) / (2 * sizes), bends / np.outer(sizes, sizes)


def _newton_step(height: Callable[[Floats], float], centre: Floats, limits: Floats) -> Floats:
    """A step that does not lower the height."""
    with np.errstate(invalid="ignore"):
        level, slope, bends = _derivatives(height, centre)
    if not np.isfinite(bends).all():
        raise ValueError(
            "method='score' needs densities that are smooth in the parameters, but a small change "
            "makes a path impossible; use method='iterated_filtering'"
        )
    units = 1 / np.sqrt(np.maximum(abs(bends.diagonal()), 1e-200))
    values, axes = np.linalg.eigh(-bends * units * units[:, None])
    step = units * (axes @ (axes.T @ (units * slope) / np.maximum(abs(values), 1e-6)))
    step /= max(1, np.max(abs(step) / limits))
    for _ in range(30):
        try:
            if height(centre + step) >= level:
                return np.asarray(step)
        except ModelError:
            pass
        step /= 2
    return np.zeros(len(centre))


def climb(
    problem: Problem, transform: Transform, start: Floats, n_iterations: int, seed: Any
) -> tuple[Floats, Floats]:
    """The free parameters after each iteration, and the log-likelihood at its start."""
    generator, free, velocity = np.random.default_rng(seed), start, np.zeros(len(start))
    limits, trace, logs = np.where(transform.is_bounded, _LONGEST, np.inf), [], []
    n_paths = min(problem.options.n_particles, _MOST_PATHS)
    with (
        problem.engine(transform.constrain(start)) as engine,
        needing_densities("method='score'", "method='iterated_filtering'"),
    ):
        engine.program.require_plain_states("method='score'")
        for _ in range(n_iterations):
            point, key = transform.constrain(free), as_key(generator)
            paths, log_likelihood = engine.paths(point, problem.options, key, "mcmc", n_paths)
            completion = Completion(engine, paths)

            def height(free: Floats, completion: Completion = completion) -> float:
                return float(completion.log_densities(transform.constrain(free)).mean())

            step = _newton_step(height, free, limits)
            # Where EM is quick, momentum would only overshoot.
            is_against = (step * velocity < 0) & (abs(step) > 0.5 * abs(velocity))
            velocity = np.clip(
                np.where(is_against, 0, _MOMENTUM * velocity) + step, -limits, limits
            )
            trace.append(free := free + velocity)
            logs.append(log_likelihood)
    return np.array(trace), np.array(logs)
