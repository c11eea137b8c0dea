"""Posterior predictive paths: each from its own parameters, and a state filtered under those."""

import copy
from typing import Any

import numpy as np

from fermiac._arguments import Floats, as_key
from fermiac._runtime import require_memory
from fermiac._trace.layout import Layout
from fermiac.learning._engine import Problem
from fermiac.learning._parametric import Parametric
from fermiac.learning._recipe import Recipe
from fermiac.statespace._conditionally_linear import ConditionallyLinear, with_whole_states
from fermiac.statespace._series import Series
from fermiac.statespace._simulate import simulate_paths


def _of_whole_states(recipe: Recipe) -> Recipe:
    def factory(**parameters: Any) -> Any:
        return with_whole_states(recipe.factory(**parameters))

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
