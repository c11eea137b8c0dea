"""Probabilities with standard errors, from any run of draws.

A *cell* is one state of one variable. A draw gives each cell a value whose mean is the cell's
probability: 0 or 1, or an exact conditional probability.
"""

import math
from collections.abc import Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np

from fermiac._arguments import Floats, Integers, States
from fermiac._core.graphical.tally import count_batches, tally
from fermiac._core.importance import normalize
from fermiac._errors import ConvergenceWarning, WeightCollapseWarning, warn
from fermiac._runtime import require_memory
from fermiac.graphical._run import Run
from fermiac.mcmc._diagnostics import LEAST_ESS, Diagnostics

_BATCHES_PER_CHAIN = 128


class Indicators(NamedTuple):
    """Draws indexed (variable, draw), and each variable's number of states."""

    states: Sequence[States]
    sizes: Sequence[int]

    def moments(self, weights: Floats) -> tuple[Floats, Floats]:
        """The weighted means, and the sums of the squares of weight times deviation."""
        means, spreads = [np.zeros(0)], [np.zeros(0)]
        for row, size in zip(self.states, self.sizes, strict=True):
            sums, squares = tally(row, size, weights)
            means.append(mean := sums / sums.sum())
            spreads.append(squares * (1 - mean) ** 2 + (squares.sum() - squares) * mean**2)
        return np.concatenate(means), np.concatenate(spreads)

    def batch_means(self, firsts: Integers, length: int) -> Floats:
        pairs = zip(self.states, self.sizes, strict=True)
        counts = [count_batches(row, size, firsts, length) for row, size in pairs]
        return np.hstack([np.zeros((len(firsts), 0)), *counts], dtype=np.float64) / length


class Conditionals(NamedTuple):
    """Probabilities indexed (case, cell), and the case of each draw."""

    values: Floats
    owners: Integers

    def moments(self, weights: Floats) -> tuple[Floats, Floats]:
        sums, squares = (np.bincount(self.owners, each) for each in (weights, weights**2))
        # From the heaviest case, so that a cell that never varies gets its value exactly.
        means = self.values[sums.argmax()]
        means = np.clip(means + np.einsum("i,ij->j", sums, self.values - means), 0, 1)
        return means, np.einsum("i,ij->j", squares, (self.values - means) ** 2)

    def batch_means(self, firsts: Integers, length: int) -> Floats:
        sums = np.zeros((len(firsts), self.values.shape[1]))
        for offset in range(length):
            sums += self.values[self.owners[firsts + offset]]
        return sums / length


class Estimates(NamedTuple):
    probabilities: Floats
    std_errors: Floats
    ess: float


class Weighing:
    """A run's weights, which sum to one, and what they say about the normaliser."""

    def __init__(self, run: Run):
        self.run, self.size = run, int(run.states.shape[1])
        self.ess = float(self.size)
        self.log_normalizer, self.std_error = run.log_normalizer, run.log_normalizer_std_error
        if run.log_weights is not None:
            self._scaled, log_total, self.ess = normalize(run.log_weights)
            self.log_normalizer = log_total - math.log(self.size)
            if self.size > 1:
                self.std_error = math.sqrt(max(0, self.size / self.ess - 1) / (self.size - 1))

    @cached_property
    def weights(self) -> Floats:
        weights = (
            np.full(self.size, 1 / self.size) if self.run.log_weights is None else self._scaled
        )
        weights.flags.writeable = False
        return weights

    def warn_of_collapse(self) -> None:
        if self.ess < min(LEAST_ESS, self.size / 10):
            warn(
                f"the {self.size:,} weighted draws count for only {self.ess:.1f}, so estimates may "
                "be far off and their standard errors too small. Raise size, or try "
                "method='exact', 'rao_blackwell' or 'gibbs'.",
                WeightCollapseWarning,
            )


@np.errstate(all="ignore")
def _of_chains(
    cells: Indicators | Conditionals, edges: Integers, means: Floats, variances: Floats, judge: bool
) -> Estimates:
    """From the means of batches, whose autocorrelation and differences between chains count."""
    size, n_chains, shortest = int(edges[-1]), len(edges) - 1, int(np.diff(edges).min())
    length = -(-shortest // _BATCHES_PER_CHAIN)
    n_batches = shortest // length
    firsts = (edges[:-1, None] + length * np.arange(n_batches)).ravel()
    request = f"the standard errors of {len(means):,} states from n_chains={n_chains:,}"
    require_memory(3 * len(firsts) * len(means), request)
    checks = Diagnostics(cells.batch_means(firsts, length).reshape(n_chains, n_batches, len(means)))
    varies = (variances > 1e-20) | (n_batches < 4)
    errors = np.where(varies, checks.std_error, 0) * math.sqrt(len(firsts) * length / size)
    ess = float(np.fmin.reduce(variances[varies] / errors[varies] ** 2, initial=size))
    independent = np.min(checks.ess_mean[varies], initial=np.inf)
    if judge and not independent >= min(LEAST_ESS, len(firsts) / 4):
        warn(
            f"the chains disagree or mix slowly: {size:,} draws count for about {ess:.0f}, so "
            "estimates may be far off. Raise size, or try another method."
            if n_batches >= 4
            else f"{size:,} draws from {n_chains} chains are too few to check",
            ConvergenceWarning,
        )
    return Estimates(means, errors, ess)


def estimate(cells: Indicators | Conditionals, weighing: Weighing, judge: bool) -> Estimates:
    """With `judge`, warn if chains should not be trusted."""
    means, spreads = cells.moments(weighing.weights)
    if weighing.run.edges is not None:
        return _of_chains(cells, weighing.run.edges, means, spreads * weighing.size, judge)
    # The delta method, with Bessel's correction for the effective number of draws.
    ess = weighing.ess
    return Estimates(means, np.sqrt(spreads * (ess / (ess - 1) if ess > 1 else np.nan)), ess)
