"""Sample some variables, and sum the others out exactly.

In a Bayesian network the sampled variables c come from likelihood weighting. Its weight is replaced
by its mean given c, which is P(c, evidence) / Q(c), where Q is the law that c was drawn from. Both
are exact sums, so any subset will do. In a Markov network c comes from a Gibbs chain that redraws
all the other variables at once.
"""

import math
from functools import cached_property

import numpy as np

from fermiac._arguments import Floats, Integers, States
from fermiac.graphical._ancestral import Proposal, refuse_unmatched
from fermiac.graphical._elimination import best_plan, order_with_cuts, plan_in_order
from fermiac.graphical._estimates import Conditionals
from fermiac.graphical._exact import Solver, require_affordable
from fermiac.graphical._gibbs import gibbs_run
from fermiac.graphical._problem import Problem
from fermiac.graphical._run import Options, Run, require_room

# Unless told which, sample as many variables as keep every clique to this many entries.
_LARGEST_CLIQUE = 128


class Collapsed:
    """Draws of the `sampled` variables, grouped into distinct `cases`."""

    def __init__(self, problem: Problem, options: Options):
        model = problem.model
        if options.sampled is not None:
            chosen = model.names.selection("sampled", options.sampled)
            if observed := [model.names[each] for each in chosen if each in problem.observed]:
                raise ValueError(f"sampled has {observed[0]!r}, which the evidence fixes")
            problem = Problem(model, problem.wanted, problem.observed, also=chosen)
            rest = sorted(set(problem.free) - set(chosen))
            self.plan = best_plan(model.sizes, problem.scopes(problem.factors), rest)
        else:
            scopes = problem.scopes(problem.factors)
            rest = order_with_cuts(model.sizes, scopes, problem.free, _LARGEST_CLIQUE)
            self.plan = plan_in_order(model.sizes, scopes, rest)
        require_affordable(problem, self.plan, options.max_entries, "add variables to sampled")
        self.problem, self.options = problem, options
        self.sampled = sorted(set(problem.free) - set(rest))
        self.cases, self.owners = _distinct(self.run.states)

    @cached_property
    def _causes(self) -> list[int]:
        """The variables that are drawn on the way to the sampled ones."""
        return self.problem.model.ancestors(self.sampled, self.problem.observed)

    @cached_property
    def run(self) -> Run:
        problem, options = self.problem, self.options
        if not self.sampled:
            require_room(0, options.size)
            return Run(np.zeros((0, options.size), np.int16))
        if problem.model.order is None:
            return gibbs_run(problem, options, self.sampled, [self.plan])
        return Run(Proposal(problem, self._causes, self.sampled, options).draw(options.size)[0])

    def _solver(self, factors: list[int]) -> Solver:
        problem, plan = self.problem, self.plan
        if factors is not problem.factors:
            inside = set(factors)
            order = [clique[0] for clique in plan.cliques if clique[0] in inside]
            plan = plan_in_order(problem.model.sizes, problem.scopes(factors), order)
        return Solver(problem, factors, plan, self.sampled, self.cases, self.options.workers)

    def _warn_of_unreached_causes(self) -> None:
        """As likelihood weighting would, for the findings below a state that was never sampled."""
        problem, model = self.problem, self.problem.model
        pairs = zip(self.sampled, self.cases.T, strict=True)
        below = {v for v, states in pairs if len(np.unique(states)) < model.sizes[v]}
        for variable in problem.factors:
            if not below.isdisjoint(set(model.scopes[variable][1:]) - problem.observed.keys()):
                below.add(variable)
        if findings := below & problem.observed.keys():
            sampler = Proposal(problem, model.ancestors(findings), [], self.options, weighs=True)
            sampler.draw(self.options.size)
            sampler.warn_of_unreached_causes(findings)

    def _weighted(self, states: States, log_totals: Floats) -> Run:
        if log_totals.max() == -math.inf:
            if not self.sampled:
                raise self.problem.impossible()
            refuse_unmatched(self.problem, self.options.size)
        if not self.sampled:
            return Run(states, None, None, float(log_totals[0]), 0.0)
        if self.run.edges is not None:
            return Run(states, None, self.run.edges)
        self._warn_of_unreached_causes()
        return Run(states, (log_totals - self._solver(self._causes).log_totals())[self.owners])

    def conditionals(self) -> tuple[Run, Conditionals]:
        log_totals, probabilities = self._solver(self.problem.factors).marginals()
        return self._weighted(self.run.states, log_totals), Conditionals(probabilities, self.owners)

    def completed(self) -> Run:
        """Draws of every variable, with the others drawn exactly given the sampled ones."""
        fixed, size = self.problem.fixed, self.options.size
        require_room(len(fixed), size)
        states = np.repeat(np.maximum(fixed, 0)[:, None], size, 1)
        states[self.sampled] = self.run.states
        members = np.argsort(self.owners, kind="stable")
        starts = np.append(0, np.cumsum(np.bincount(self.owners)))
        job = self._solver(self.problem.factors).job
        job.complete(states, members, starts, self.options.key())
        return self._weighted(states, job.log_totals)


def _distinct(states: States) -> tuple[States, Integers]:
    """The distinct draws, indexed (case, variable), and the case of each draw."""
    if not len(states):
        return np.zeros((1, 0), np.int16), np.zeros(states.shape[1], np.intp)
    rows = np.ascontiguousarray(states.T)
    _, firsts, owners = np.unique(rows.view(f"V{2 * len(states)}")[:, 0], True, True)
    return rows[firsts], owners


def rao_blackwell(problem: Problem, options: Options) -> Run:
    return Collapsed(problem, options).completed()
