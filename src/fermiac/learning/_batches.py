"""Many filters of one problem, spread over threads or an executor."""

from typing import Any

import numpy as np

from fermiac._arguments import Floats
from fermiac._executors import Spread, check_executor
from fermiac._runtime import most_workers
from fermiac.learning._engine import Problem, key_of

# A task is about this many steps of one particle, or a tenth of a second.
_TASK_WORK, _MOST_TASKS = 2e7, 256


def spread_of(problem: Problem, example: Floats, executor: Any, workers: int | None) -> Spread:
    """One filter runs here first, so that a fault of the model or a slow path shows at once."""
    threads = most_workers(workers)
    check_executor(executor, workers)
    problem.log_likelihood(example, 0.5)
    return Spread(problem, executor, threads if problem.releases_gil else 1)


def pieces(spread: Spread, count: int, n_steps: int) -> list[slice]:
    """Tasks for so many filters. How they are cut has no effect on any result."""
    work = count * n_steps * (spread.subject.options.n_particles + 100)
    n_tasks = 1 if spread.is_serial else int(np.clip(work / _TASK_WORK, 8, _MOST_TASKS))
    edges = np.linspace(0, count, min(count, n_tasks) + 1).astype(int)
    return list(map(slice, edges[:-1], edges[1:]))


def _increments(problem: Problem, points: Floats, seeds: Floats, n_steps: int) -> Floats:
    with problem.engine(points[0]) as engine:
        pairs = zip(points, map(key_of, seeds), strict=True)
        return np.array([engine.increments(x, problem.options, key, n_steps) for x, key in pairs])


def _totals(problem: Problem, points: Floats, seeds: Floats) -> list[float]:
    return list(map(problem.log_likelihood, points, seeds))


def increments(spread: Spread, points: Floats, seeds: Floats, n_steps: int) -> Floats:
    """Those of the log-likelihood, indexed (point, step)."""
    tasks = [(points[k], seeds[k], n_steps) for k in pieces(spread, len(points), n_steps)]
    return np.concatenate([np.zeros((0, n_steps)), *spread.map(_increments, tasks)])


def totals(spread: Spread, points: Floats, seeds: Floats) -> Floats:
    """The log-likelihood at each point."""
    cuts = pieces(spread, len(points), spread.subject.series.n_steps)
    return np.concatenate([[], *spread.map(_totals, [(points[k], seeds[k]) for k in cuts])])
