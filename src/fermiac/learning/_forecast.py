"""Posterior predictive paths: each from its own parameters, and a state filtered under those."""

import copy
from typing import Any

import numpy as np

from fermiac._arguments import Floats, as_count, as_key
from fermiac._runtime import require_memory
from fermiac.learning._engine import Problem, key_of
from fermiac.learning._parametric import Parametric
from fermiac.learning._recipe import Recipe
from fermiac.statespace._conditionally_linear import ConditionallyLinear
from fermiac.statespace._online import Forecast
from fermiac.statespace._rows import continue_times
from fermiac.statespace._series import Series
from fermiac.statespace._simulate import simulate_paths


def _future(past: Series, n_steps: Any, times: Any, inputs: Any) -> tuple[Series, Any]:
    """The steps after a series, and their labels."""
    if n_steps is None:
        n_steps = 1 if times is None else np.size(times)
    indices = past.n_steps + np.arange(as_count("n_steps", n_steps, 1, 10**8))
    if (times is None) == past.has_times:
        had = "had" if past.has_times else "had no"
        raise ValueError(f"the data {had} times, and the forecast must be alike")
    future = Series(None, None, inputs, len(indices))
    if future.names[0] != past.names[0]:
        raise ValueError("the forecast must have inputs of the form that the data had, or none")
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
    points: Floats,
    seeds: Floats | None,
    n_steps: Any,
    times: Any,
    inputs: Any,
    generator: np.random.Generator,
) -> Forecast:
    """With `seeds`, each filter is the very one that a sampler accepted, and so has no bias."""
    future, labels = _future(problem.series, n_steps, times, inputs)
    options, starts = problem.options, []
    if seeds is None:
        options = options._replace(n_particles=max(options.n_particles, 500))
    with problem.engine(points[0]) as engine:
        for k, point in enumerate(points):
            if seeds is None:
                starts.append(engine.path_by_chance(point, options, generator)[-1].copy())
            else:
                key, own = key_of(seeds[k]), as_key(generator)
                paths, _ = engine.paths(point, options, key, "ancestors", path_key=own)
                starts.append(paths[-1, :, 0].copy())
        is_linear, layout = engine.completes, engine.program.view.state_layout.copy()
    recipe = _of_whole_states(problem.recipe) if is_linear else problem.recipe
    program = Parametric(recipe, future, points[0], problem.reporter, layout)
    require_memory(4 * len(points) * len(labels) * layout.size, f"n_steps={len(labels):,}")
    states, observations, seen = [], [], program.run(program.observation_layout)
    for k in range(len(points)):
        with recipe.naming(points[k]):
            program.set(points[k])
            state, observation, _ = simulate_paths(
                program, 1, starts[k][None], as_key(generator), seen
            )
        states.append(state[0])
        observations.append(observation[0])
    return Forecast(layout.unpack(np.array(states)), seen.unpack(np.array(observations)), labels)
