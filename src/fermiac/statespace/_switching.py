"""Linear Gaussian regimes, between which a Markov chain switches."""

from collections.abc import Sequence
from typing import Any, ClassVar

import numpy as np
from numpy.typing import ArrayLike

from fermiac._arguments import Floats, Seed
from fermiac._probabilities import as_probability_rows, rounding_slack
from fermiac._trace.layout import as_value
from fermiac._trace.linalg import SINGULAR_PIVOT, semidefinite_cholesky
from fermiac._trace.sources import source_for
from fermiac._trace.traced import Traced, lift
from fermiac.distributions import Distribution
from fermiac.distributions._base import Size
from fermiac.statespace._belief import LARGEST_UNROLLED
from fermiac.statespace._conditionally_linear import ConditionallyLinear
from fermiac.statespace._linear import CheckedLinear, Linear, Map, gaussian
from fermiac.statespace._linear_gaussian import (
    LinearGaussian,
    Matrices,
    exact_matrices,
    step_inputs,
)


def _by_regime(table: Any, regime: Any) -> Any:
    """``table[regime]``, where a traced entry that all regimes share stays as it is."""
    if not isinstance(regime, Traced):
        return table[regime]
    graph, whole, size = regime.recorder.graph, lift(regime.recorder, table), table[0].size
    if size > LARGEST_UNROLLED**2:
        is_shared = not isinstance(table, Traced) and (table == table[0]).all()
        return table[0] if is_shared else whole[regime]
    entries = []
    for entry in range(size):
        column = graph.take(whole.node, range(entry, whole.size, size))
        first, *others = (graph.take(column, k) for k in range(len(table)))
        is_shared = all(each is first for each in others)
        entries.append(first if is_shared else graph.lookup(column, regime.node))
    return regime.like(graph.concatenate(entries), table.shape[1:], "f")


class _NextRegime(Distribution):
    """One row of a checked table of probabilities."""

    def __init__(self, table: Floats, row: Any):
        self.table, self.row = table, row

    def log_probabilities(self) -> Any:
        with np.errstate(divide="ignore"):
            return _by_regime(np.log(self.table), self.row)

    def sample(self, size: Size = None, *, rng: Seed = None) -> Any:
        sums = np.cumsum(self.table, 1)
        point = source_for(rng).draw("uniform", () if size is None else np.empty(size, bool).shape)
        if sums.shape[1] == 1:
            return (0 * point).astype(int)
        return np.sum(_by_regime(sums[:, :-1] / sums[:, -1:], self.row) <= point[..., None], -1)

    def logpdf(self, value: Any) -> Any:
        chosen = np.reshape(value, (*np.shape(value), 1)) == np.arange(self.table.shape[1])
        return np.max(np.where(chosen, self.log_probabilities(), -np.inf), -1)


def _as_rows(name: str, value: Any, shape: tuple[int, ...]) -> Any:
    rows = as_value(name, value)
    if rows.shape != shape:
        raise ValueError(f"{name} must have shape {shape}, for so many regimes; got {rows.shape}")
    if not isinstance(rows, Traced):
        return as_probability_rows(name, rows)
    sums = np.reshape(np.sum(rows, -1), (*shape[:-1], 1))
    rows.recorder.forbid(((rows < 0) | (abs(sums - 1) > rounding_slack(shape[-1]))).node)
    return rows / sums


def _stationary(table: Any) -> Any:
    if isinstance(table, Traced):
        ones = np.ones(len(table))
        return np.maximum(np.linalg.solve(np.eye(len(table)) - table.T + 1, ones), 0)
    equations = np.vstack([table.T - np.eye(len(table)), np.ones(len(table))])
    solution, _, rank, _ = np.linalg.lstsq(equations, np.eye(len(table) + 1)[-1])
    if rank < len(table):
        raise ValueError(
            "the regimes have more than one stationary distribution: give initial_probabilities"
        )
    solution[solution < 1e-14] = 0
    return np.asarray(solution / solution.sum())


def _is_definite(covs: Floats) -> bool:
    with np.errstate(all="ignore"):
        pivots = np.diagonal(semidefinite_cholesky(covs)[0], 0, 1, 2) ** 2
    return bool((pivots > 10 * SINGULAR_PIVOT * np.diagonal(covs, 0, 1, 2)).all())


class SwitchingLinear(ConditionallyLinear):
    """A linear Gaussian model whose matrices are chosen by a hidden Markov chain of regimes.

    The regime at a row governs both the transition into that row and its observation. In results
    the state has the keys ``"regime"`` and ``"linear"``, and ``probabilities`` has those of the
    regimes. ``method="guided"`` draws each regime given the new observation, and ``"auxiliary"``
    also looks ahead exactly. The arguments are copied, and fixed from then on.

    Parameters
    ----------
    transition_probabilities : array_like, shape (regime, regime)
        Row i has the probabilities of the regime that follows regime i.
    regimes : sequence of LinearGaussian
        With states of one size, and observations of one size.
    initial_probabilities : array_like, optional
        By default the chain's stationary distribution.

    Examples
    --------
    >>> import fermiac as fm
    >>> calm, jumpy = (fm.LinearGaussian(1.0, variance, 1.0, 0.1) for variance in (0.01, 25.0))
    >>> model = fm.SwitchingLinear([[0.95, 0.05], [0.9, 0.1]], [calm, jumpy])
    >>> filtered = fm.particle_filter(model, [0.1, 0.0, 5.2, 5.1], method="guided", rng=0)
    >>> filtered.probabilities[:, 1].round(1)
    array([0.1, 0. , 1. , 0. ])
    """

    _sampled_name: ClassVar[str] = "regime"

    def __init__(
        self,
        transition_probabilities: ArrayLike,
        regimes: Sequence[LinearGaussian],
        initial_probabilities: ArrayLike | None = None,
    ):
        if not isinstance(regimes, Sequence) or not regimes:
            raise TypeError(f"regimes must be a non-empty list of LinearGaussian, got {regimes!r}")
        each = [exact_matrices(model, f"regimes[{k}]") for k, model in enumerate(regimes)]
        count = len(regimes)
        self._table = _as_rows("transition_probabilities", transition_probabilities, (count, count))
        if initial_probabilities is None:
            self._start = _stationary(self._table)
        else:
            self._start = _as_rows("initial_probabilities", initial_probabilities, (count,))
        controls = [own.input_matrix for own in each if own.input_matrix is not None]
        if controls:
            idle = np.zeros_like(controls[0])
            each = [
                m if m.input_matrix is not None else m._replace(input_matrix=idle) for m in each
            ]
        self._stacks: dict[str, Any] = {}
        for name, parts in zip(Matrices._fields, zip(*each, strict=True), strict=True):
            if len(shapes := {np.shape(part) for part in parts}) > 1:
                raise ValueError(f"the regimes' {name} must have one shape, got {sorted(shapes)}")
            self._stacks[name] = None if parts[0] is None else np.stack(parts)
        self._scalar_state, self._scalar_y = regimes[0]._scalar_state, regimes[0]._scalar_y
        self._definite = {
            name: _is_definite(self._stacks[f"{name}_cov"])
            for name in ("transition", "observation")
        }

    @property
    def n_regimes(self) -> int:
        """The number of regimes."""
        return len(self._table)

    def initial(self) -> Any:
        return _NextRegime(self._start[None], 0)

    def transition(self, u: Any, step: Any) -> Any:
        return _NextRegime(self._table, u)

    def linear_initial(self, u: Any) -> Any:
        mean, cov = (_by_regime(self._stacks[f"initial_{part}"], u) for part in ("mean", "cov"))
        return gaussian(mean, cov, self._scalar_state)

    def _law(self, name: str, u: Any, scalar: bool) -> Map:
        parts = (_by_regime(self._stacks[f"{name}_{part}"], u) for part in Map._fields[:3])
        return Map(*parts, scalar, self._definite[name])  # type: ignore[call-arg]

    def linear_transition(self, previous: Any, u: Any, step: Any) -> Linear:
        law, controls = self._law("transition", u, self._scalar_state), self._stacks["input_matrix"]
        if controls is not None:
            given = step_inputs(self, controls[0], step)
            law = law._replace(offset=law.offset + _by_regime(controls, u) @ given)
        return CheckedLinear(law)

    def observation(self, u: Any, step: Any) -> Any:
        return CheckedLinear(self._law("observation", u, self._scalar_y))

    def __repr__(self) -> str:
        return f"SwitchingLinear(n_regimes={self.n_regimes})"
