"""Exact marginals and draws, from a junction tree."""

import math
from collections.abc import Sequence

import numpy as np

from fermiac._arguments import Floats, States
from fermiac._core.graphical.ancestral import Ancestral
from fermiac._core.graphical.conditioning import Conditioning
from fermiac._core.graphical.junction_tree import JunctionTree
from fermiac._runtime import TooLargeError, memory_limit, require_memory, workers_for_pass, working
from fermiac.graphical._elimination import HOPELESS, Plan, best_plan
from fermiac.graphical._problem import Problem
from fermiac.graphical._run import Options, Run, require_room

# The tables, and messages of at most half their size.
_NUMBERS_PER_ENTRY = 1.5
_NO_CASE: States = np.zeros((1, 0), np.int16)


def plan_for(problem: Problem, limit: float = HOPELESS) -> Plan:
    return best_plan(problem.model.sizes, problem.scopes(problem.factors), problem.free, limit)


def is_affordable(plan: Plan, max_entries: int) -> bool:
    return plan.n_entries <= min(max_entries, memory_limit() / 8 / _NUMBERS_PER_ENTRY / 2)


def require_affordable(problem: Problem, plan: Plan, max_entries: int, advice: str = "") -> None:
    samplers = "'gibbs' or 'rao_blackwell'"
    if problem.model.order is not None:
        samplers = f"'likelihood_weighting', 'rejection', {samplers}"
    advice = advice or f"use a sampler (method={samplers})"
    if plan.n_entries > max_entries:
        size = f"{plan.n_entries:,}" if plan.n_entries < HOPELESS else f"over {HOPELESS:.0e}"
        raise TooLargeError(
            f"the junction tree would have {size} entries, beyond the limit of "
            f"max_entries={max_entries:,}; {advice}, or raise the limit"
        )
    require_memory(_NUMBERS_PER_ENTRY * plan.n_entries, "the junction tree", advice)


def require_trees(n_entries: float, threads: int) -> None:
    """Each thread has its own tables."""
    request = f"the junction trees of workers={threads}"
    require_memory(_NUMBERS_PER_ENTRY * n_entries * threads, request)


class Solver:
    """A tree over some of a problem's variables, for cases of the `given` ones."""

    def __init__(
        self,
        problem: Problem,
        factors: Sequence[int],
        plan: Plan,
        given: Sequence[int] = (),
        cases: States = _NO_CASE,
        workers: int | None = None,
    ):
        self.problem, self.given, self.cases = problem, given, cases
        model, work = problem.model, 5 * plan.n_entries * len(cases)
        threads = min(len(cases), workers_for_pass(workers, work))
        require_trees(plan.n_entries, threads)
        with working(threads) as team:
            self.tree = JunctionTree(model.factors, model.log_values, factors, plan.cliques, team)
            self.job = Conditioning(self.tree, problem.fixed, np.array(given, np.intp), cases)

    def log_totals(self) -> Floats:
        self.job.solve()
        return self.job.log_totals

    def marginals(self) -> tuple[Floats, Floats]:
        """Each case's log-total, and its probabilities for the wanted variables' states."""
        problem, sizes = self.problem, np.array(self.problem.model.sizes)[self.problem.wanted]
        require_memory(3 * len(self.cases) * int(sizes.sum()), "the marginals of so many draws")
        cells = np.full(len(problem.fixed), -1)
        cells[problem.wanted] = np.cumsum(sizes) - sizes
        probabilities = np.zeros((len(self.cases), sizes.sum()))
        self.job.marginals(cells, probabilities)
        probabilities[:, (cells + problem.fixed)[(cells >= 0) & (problem.fixed >= 0)]] = 1
        for variable, states in zip(self.given, self.cases.T, strict=True):
            if cells[variable] >= 0:
                probabilities[np.arange(len(states)), cells[variable] + states] = 1
        return self.job.log_totals, probabilities


def log_total(problem: Problem, plan: Plan) -> float:
    return float(Solver(problem, problem.factors, plan).log_totals()[0])


def exact_marginals(problem: Problem, plan: Plan) -> tuple[float, Floats]:
    (total,), (probabilities,) = Solver(problem, problem.factors, plan).marginals()
    if total == -math.inf:
        raise problem.impossible()
    return float(total), probabilities


def exact_draws(problem: Problem, plan: Plan, options: Options) -> Run:
    require_room(len(problem.wanted), options.size)
    solver = Solver(problem, problem.factors, plan)
    if (total := float(solver.log_totals()[0])) == -math.inf:
        raise problem.impossible()
    tables, values = solver.tree.posterior, solver.tree.values
    tables.accumulate(values)
    order, kept = np.arange(len(plan.cliques))[::-1].copy(), np.array(problem.wanted, np.intp)
    states = np.empty((len(kept), options.size), np.int16)
    with working(workers_for_pass(options.workers, 2 * len(order) * options.size)) as team:
        sampler = Ancestral(tables, values, None, order, problem.fixed, kept, team)
        sampler.fill(states, None, options.key())
    return Run(states, log_normalizer=total, log_normalizer_std_error=0.0)
