"""Choose a method for a problem, check its options, and wrap what it gives."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from fermiac._arguments import MAX_COUNT, Seed, as_choice, as_count, as_key
from fermiac._errors import BudgetError
from fermiac._runtime import most_workers
from fermiac.graphical._ancestral import ancestral, likelihood_weighting, rejection
from fermiac.graphical._draws import Draws
from fermiac.graphical._elimination import Plan
from fermiac.graphical._estimates import Conditionals, Estimates, Indicators, Weighing, estimate
from fermiac.graphical._exact import (
    exact_draws,
    exact_marginals,
    is_affordable,
    plan_for,
    require_affordable,
)
from fermiac.graphical._gibbs import gibbs
from fermiac.graphical._marginals import Marginals
from fermiac.graphical._problem import Problem
from fermiac.graphical._rao_blackwell import Collapsed, rao_blackwell
from fermiac.graphical._run import Options, Run

SAMPLERS: dict[str, Callable[[Problem, Options], Run]] = {
    "ancestral": ancestral,
    "rejection": rejection,
    "likelihood_weighting": likelihood_weighting,
    "gibbs": gibbs,
    "rao_blackwell": rao_blackwell,
}
_CHAIN_OPTIONS = ("n_chains", "burn_in", "thin")
_OPTIONS = {
    "auto": ("max_entries",),
    "exact": ("max_entries",),
    "ancestral": (),
    "rejection": ("max_proposals",),
    "likelihood_weighting": (),
    "gibbs": _CHAIN_OPTIONS,
    "rao_blackwell": ("max_entries", "sampled"),
}
_RANGES = {
    "max_entries": (1, MAX_COUNT),
    "max_proposals": (1, 2**62),
    "n_chains": (1, 10**4),
    "burn_in": (0, MAX_COUNT),
    "thin": (1, MAX_COUNT),
}


class Request(NamedTuple):
    method: str
    options: Options


def default_size(method: str) -> int:
    return 10_000 if as_choice("method", method, _OPTIONS) == "rao_blackwell" else 100_000


def read_request(
    problem: Problem, method: str, size: Any, workers: int | None, rng: Seed, **extras: Any
) -> Request:
    """`extras` are the options that only some methods take, with None where not given."""
    as_choice("method", method, _OPTIONS)
    most_workers(workers)
    is_directed = problem.model.order is not None
    if not is_directed and method in ("ancestral", "rejection", "likelihood_weighting"):
        raise ValueError(
            f"method={method!r} needs a Bayesian network; for a Markov network use 'exact', "
            "'gibbs' or 'rao_blackwell'"
        )
    if method == "ancestral" and problem.observed:
        raise ValueError(
            "method='ancestral' takes no evidence; use 'exact', 'rejection' or "
            "'likelihood_weighting'"
        )
    allowed = _OPTIONS[method] + _CHAIN_OPTIONS * (method == "rao_blackwell" and not is_directed)
    given = {name: value for name, value in extras.items() if value is not None}
    for name, value in given.items():
        if name not in allowed:
            owner = next(each for each in _OPTIONS if each != "auto" and name in _OPTIONS[each])
            raise ValueError(f"{name} has no effect with method={method!r}; {owner!r} takes it")
        given[name] = as_count(name, value, *_RANGES[name]) if name in _RANGES else value
    generator = np.random.default_rng(as_key(rng))
    return Request(method, Options(as_count("size", size), generator, workers, **given))


def _exact_plan(problem: Problem, method: str, options: Options) -> Plan | None:
    """The tree, if it is asked for or is affordable to the automatic choice."""
    if method not in ("auto", "exact"):
        return None
    plan = plan_for(problem)
    if method == "auto" and not is_affordable(plan, options.max_entries):
        return None
    require_affordable(problem, plan, options.max_entries)
    return plan


def _run(problem: Problem, method: str, options: Options, wrap: Callable[[Run], Any]) -> Any:
    try:
        return wrap(SAMPLERS[method](problem, options))
    except BudgetError as error:
        error.partial = error.partial and wrap(error.partial)
        raise


def answer(problem: Problem, method: str, options: Options) -> Marginals:
    model, wanted = problem.model, problem.wanted
    if (plan := _exact_plan(problem, method, options)) is not None:
        total, probabilities = exact_marginals(problem, plan)
        exact = Estimates(probabilities, np.zeros_like(probabilities), math.inf)
        return Marginals(model, wanted, exact, "exact", 0, (total, 0.0))
    if method == "auto":
        method = "gibbs" if model.order is None else "likelihood_weighting"

    def summarise(run: Run, conditionals: Conditionals | None = None) -> Marginals:
        weighing = Weighing(run)
        weighing.warn_of_collapse()
        cells = conditionals or Indicators(list(run.states), [model.sizes[v] for v in wanted])
        normalizer = (weighing.log_normalizer, weighing.std_error)
        found = estimate(cells, weighing, judge=True)
        return Marginals(model, wanted, found, method, weighing.size, normalizer)

    if method == "rao_blackwell":
        return summarise(*Collapsed(problem, options).conditionals())
    result: Marginals = _run(problem, method, options, summarise)
    return result


def draw(problem: Problem, method: str, options: Options) -> Draws:
    model = problem.model
    if method == "auto" and model.order is not None and not problem.observed:
        method = "ancestral"
    if (plan := _exact_plan(problem, method, options)) is not None:
        return Draws(model, exact_draws(problem, plan, options), "exact")
    if method == "auto":
        method = "gibbs" if model.order is None else "rejection"
    result: Draws = _run(problem, method, options, lambda run: Draws(model, run, method))
    return result
