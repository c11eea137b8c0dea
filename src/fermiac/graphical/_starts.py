"""Possible joint states, for Markov chains to start from."""

from dataclasses import replace

import numpy as np

from fermiac._arguments import States
from fermiac._core.graphical.gibbs import Gibbs
from fermiac._errors import ImpossibleEvidenceError
from fermiac._runtime import working
from fermiac.graphical._ancestral import NoMatchError
from fermiac.graphical._exact import exact_draws, plan_for
from fermiac.graphical._model import Model
from fermiac.graphical._problem import Problem
from fermiac.graphical._run import Options
from fermiac.graphical._support import Support

_TREE_ENTRIES = 4 * 10**6
# The updates that a search may spend, over all chains.
_BUDGET = 3 * 10**7


def _search(rules: Problem, options: Options) -> States | None:
    """Anneal the number of broken constraints, more slowly each time, until some chain has none."""
    model, is_zero = rules.model, rules.model.values == 0
    tied = [variable for variable in rules.free if rules.blankets[variable]]
    blankets, penalties = [rules.blankets[variable] for variable in tied], np.zeros(len(is_zero))
    states = np.zeros((options.n_chains, len(model.sizes)), np.int16)
    with working(1) as team:
        chains = Gibbs(model.factors, penalties, np.array(tied, np.intp), blankets, [], team)
    schedule, sweeps = (0, 1, 2, 3, 4, 5, 6, 8, 30), 2
    while True:
        for penalty in schedule:
            penalties[is_zero] = -penalty
            chains.run(states, sweeps, options.key())
        is_possible = np.ones(len(states), bool)
        for factor, scope in enumerate(model.scopes):
            is_possible &= model.table(factor, model.values)[tuple(states.T[list(scope)])] > 0
        if is_possible.any():
            return np.resize(states[is_possible], states.shape)
        sweeps *= 3
        if sweeps * len(schedule) * len(tied) * len(states) > _BUDGET:
            return None


def possible_states(problem: Problem, support: Support, options: Options) -> States:
    """One for each chain, indexed (chain, variable). They are uniform where that is affordable."""
    model, constraints = problem.model, list(support.constraints.values())
    if not all(each.allowed.any() for each in constraints):
        raise problem.impossible()
    scopes, tables = [each.scope for each in constraints], [each.allowed for each in constraints]
    everything = list(range(len(model.sizes)))
    tied = {variable for scope in scopes for variable in scope}
    others = {v: support.held.get(v, max(0, problem.fixed[v])) for v in everything if v not in tied}
    rules = Problem(Model(model.names, model.states, scopes, tables), everything, others)
    plan = plan_for(rules, _TREE_ENTRIES)
    if plan.n_entries <= _TREE_ENTRIES:
        try:
            run = exact_draws(rules, plan, replace(options, size=options.n_chains))
        except ImpossibleEvidenceError:
            raise problem.impossible() from None
        return np.ascontiguousarray(run.states.T)
    if (states := _search(rules, options)) is None:
        raise NoMatchError(
            "the search for a state to start the chains from found none that is possible, within "
            "its budget. Either this is impossible evidence, or the zeros in the tables are too "
            "many for Gibbs sampling; try another method."
        )
    states[:, list(others)] = list(others.values())
    return states
