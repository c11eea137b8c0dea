"""Hidden Markov models with a finite number of states."""

from dataclasses import dataclass
from typing import Any, NoReturn

import numpy as np
from numpy.typing import ArrayLike

from fermiac._arguments import Floats, Integers, Seed, as_count, as_key, as_real, first_entry
from fermiac._core.graphical.backward import Traceback, smooth
from fermiac._core.graphical.forward import Forward
from fermiac._core.graphical.viterbi import viterbi
from fermiac._core.memory import aligned
from fermiac._errors import ZeroLikelihoodError
from fermiac._probabilities import as_probability_rows
from fermiac._runtime import require_memory, workers_for_pass, working
from fermiac.graphical._emissions import check_observation, log_likelihoods
from fermiac.graphical._tables import is_numbered
from fermiac.statespace._data import read_numbers

# A kernel reads whole groups of vectors, past the end of the last matrix.
_PADDING = 32


@dataclass(frozen=True, eq=False, repr=False)
class HMMResult:
    """What `HMM.filter` and `HMM.smooth` return.

    Attributes
    ----------
    log_likelihood : float
        That of all the rows.
    log_likelihood_increments : ndarray
        The log-likelihood of each row given the earlier ones.
    probabilities : ndarray
        Indexed (time, state): given the rows so far if filtered, and given all if smoothed.
    """

    log_likelihood: float
    log_likelihood_increments: Floats
    probabilities: Floats

    def __repr__(self) -> str:
        n_steps, n_states = self.probabilities.shape
        return f"HMMResult({n_steps=}, {n_states=}, log_likelihood={self.log_likelihood:.4f})"


@np.errstate(over="ignore")
def _result_of(chain: Forward) -> HMMResult:
    return HMMResult(float(chain.increments.sum()), chain.increments, chain.probabilities)


def _refuse_invalid(table: Floats) -> NoReturn:
    wrong = ~(table < np.inf) & ~np.isnan(table).all(1, keepdims=True)
    raise ValueError(
        "log-likelihoods must be below +inf, and NaN only in a whole row that is missing, but "
        + first_entry("data", table, wrong)
    )


def _refuse_impossible(row: int) -> NoReturn:
    raise ZeroLikelihoodError(
        f"the data are impossible: row {row} has zero likelihood in every state that the chain "
        "can be in by then",
        row,
    )


def _common_order(*orders: Any) -> list[Any] | None:
    """States go by position, so any pandas labels on them must agree."""
    axes = [list(order) for order in orders if order is not None]
    named = [axis for axis in axes if not is_numbered(axis)]
    for other in named[1:]:
        if other != named[0] and set(other) == set(named[0]):
            raise ValueError(f"the states are labelled in two orders, {named[0]} and {other}")
    return next(iter(named), None)


class HMM:
    """A hidden Markov model, solved exactly.

    Each method takes `data`. With no `observation`, that is an array of log-likelihoods indexed
    (time, state), in which -inf rules a state out and a row of NaN is missing. With one, it is
    the series itself, in any form that `fermiac.particle_filter` takes.

    Parameters
    ----------
    initial : array_like
        The probability of each state in the first row.
    transition : array_like
        Indexed (from, to). For a chain that varies it is indexed (step, from, to), where
        ``transition[t]`` leads from row t to row t + 1, so there is one fewer than there are rows.
    observation : distribution, list or dict, optional
        A list with a distribution for each state (fermiac's, SciPy's or your own); or one
        distribution with the states on its parameters' first axis, as ``Poisson([2, 9])`` or
        ``Categorical(table)``; or a dict of those, for independent columns.

    Examples
    --------
    >>> from fermiac.distributions import Bernoulli
    >>> from fermiac.graphical import HMM
    >>> hmm = HMM([0.6, 0.4], [[0.7, 0.3], [0.2, 0.8]], Bernoulli([0.1, 0.8]))
    >>> hmm.smooth([1, 0, 1]).probabilities[:, 1].round(3)
    array([0.786, 0.55 , 0.882])
    >>> hmm.viterbi([1, 0, 1]), hmm.sample_paths([1, 0, 1], 1000, rng=0).shape
    (array([1, 1, 1]), (1000, 3))
    """

    def __init__(self, initial: ArrayLike, transition: ArrayLike, observation: Any = None):
        start, moves = as_real("initial", initial), as_real("transition", transition)
        if start.ndim != 1 or not start.size:
            raise ValueError(f"initial must be a non-empty vector, got shape {start.shape}")
        count = len(start)
        if moves.ndim not in (2, 3) or moves.shape[-2:] != (count, count):
            raise ValueError(
                f"initial has {count} states, so transition must have shape ({count}, {count}) or "
                f"(steps - 1, {count}, {count}), got {moves.shape}"
            )
        require_memory(3 * moves.size, "transition")
        self._order = _common_order(*getattr(initial, "axes", ()), *getattr(transition, "axes", ()))
        self._initial = as_probability_rows("initial", start)
        self._padded = aligned((moves.size + _PADDING,))
        self._padded[: moves.size] = as_probability_rows("transition", moves).ravel()
        self._padded[moves.size :] = 0
        self._shape = moves.shape
        if observation is not None:
            check_observation(observation, count)
        self._observation = observation

    @property
    def n_states(self) -> int:
        """The number of hidden states."""
        return len(self._initial)

    @property
    def initial(self) -> Floats:
        """The first row's probabilities; read-only."""
        return np.broadcast_to(self._initial, self.n_states)

    @property
    def transition(self) -> Floats:
        """The matrix or matrices of moves; read-only."""
        return np.broadcast_to(self._padded[:-_PADDING].reshape(self._shape), self._shape)

    @property
    def observation(self) -> Any:
        """The distributions that were given, or None."""
        return self._observation

    @property
    def _varies(self) -> bool:
        return len(self._shape) == 3

    def _table(self, data: Any) -> Floats:
        if self._observation is not None:
            table = log_likelihoods(self._observation, data, self.n_states)
        else:
            table = read_numbers("data", data)
            _common_order(self._order, getattr(data, "columns", None))
            if table.shape[1:] != (self.n_states,):
                raise ValueError(
                    f"data must be log-likelihoods of shape (steps, {self.n_states}), got "
                    f"{table.shape}; for the series itself, give the HMM an observation"
                )
        if self._varies and len(table) != self._shape[0] + 1:
            raise ValueError(
                f"{len(table)} rows need {len(table) - 1} transition matrices, one between each "
                f"row and the next, but there are {self._shape[0]}"
            )
        require_memory(2 * table.size + len(table), f"{len(table):,} rows")
        return np.ascontiguousarray(table, np.float64)

    def _filled_table(self, data: Any) -> Floats:
        """A checked copy, with zeros in the missing rows."""
        table = self._table(data)
        filled = np.where(np.isnan(table).all(1, keepdims=True), 0.0, table)
        if not filled.max() < np.inf:
            _refuse_invalid(table)
        return filled

    def _forward(self, data: Any) -> Forward:
        table = self._table(data)
        with working(1) as team:
            chain = Forward(self._initial, self._padded, self._varies, table, team)
        if chain.invalid_row >= 0:
            _refuse_invalid(table)
        if chain.impossible_row >= 0:
            _refuse_impossible(chain.impossible_row)
        return chain

    def filter(self, data: Any) -> HMMResult:
        """The log-likelihood, and each row's probabilities given the rows so far."""
        return _result_of(self._forward(data))

    def smooth(self, data: Any) -> HMMResult:
        """The log-likelihood, and each row's probabilities given all the rows."""
        chain = self._forward(data)
        with working(1) as team:
            smooth(chain, team)
        return _result_of(chain)

    def viterbi(self, data: Any) -> Integers:
        """The most probable path, as the state of each row."""
        scores = self._filled_table(data)
        path = np.empty(len(scores), np.intp)
        with np.errstate(divide="ignore"), working(1) as team:
            logs = np.log(self._initial), np.log(self._padded)
            impossible_row = viterbi(*logs, self._varies, scores, path, team)
        if impossible_row >= 0:
            _refuse_impossible(impossible_row)
        return path

    def sample_paths(
        self, data: Any, n_paths: int, *, workers: int | None = None, rng: Seed = None
    ) -> Integers:
        """Independent whole paths from the posterior, indexed (path, time)."""
        n_paths, chain = as_count("n_paths", n_paths, 0), self._forward(data)
        n_steps = len(chain.increments)
        require_memory(n_paths * n_steps, f"n_paths={n_paths:,}")
        paths = np.empty((n_paths, n_steps), np.intp)
        with working(workers_for_pass(workers, 10 * paths.size)) as team:
            Traceback(chain, paths, as_key(rng), team)
        return paths

    def log_joint(self, data: Any, paths: ArrayLike) -> Any:
        """The log-probability of the data together with a path, or with each of (path, time).

        Less the log-likelihood, it is the log of the path's posterior probability.
        """
        table, states = self._filled_table(data), as_real("paths", paths)
        if states.dtype.kind not in "iu" or states.shape[-1:] != (len(table),):
            raise ValueError(
                f"paths must be integers with {len(table)} on the last axis, got {states.dtype} "
                f"of shape {states.shape}"
            )
        if (wrong := (states < 0) | (states >= self.n_states)).any():
            culprit = first_entry("paths", states, wrong)
            raise ValueError(f"states must be from 0 to {self.n_states - 1}, but {culprit}")
        times = np.arange(len(table))
        moves = np.broadcast_to(self.transition, (len(table) - 1, *self._shape[-2:]))
        with np.errstate(divide="ignore", over="ignore"):
            prior = np.log(moves[times[:-1], states[..., :-1], states[..., 1:]]).sum(-1)
            return prior + np.log(self._initial[states[..., 0]]) + table[times, states].sum(-1)

    def __repr__(self) -> str:
        varying = f", n_steps={self._shape[0] + 1}" if self._varies else ""
        return f"HMM(n_states={self.n_states}{varying})"
