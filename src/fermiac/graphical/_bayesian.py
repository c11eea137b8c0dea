"""Bayesian networks of discrete variables."""

import itertools
from collections.abc import Mapping, Sequence
from functools import cached_property
from typing import Any

import numpy as np

from fermiac._arguments import Floats
from fermiac._probabilities import RowError, as_probability_rows
from fermiac.graphical._labels import Labelled, Labels, read_states
from fermiac.graphical._model import MAX_PARENTS, Model, Scope
from fermiac.graphical._network import Network
from fermiac.graphical._ordering import in_order
from fermiac.graphical._tables import as_name, as_scope, as_table, describe_row


class BayesianNetwork(Network):
    """Discrete variables, each with a table of probabilities given its parents.

    Parameters
    ----------
    states : dict
        Each variable's labels, or a count that stands for 0, 1, ... Any hashable names will do,
        in any order.
    parents : dict
        Each variable's parents. One that has none may be left out.
    tables : dict
        For each variable, an array indexed ``(*parents, own state)``, or a dict from tuples of
        the parents' labels to rows. Dicts, pandas series and frames go by their labels. A row
        that rounding has left near a sum of 1 is rescaled.
    name : str, optional
        Kept in the files that it is written to.

    Examples
    --------
    >>> from fermiac.graphical import BayesianNetwork
    >>> network = BayesianNetwork(
    ...     states={"flu": ["no", "yes"], "fever": ["no", "yes"]},
    ...     parents={"fever": ["flu"]},
    ...     tables={"flu": [0.8, 0.2], "fever": {"no": [0.9, 0.1], "yes": [0.3, 0.7]}},
    ... )
    >>> network.query("flu", {"fever": "yes"})
    Marginals(method='exact', log_normalizer=-1.5141)
    variable  state  probability
    flu       no        0.363636
    flu       yes       0.636364
    >>> network.sample(1000, {"fever": "yes"}, rng=0).to_pandas().shape
    (1000, 2)
    """

    def __init__(
        self,
        states: Mapping[Any, Any],
        parents: Mapping[Any, Any],
        tables: Mapping[Any, Any],
        *,
        name: str = "",
    ):
        names, labels = read_states(states)
        causes, given = names.by_position("parents", parents), names.by_position("tables", tables)
        scopes, checked = [], []
        for child, variable in enumerate(names.values):
            if child not in given:
                raise ValueError(f"tables has none for {variable!r}")
            scope = as_scope(f"parents[{variable!r}]", causes.get(child, []), names, MAX_PARENTS)
            axes = [labels[each] for each in scope]
            table = as_table(f"tables[{variable!r}]", given[child], (*scope, child), names, labels)
            try:
                checked.append(as_probability_rows("", table))
            except RowError as error:
                row = describe_row(variable, axes, error.index)
                raise ValueError(f"in tables, {row} {error.cause}") from None
            scopes.append(scope)
        self._build(names, labels, scopes, checked, as_name(name))

    def _build(
        self,
        names: Labels,
        states: Sequence[Labels],
        parents: Sequence[Scope],
        tables: Sequence[Floats],
        name: str,
    ) -> None:
        """From valid tables indexed (*parents, own state)."""
        tails = np.fromiter(itertools.chain.from_iterable(parents), np.intp)
        heads = np.repeat(np.arange(len(parents)), [len(scope) for scope in parents])
        order = in_order(names.values, tails, heads).nodes
        scopes = [(child, *scope) for child, scope in enumerate(parents)]
        by_state = (table.reshape(-1, table.shape[-1]).T for table in tables)
        self._model, self._name = Model(names, states, scopes, by_state, order), name

    @cached_property
    def parents(self) -> Mapping[Any, tuple[Any, ...]]:
        """Each variable's parents, in the order of its table's axes."""
        names = self._model.names
        return Labelled(names, [tuple(names[v] for v in scope[1:]) for scope in self._model.scopes])

    @cached_property
    def tables(self) -> Mapping[Any, Floats]:
        """Each variable's probabilities, indexed ``(*parents, own state)``; read-only."""
        model = self._model
        tables = [model.table(child, model.values) for child in range(len(model.names))]
        return Labelled(model.names, [np.moveaxis(table, 0, -1) for table in tables])
