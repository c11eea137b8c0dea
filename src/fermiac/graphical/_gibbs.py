"""Gibbs sampling, with the variables that zeros tie together redrawn as blocks."""

import itertools
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from fermiac._arguments import Floats, Key, States
from fermiac._core.graphical.gibbs import Gibbs
from fermiac._core.graphical.junction_tree import JunctionTree
from fermiac._errors import ConvergenceWarning, warn
from fermiac._runtime import require_memory, workers_for_pass, working
from fermiac.graphical._elimination import Plan, best_plan, order_with_cuts, plan_in_order
from fermiac.graphical._exact import require_trees
from fermiac.graphical._labels import listed
from fermiac.graphical._problem import Problem
from fermiac.graphical._run import Options, Run, require_room
from fermiac.graphical._starts import possible_states
from fermiac.graphical._support import Constraint, Support, find_constraints, tied_groups

# Entries under this share of their table's largest hold a chain back nearly as zeros do.
_NEAR_ZERO = 0.02
# A block's tree may have so many entries, and some more for each variable.
_NEEDED_BLOCK, _HELPFUL_BLOCK, _PER_VARIABLE = 2**14, 2**11, 32
_PARTIAL_CLIQUE = 32
# Sweeps that ignore the sizes of the entries, to scatter the chains and to look for a trap.
_SCATTER, _PROBE = 10, 100


def _block(problem: Problem, group: list[int], allowance: int) -> Plan | None:
    limit = allowance + _PER_VARIABLE * len(group)
    plan = best_plan(problem.model.sizes, problem.scopes(problem.factors_of(group)), group, limit)
    return plan if plan.n_entries <= limit else None


def _members(block: Plan) -> list[int]:
    return [clique[0] for clique in block.cliques]


def _most_of(problem: Problem, group: list[int]) -> Plan:
    sizes, scopes = problem.model.sizes, problem.scopes(problem.factors_of(group))
    return plan_in_order(sizes, scopes, order_with_cuts(sizes, scopes, group, _PARTIAL_CLIQUE))


class Sweep:
    """The blocks of a sweep. Variables that near-zeros tie are a block, or most of them are.

    Of those that zeros tie but no block holds together, the `loose` ones may trap a chain, and the
    `watched` ones may hold it back.
    """

    def __init__(self, problem: Problem, support: Support, given: Sequence[Plan]):
        self.problem, self.blocks = problem, list[Plan]()
        self._homes: dict[int, set[int]] = {variable: set() for variable in problem.free}
        for each in given:
            self._add(each)
        for group in self._join(find_constraints(problem, _NEAR_ZERO), _HELPFUL_BLOCK):
            if not given:
                self._add(_most_of(problem, group))
        watched, loose = (
            list(itertools.chain(*self._join(constraints, _NEEDED_BLOCK)))
            for constraints in (find_constraints(problem), support.constraints)
        )
        self.watched, self.loose = [v for v in watched if v not in support.forced], loose
        self.singles = [variable for variable, homes in self._homes.items() if not homes]
        self.cost = 30 * len(problem.free) + 5 * sum(block.n_entries for block in self.blocks)

    def _join(self, constraints: dict[int, Constraint], allowance: int) -> list[list[int]]:
        """Make a block of each group that is in none, and return those that are too large."""
        left = []
        for group in tied_groups(constraints):
            if not set.intersection(*(self._homes[variable] for variable in group)):
                if block := _block(self.problem, group, allowance):
                    self._add(block)
                else:
                    left.append(group)
        return left

    def _add(self, block: Plan) -> None:
        for variable in _members(block):
            self._homes[variable].add(len(self.blocks))
        self.blocks.append(block)

    def kernel(self, log_values: Floats, workers: int) -> Gibbs:
        problem, factors = self.problem, self.problem.model.factors
        blankets = [problem.blankets[variable] for variable in self.singles]
        require_trees(sum(block.n_entries for block in self.blocks), workers)
        with working(workers) as team:
            trees = [
                JunctionTree(factors, log_values, problem.factors_of(_members(b)), b.cliques, team)
                for b in self.blocks
            ]
            singles = np.array(self.singles, np.intp)
            return Gibbs(factors, log_values, singles, blankets, trees, team)


def _judge(sweep: Sweep, walks: States) -> None:
    """`walks`, indexed (watched variable, chain, sweep), weighed all possible states alike."""
    model, watched, lows, highs = sweep.problem.model, sweep.watched, walks.min(2), walks.max(2)
    frozen = np.ma.array(lows, mask=lows != highs)
    apart = np.ma.filled(frozen.max(1) > frozen.min(1), False) & np.isin(watched, sweep.loose)
    advice = "try method='exact'"
    advice += ", 'likelihood_weighting' or 'rao_blackwell'" * (model.order is not None)

    def named(chosen: Any) -> str:
        return listed([model.names[each] for each in itertools.compress(watched, chosen)], 5)

    if apart.any():
        raise ValueError(
            "deterministic tables trap Gibbs sampling: chains that start apart can never move "
            f"{named(apart)}, and the {len(sweep.loose)} variables that the zeros tie together "
            f"are too many to redraw at once; {advice}"
        )
    doubtful = np.isin(watched, sweep.loose) | (lows.min(1) == highs.max(1))
    if doubtful.any():
        warn(
            f"zeros in the tables tie together {len(watched)} variables, too many to redraw at "
            f"once, so Gibbs sampling may be trapped in some states of {named(doubtful)}; to "
            f"check, {advice}",
            ConvergenceWarning,
        )


def _scatter(sweep: Sweep, states: States, workers: int, key: Key) -> None:
    """Move the chains as if all possible states were equally likely, and watch for a trap."""
    flat = sweep.kernel(np.where(sweep.problem.model.log_values > -np.inf, 0.0, -np.inf), workers)
    edges = np.arange(len(states) + 1) * _PROBE * bool(sweep.watched)
    walks = flat.run(states, _SCATTER, key, sweep.watched, edges)
    if sweep.watched:
        _judge(sweep, walks.reshape(-1, len(states), _PROBE))


def gibbs_run(
    problem: Problem, options: Options, kept: Sequence[int], blocks: Sequence[Plan] = ()
) -> Run:
    n_chains, size = min(options.n_chains, options.size), options.size
    require_room(len(kept), size)
    require_memory(n_chains * _PROBE * len(problem.fixed) / 4, f"n_chains={n_chains:,}")
    support = Support(problem)
    states = possible_states(problem, support, replace(options, n_chains=n_chains))
    sweep = Sweep(problem, support, blocks)
    burn_in = max(100, size // n_chains // 10) if options.burn_in is None else options.burn_in
    work = sweep.cost * (size * options.thin + burn_in * n_chains)
    workers = min(n_chains, workers_for_pass(options.workers, work))
    _scatter(sweep, states, workers, options.key())
    edges = np.arange(n_chains + 1) * size // n_chains
    chains = sweep.kernel(problem.model.log_values, workers)
    return Run(chains.run(states, burn_in, options.key(), kept, edges, options.thin), None, edges)


def gibbs(problem: Problem, options: Options) -> Run:
    return gibbs_run(problem, options, problem.wanted)
