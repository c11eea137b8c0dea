"""Markov networks of discrete variables."""

from collections.abc import Mapping, Sequence
from functools import cached_property
from typing import Any

import numpy as np

from fermiac._arguments import Floats, first_entry
from fermiac.graphical._labels import Labels, read_states
from fermiac.graphical._model import Model, Scope
from fermiac.graphical._network import Network
from fermiac.graphical._tables import as_name, as_scope, as_table

Pairs = tuple[tuple[tuple[Any, ...], Floats], ...]
# Any number of such logarithms can be added up.
_LARGEST_LOG = 1e200


def _check_entries(name: str, table: Floats, are_logs: bool) -> None:
    if are_logs:
        rule, valid = "-inf or within ±1e200", (abs(table) < _LARGEST_LOG) | (table == -np.inf)
    else:
        rule, valid = "finite and non-negative", (table >= 0) & (table < np.inf)
    if not valid.all():
        raise ValueError(f"{name} must be {rule}, but {first_entry('its table', table, ~valid)}")


class MarkovNetwork(Network):
    """Discrete variables, whose joint probability is proportional to a product of factors.

    Parameters
    ----------
    states : dict
        Each variable's labels, or a count that stands for 0, 1, ...
    factors, log_factors : list or dict
        One or the other: pairs of some variables and an array with an axis for each.
    name : str, optional
        Kept in the files that it is written to.

    Examples
    --------
    >>> from fermiac.graphical import MarkovNetwork
    >>> alike = [[3, 1], [1, 3]]
    >>> chain = MarkovNetwork({"a": 2, "b": 2, "c": 2}, [(["a", "b"], alike), (["b", "c"], alike)])
    >>> round(chain.query("c", {"a": 1})["c"][1], 9)
    0.625
    """

    def __init__(
        self,
        states: Mapping[Any, Any],
        factors: Any = None,
        *,
        log_factors: Any = None,
        name: str = "",
    ):
        if (factors is None) == (log_factors is None):
            raise TypeError("give either factors or log_factors")
        kind, given = ("log_factors", log_factors) if factors is None else ("factors", factors)
        names, labels = read_states(states)
        if not np.iterable(given):
            raise TypeError(f"{kind} must be pairs (variables, table), got {given!r}")
        scopes, tables = [], []
        for k, pair in enumerate(given.items() if isinstance(given, Mapping) else given):
            if not isinstance(pair, tuple | list) or len(pair) != 2:
                raise TypeError(f"{kind}[{k}] must be a pair (variables, table), got {pair!r}")
            scopes.append(as_scope(f"{kind}[{k}]", pair[0], names))
            table = as_table(f"{kind}[{k}]", pair[1], scopes[-1], names, labels).astype(np.float64)
            _check_entries(f"{kind}[{k}]", table, factors is None)
            tables.append(table)
        self._build(names, labels, scopes, tables, as_name(name), factors is None)

    def _build(
        self,
        names: Labels,
        states: Sequence[Labels],
        scopes: Sequence[Scope],
        tables: Sequence[Floats],
        name: str,
        are_logs: bool = False,
    ) -> None:
        self._model, self._name = Model(names, states, scopes, tables, are_logs=are_logs), name

    def _pairs(self, values: Floats) -> Pairs:
        model = self._model
        return tuple(
            (tuple(model.names[each] for each in scope), model.table(factor, values))
            for factor, scope in enumerate(model.scopes)
        )

    @cached_property
    def factors(self) -> Pairs:
        """Pairs of variables and a read-only table."""
        return self._pairs(self._model.values)

    @cached_property
    def log_factors(self) -> Pairs:
        """Pairs of variables and a read-only table of logarithms."""
        return self._pairs(self._model.log_values)
