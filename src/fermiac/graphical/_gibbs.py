"""Gibbs sampling, with the variables that zeros tie together redrawn as blocks."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from fermiac._arguments import Floats, States
from fermiac._core.graphical.gibbs import Gibbs
from fermiac._core.graphical.junction_tree import JunctionTree
from fermiac._errors import ConvergenceWarning, warn
from fermiac._runtime import require_memory, workers_for_pass, working
from fermiac.graphical._elimination import Plan, best_plan, order_with_cuts, plan_in_order
from fermiac.graphical._labels import listed
from fermiac.graphical._model import Problem
from fermiac.graphical._run import Options, Run, require_room
from fermiac.graphical._starts import possible_states
from fermiac.graphical._support import Support, find_constraints, tied_groups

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
    """The blocks of a sweep, and the `loose` variables whose group is too large to be one.

    Variables that near-zeros tie are a block if they can be, or else most of them are.
    """

    def __init__(self, problem: Problem, support: Support, given: Sequence[Plan]):
        self.problem, self.blocks, self.loose = problem, list[Plan](), list[int]()
        self._homes: dict[int, set[int]] = {variable: set() for variable in problem.free}
        for each in given:
            self._add(each)
        for group in filter(self._is_split, tied_groups(find_constraints(problem, _NEAR_ZERO))):
            if block := _block(problem, group, _HELPFUL_BLOCK):
                self._add(block)
            elif not given:
                self._add(_most_of(problem, group))
        for group in filter(self._is_split, tied_groups(support.constraints)):
            if block := _block(problem, group, _NEEDED_BLOCK):
                self._add(block)
            else:
                self.loose += group
        self.singles = [variable for variable, homes in self._homes.items() if not homes]
        self.cost = 30 * len(problem.free) + 5 * sum(block.n_entries for block in self.blocks)

    def _add(self, block: Plan) -> None:
        for variable in _members(block):
            self._homes[variable].add(len(self.blocks))
        self.blocks.append(block)

    def _is_split(self, group: list[int]) -> bool:
        return not set.intersection(*(self._homes[variable] for variable in group))

    def kernel(self, log_values: Floats, workers: int) -> Gibbs:
        problem, factors = self.problem, self.problem.model.factors
        blankets = [problem.blankets[variable] for variable in self.singles]
        with working(workers) as team:
            trees = [
                JunctionTree(factors, log_values, problem.factors_of(_members(b)), b.cliques, team)
                for b in self.blocks
            ]
            singles = np.array(self.singles, np.intp)
            return Gibbs(factors, log_values, singles, blankets, trees, team)


def _judge_loose(problem: Problem, loose: list[int], walks: States) -> None:
    """`walks`, indexed (variable, chain, sweep), gave every possible state the same weight."""
    names, lows, highs = problem.model.names, walks.min(2), walks.max(2)
    frozen = np.ma.array(lows, mask=lows != highs)
    apart = np.flatnonzero(np.ma.filled(frozen.max(1) > frozen.min(1), False))
    advice = "try method='exact'" + ", 'likelihood_weighting' or 'rao_blackwell'" * (
        problem.model.order is not None
    )
    if apart.size:
        raise ValueError(
            "deterministic tables trap Gibbs sampling: chains that start apart can never move "
            f"{listed([names[loose[k]] for k in apart], 5)}, and the {len(loose)} variables that "
            f"the zeros tie together are too many to redraw at once; {advice}"
        )
    warn(
        f"zeros in the tables tie together {len(loose)} variables "
        f"({listed([names[each] for each in loose], 5)}), too many to redraw at once, so Gibbs "
        f"sampling may be trapped in a part of the possible states; to check, {advice}",
        ConvergenceWarning,
    )


def gibbs_run(
    problem: Problem, options: Options, kept: Sequence[int], blocks: Sequence[Plan] = ()
) -> Run:
    n_chains, size = min(options.n_chains, options.size), options.size
    require_room(len(kept), size)
    require_memory(n_chains * _PROBE * len(problem.fixed) / 4, f"n_chains={n_chains:,}")
    support = Support(problem)
    states = possible_states(problem, support, replace(options, n_chains=n_chains))
    sweep, log_values = Sweep(problem, support, blocks), problem.model.log_values
    burn_in = max(100, size // n_chains // 10) if options.burn_in is None else options.burn_in
    work = sweep.cost * (size * options.thin + burn_in * n_chains)
    workers = min(n_chains, workers_for_pass(options.workers, work))
    flat = sweep.kernel(np.where(log_values > -np.inf, 0.0, -np.inf), workers)
    edges = np.arange(n_chains + 1) * _PROBE * bool(sweep.loose)
    walks = flat.run(states, _SCATTER, options.key(), sweep.loose, edges)
    if sweep.loose:
        _judge_loose(problem, sweep.loose, walks.reshape(-1, n_chains, _PROBE))
    edges = np.arange(n_chains + 1) * size // n_chains
    chains = sweep.kernel(log_values, workers)
    return Run(chains.run(states, burn_in, options.key(), kept, edges, options.thin), None, edges)


def gibbs(problem: Problem, options: Options) -> Run:
    return gibbs_run(problem, options, problem.wanted)
