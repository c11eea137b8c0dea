"""Posterior predictive paths: each from its own parameters, and a state filtered under those."""

import copy
from typing import Any

import numpy as np

from fermiac._arguments import Floats, as_count, as_key
from fermiac._runtime import require_memory
from fermiac._trace.layout import Layout
from fermiac.learning._engine import Problem
from fermiac.learning._parametric import Parametric
from fermiac.learning._recipe import Recipe
from fermiac.statespace._conditionally_linear import ConditionallyLinear
from fermiac.statespace._data import read_data
from fermiac.statespace._rows import continue_times
from fermiac.statespace._series import Series
from fermiac.statespace._simulate import simulate_paths


def future_of(past: Series, n_steps: Any, times: Any, inputs: Any) -> tuple[Series, Any]:
    """The steps after a series, and their labels."""
    if n_steps is None:
        rows = times if inputs is None else read_data("inputs", inputs).arrays[0]
        n_steps = 1 if rows is None else len(np.atleast_1d(rows))
    indices = past.n_steps + np.arange(as_count("n_steps", n_steps, 1, 10**8))
    if (times is None) == past.has_times:
        had = "had" if past.has_times else "had no"
        raise ValueError(f"the data {had} times, and the forecast must be alike")
    future = Series(None, None, inputs, len(indices))
    if future.names[0] != past.names[0]:
        had = "no inputs" if past.inputs is None else f"inputs with entries {past.names[0]}"
        raise ValueError(f"the data had {had}, and the forecast must be alike")
    labels, moments, gaps = indices, indices.astype(float), np.ones(len(indices))
    if times is not None:
        labels, moments, gaps = continue_times(past.times[[0, -1]], times, len(indices))
    future.table[:, :3] = np.stack([indices, moments, gaps], 1)
    return future, labels


def _of_whole_states(recipe: Recipe) -> Recipe:
    def factory(**parameters: Any) -> Any:
        model = recipe.factory(**parameters)
        return model.joint() if isinstance(model, ConditionallyLinear) else model

    whole = copy.copy(recipe)
    whole.factory = factory
    return whole


def forecast(
    problem: Problem,
    future: Series,
    layout: Layout,
    points: Floats,
    starts: Floats,
    generator: np.random.Generator,
) -> tuple[Any, Any]:
    """States and observations, from each of some parameters and the last state under those."""
    is_linear = isinstance(problem.recipe.build(points[0]), ConditionallyLinear)
    recipe = _of_whole_states(problem.recipe) if is_linear else problem.recipe
    program = Parametric(recipe, future, points[0], problem.reporter, layout)
    require_memory(4 * len(points) * future.n_steps * layout.size, f"n_steps={future.n_steps:,}")
    states, observations, seen = [], [], program.run(program.observation_layout)
    for point, start in zip(points, starts, strict=True):
        with recipe.naming(point):
            program.set(point)
            state, observation, _ = simulate_paths(program, 1, start[None], as_key(generator), seen)
        states.append(state[0])
        observations.append(observation[0])
    return layout.unpack(np.array(states)), seen.unpack(np.array(observations))
