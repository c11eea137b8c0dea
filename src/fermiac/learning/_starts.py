"""Where chains start when the user does not say."""

import math
from contextlib import suppress

import numpy as np

from fermiac._arguments import Floats, as_key
from fermiac._errors import ModelError
from fermiac.learning._engine import Problem
from fermiac.learning._priors import Priors
from fermiac.learning._transform import Transform


def find_starts(
    problem: Problem, priors: Priors, n_chains: int, generator: np.random.Generator
) -> Floats:
    """The likeliest of some draws from the priors, and of the model's own defaults.

    Where a prior is so vague that it draws absurd sizes, moderate ones take their place.
    """
    candidates = priors.draw(5 * n_chains + 20 * priors.layout.size, as_key(generator))
    transform = Transform(priors.low, priors.high)
    free = transform.free(candidates)
    is_vague = transform.is_bounded & (free.std(0) > 20)
    moderate = transform.constrain(generator.normal(0, 6, free.shape))
    candidates = np.where(is_vague, moderate, candidates)
    defaults = {name: each.default for name, each in problem.recipe.signature.items()}
    with suppress(KeyError, TypeError, ValueError):
        (own,) = priors.locate({name: defaults[name] for name in priors.laws}, 1)
        if priors.log_density(own) > -np.inf:
            candidates[0] = own
    scores, failure = [], None
    candidates = candidates[[priors.log_density(each) > -np.inf for each in candidates]]
    for point in priors.values(candidates):
        try:
            scores.append(problem.log_likelihood(point, generator.random()))
        except ModelError as error:
            scores.append(-math.inf)
            failure = failure or error
    best = np.argsort(scores)[::-1][: min(n_chains, np.isfinite(scores).sum())]
    if not len(best):
        raise failure or ValueError(
            f"the filter lost all its weight at each of {len(candidates)} draws from the priors; "
            "give a start with x0, or more particles, or check that the data are possible"
        )
    return np.resize(candidates[best], (n_chains, priors.layout.size))
