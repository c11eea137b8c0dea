"""The samplers that draw a Bayesian network's variables after their parents."""

import math
from collections.abc import Container, Sequence
from typing import NoReturn

import numpy as np

from fermiac._arguments import Floats, States
from fermiac._core.graphical.ancestral import Ancestral
from fermiac._errors import BudgetError, ErrorBarWarning, warn
from fermiac._runtime import workers_for_pass, working
from fermiac.graphical._exact import log_total, plan_for
from fermiac.graphical._problem import Problem
from fermiac.graphical._run import Options, Run, require_room

# The tree that may be spent on explaining a failure.
_DIAGNOSIS_ENTRIES = 10**7
# By default, rejection may draw this many variables in all.
_DEFAULT_BUDGET = 2 * 10**9
# The variables that one batch of proposals holds.
_BATCH = 2**22


class NoMatchError(BudgetError, ValueError):
    """No draw agreed with the evidence, which may yet be possible."""


def refuse_unmatched(problem: Problem, n_draws: int) -> NoReturn:
    evidence = Problem(problem.model, [], problem.observed)
    plan = plan_for(evidence, _DIAGNOSIS_ENTRIES)
    verdict = "It is impossible evidence, or too unlikely for this method"
    if plan.n_entries <= _DIAGNOSIS_ENTRIES:
        if (total := log_total(evidence, plan)) == -math.inf:
            raise problem.impossible()
        verdict = f"It is possible, with a probability of 10^{total / math.log(10):.1f}"
    raise NoMatchError(
        f"no draw of {n_draws:,} matched the evidence {problem.describe_evidence()}. {verdict}; "
        "try method='exact' or 'gibbs'"
    )


class Proposal:
    """Draws of the variables `kept`, from the tables in `order`."""

    def __init__(
        self,
        problem: Problem,
        order: Sequence[int],
        kept: Sequence[int],
        options: Options,
        weighs: bool = False,
    ):
        model, self.problem, self.options, self.n_kept = problem.model, problem, options, len(kept)
        self.order = [variable for variable in order if model.sizes[variable] > 1]
        self.meets_evidence = not problem.observed.keys().isdisjoint(self.order)
        steps, rows = np.array(self.order, np.intp), np.array(kept, np.intp)
        logs = model.log_values if weighs else None
        with working(workers_for_pass(options.workers, 2 * len(order) * options.size)) as team:
            self.core = Ancestral(
                model.factors, model.cumulative, logs, steps, problem.fixed, rows, team
            )

    def draw(self, size: int) -> tuple[States, Floats | None]:
        require_room(self.n_kept, size)
        states = np.empty((self.n_kept, size), np.int16)
        log_weights = np.empty(size) if self.meets_evidence else None
        self.core.fill(states, log_weights, self.options.key())
        return states, log_weights

    def warn_of_unreached_causes(self, findings: Container[int]) -> None:
        """Equal weights look perfect even if the cause that explains a finding was never drawn."""
        for variable, best_fit in zip(self.order, self.core.best_fits, strict=True):
            gap = (
                self.problem.log_factor(variable)[1].max() - best_fit if variable in findings else 0
            )
            if gap > math.log(max(self.options.size / 10, 100)):
                warn(
                    f"the evidence on {self.problem.model.names[variable]!r} is "
                    f"10^{gap / math.log(10):.1f} times as likely under states of its parents that "
                    "no draw reached, so the estimates may be far off and their standard errors "
                    "too small. Try method='exact' or 'gibbs'.",
                    ErrorBarWarning,
                )
                return


def ancestral(problem: Problem, options: Options) -> Run:
    states, _ = Proposal(problem, problem.factors, problem.wanted, options).draw(options.size)
    return Run(states, log_normalizer=0.0, log_normalizer_std_error=0.0)


def likelihood_weighting(problem: Problem, options: Options) -> Run:
    """Clamp the evidence, and weigh each draw by the product of the evidence's own tables."""
    sampler = Proposal(problem, problem.factors, problem.wanted, options, weighs=True)
    states, log_weights = sampler.draw(options.size)
    if log_weights is None:
        return Run(states, log_normalizer=0.0, log_normalizer_std_error=0.0)
    if log_weights.max() == -math.inf:
        refuse_unmatched(problem, options.size)
    sampler.warn_of_unreached_causes(problem.observed)
    return Run(states, log_weights)


def _accepted(batches: list[States], n_proposals: int) -> Run:
    states = np.ascontiguousarray(np.concatenate(batches, 1))
    rate = states.shape[1] / n_proposals
    return Run(states, None, None, math.log(rate), math.sqrt((1 - rate) / states.shape[1]))


def rejection(problem: Problem, options: Options) -> Run:
    """Propose from the prior until `size` draws match. A `BudgetError` holds a `Run`."""
    size, sampler = options.size, Proposal(problem, problem.factors, problem.wanted, options)
    if not sampler.meets_evidence:
        return ancestral(problem, options)
    require_room(2 * len(problem.wanted), size)
    budget = options.max_proposals or max(100 * size, _DEFAULT_BUDGET // len(sampler.order))
    batches, found, spent = [], 0, 0
    # Stop early if even a generous bound on the rate could not finish within the budget.
    while spent < budget and (found + 6 * math.sqrt(found) + 15) * budget >= size * spent:
        due = math.ceil(1.1 * (size - found) * (spent + 1) / (found + 1)) + 100
        count = min(due, budget - spent, max(4096, _BATCH // (len(problem.wanted) + 4)))
        states, log_weights = sampler.draw(count)
        matches = np.flatnonzero(log_weights == 0)[: size - found]
        batches.append(states.take(matches, 1))
        found += len(matches)
        if found == size:
            return _accepted(batches, spent + int(matches[-1]) + 1)
        spent += count
    if not found:
        refuse_unmatched(problem, spent)
    raise BudgetError(
        f"{found:,} of {spent:,} proposals matched the evidence, so size={size:,} needs about "
        f"{size * spent / found:.2g}, beyond the budget of max_proposals={budget:,}. Raise that, "
        "or try method='likelihood_weighting', 'gibbs' or 'exact'.",
        _accepted(batches, spent),
    )
