"""Small models, exact oracles that share no code with fermiac, and statistical assertions."""

import subprocess
import sys
import textwrap
from contextlib import contextmanager
from functools import cache

import numpy as np
from scipy import stats

import fermiac as fm
from fermiac._core.kernels import dispatch
from fermiac._core.machine import Machine
from fermiac._core.schedule import Schedule
from fermiac._runtime import working
from fermiac._trace.lower import lower
from fermiac.distributions import Bernoulli, Distribution, Gamma, Normal, Poisson

# A right answer fails one statistical assertion with about this probability.
FALSE_ALARM = 1e-6


class Model(fm.StateSpaceModel):
    """A unit random walk in unit noise, with any of its methods replaced and others added."""

    def __init__(self, initial=None, transition=None, observation=None, **more):
        vars(self).update(more)
        self.initial = initial or (lambda: Normal(0.0, 1.0))
        self.transition = transition or (lambda x, step: Normal(x, 1.0))
        self.observation = observation or (lambda x, step: Normal(x, 1.0))


class Chain(fm.StateSpaceModel):
    """A hidden Markov model with two states."""

    start = np.array([0.6, 0.4])
    moves = np.array([[0.7, 0.3], [0.2, 0.8]])
    emissions = np.array([0.1, 0.8])

    def initial(self):
        return Bernoulli(self.start[1])

    def transition(self, x, step):
        return Bernoulli(self.moves[x, 1])

    def observation(self, x, step):
        return Bernoulli(self.emissions[x])


class Score(Distribution):
    """An observation with a given log-density, whatever its value."""

    def __init__(self, log_density):
        self.log_density = log_density

    def logpdf(self, value):
        return self.log_density


def assert_mean(draws, expected, slack=0.0):
    """The mean of independent draws is within its t interval, widened by a known bias."""
    draws = np.asarray(draws, float)
    error = draws.std(0, ddof=1) / np.sqrt(len(draws))
    limit = stats.t.isf(FALSE_ALARM / 2 / error.size, len(draws) - 1) * error + slack
    assert np.all(abs(draws.mean(0) - expected) <= limit), (draws.mean(0), expected, limit)


def assert_frequencies(counts, probabilities):
    """Pearson's test, with rare cells pooled; an impossible cell must be empty."""
    counts, expected = np.asarray(counts), np.sum(counts) * np.asarray(probabilities)
    assert not counts[expected == 0].any()
    rare = expected < 10
    if expected[rare].sum() >= 10:
        counts = np.append(counts[~rare], counts[rare].sum())
        expected = np.append(expected[~rare], expected[rare].sum())
    else:
        assert counts[rare].sum() <= stats.poisson.isf(FALSE_ALARM, expected[rare].sum() + 1e-9)
        counts, expected = counts[~rare], expected[~rare]
    statistic = ((counts - expected) ** 2 / expected).sum()
    assert statistic < stats.chi2.isf(FALSE_ALARM, max(1, len(counts) - 1))


def assert_uniform(values):
    assert stats.kstest(values, "uniform").pvalue > FALSE_ALARM
    edges = np.r_[0, 1e-4, 1e-3, np.linspace(0.01, 0.99, 50), 1 - 1e-3, 1 - 1e-4, 1]
    assert_frequencies(np.histogram(values, edges)[0], np.diff(edges))


def grid_solution(grid, start, move, weigh, n_steps):
    """The log-likelihood and the filtered and smoothed probabilities of a scalar state.

    `start(x)`, `move(x, new, t)` and `weigh(x, t)` are densities, integrated on an even grid.
    """
    width, log_likelihood = grid[1] - grid[0], 0.0
    kernels = [move(grid[:, None], grid, t) * width for t in range(1, n_steps)]
    filtered = []
    for t in range(n_steps):
        joint = (filtered[-1] @ kernels[t - 1] if t else start(grid) * width) * weigh(grid, t)
        log_likelihood += np.log(joint.sum())
        filtered.append(joint / joint.sum())
    smoothed, later = [filtered[-1]], np.ones(len(grid))
    for t in range(n_steps - 2, -1, -1):
        later = kernels[t] @ (later * weigh(grid, t + 1))
        later /= later.max()
        smoothed.insert(0, filtered[t] * later / (filtered[t] @ later))
    return log_likelihood, np.array(filtered), np.array(smoothed)


class Counts(fm.StateSpaceModel):
    """A skewed rate that drifts with the step, seen through counts."""

    y = (3, 0, 1, 7, np.nan, 2)

    def initial(self):
        return Gamma(3, 1)

    def transition(self, x, step):
        return Gamma(4, (x + 1 + 0.2 * step.index) / 6)

    def observation(self, x, step):
        return Poisson(x)


class ExactCounts:
    """The solution of `Counts`. A model that could reach SciPy would be traced at every run."""

    grid = np.linspace(0.004, 40, 1500)

    @staticmethod
    def log_move(x, new, t):
        return stats.gamma.logpdf(new, 4, scale=(x + 1 + 0.2 * t) / 6)

    @staticmethod
    def log_weigh(x, t):
        return np.zeros_like(x) if np.isnan(Counts.y[t]) else stats.poisson.logpmf(Counts.y[t], x)

    @classmethod
    @cache
    def solution(cls, n_steps=6):
        return grid_solution(
            cls.grid,
            stats.gamma(3).pdf,
            lambda x, new, t: np.exp(cls.log_move(x, new, t)),
            lambda x, t: np.exp(cls.log_weigh(x, t)),
            n_steps,
        )


@contextmanager
def kernels_of(instruction_set):
    before = dispatch.selected()
    dispatch.select(instruction_set)
    try:
        yield
    finally:
        dispatch.select(before)


def run_graph(graph, output, states, step):
    """A node's tape, and its values at states indexed (row, lane)."""
    tape, (_, count) = lower(graph, output), states.shape
    schedule = Schedule(np.tile(step, (16, 1)), lambda index: (Machine(tape, 1), None))
    with working(1) as team:
        (values,) = schedule.along(np.array([0]), states[None], count, output.size, (0, 0), team)
    return tape, values


def run_python(code, timeout=60, **options):
    """Run code in a new interpreter, and return what it prints."""
    done = subprocess.run(
        [sys.executable, "-c", textwrap.dedent(code)],
        capture_output=True,
        text=True,
        timeout=timeout,
        check=False,
        **options,
    )
    assert done.returncode == 0, done.stderr
    return done.stdout


def assert_chain_mean(values, expected, slack=0.0):
    """For values indexed (chain, draw, ...), by the means of 40 or more long batches."""
    values = np.asarray(values, float)
    n_batches = -(-40 // len(values))
    length = values.shape[1] // n_batches
    batches = values[:, : n_batches * length].reshape(-1, length, *values.shape[2:])
    assert_mean(batches.mean(1), expected, slack)


def assert_chain_law(draws, law):
    """Draws indexed (chain, draw, ...) fall below five of a law's quantiles as often as is due."""
    levels = np.array([0.03, 0.25, 0.5, 0.75, 0.97])
    assert_chain_mean(np.stack([draws < law.ppf(level) for level in levels], -1), levels)
