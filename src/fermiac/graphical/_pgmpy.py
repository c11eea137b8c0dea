"""Convert pgmpy's discrete models, without importing it."""

from typing import Any

import numpy as np

from fermiac.graphical._bayesian import BayesianNetwork
from fermiac.graphical._labels import listed
from fermiac.graphical._markov import MarkovNetwork


def _aligned(factor: Any, states: dict[Any, list[Any]]) -> Any:
    """A factor's values, with each axis in the order in which its labels were first seen."""
    values = factor.values
    values = np.asarray(values.detach().cpu() if hasattr(values, "detach") else values)
    for axis, variable in enumerate(factor.variables):
        own = list(factor.state_names[variable])
        if set(own) != set(states.setdefault(variable, own)):
            raise ValueError(
                f"{variable!r} has the states {listed(states[variable])} in one table and "
                f"{listed(own)} in another"
            )
        values = values.take([own.index(label) for label in states[variable]], axis)
    return values


def from_pgmpy(model: Any) -> BayesianNetwork | MarkovNetwork:
    """Convert a ``DiscreteBayesianNetwork``, ``DiscreteMarkovNetwork`` or ``FactorGraph``.

    Names carry over, and the axes of tables are matched by their labels.

    Parameters
    ----------
    model : pgmpy model
        It must have a discrete table for every variable.

    Returns
    -------
    BayesianNetwork or MarkovNetwork

    Examples
    --------
    >>> from fermiac.graphical import from_pgmpy
    >>> from pgmpy.readwrite import BIFReader  # doctest: +SKIP
    >>> network = from_pgmpy(BIFReader("asia.bif").get_model())  # doctest: +SKIP
    """
    is_directed = hasattr(model, "cpds")
    tables = list(model.cpds if is_directed else getattr(model, "factors", ()))
    is_discrete = all(hasattr(each, "state_names") and hasattr(each, "values") for each in tables)
    is_graph = hasattr(model, "nodes") and (is_directed or hasattr(model, "factors"))
    if not (is_graph and is_discrete):
        raise TypeError(
            "model must be a pgmpy Bayesian network, Markov network or factor graph with discrete "
            f"tables, got {type(model).__name__}"
        )
    nodes = [node for node in model.nodes() if not hasattr(node, "state_names")]
    states = {t.variable: list(t.state_names[t.variable]) for t in tables} if is_directed else {}
    covered = set(states) if is_directed else {v for table in tables for v in table.variables}
    if missing := [node for node in nodes if node not in covered]:
        raise ValueError(f"the model has no table for {listed(missing)}")
    values, name = [_aligned(table, states) for table in tables], str(getattr(model, "name", ""))
    states = {node: states[node] for node in nodes} | states
    if not is_directed:
        pairs = [(list(table.variables), each) for table, each in zip(tables, values, strict=True)]
        return MarkovNetwork(states, pairs, name=name)
    parents = {table.variable: list(table.variables[1:]) for table in tables}
    for node in nodes:
        if set(parents[node]) != set(model.predecessors(node)):
            raise ValueError(
                f"{node!r} has the parents ({listed(model.predecessors(node))}) in the graph, but "
                f"({listed(parents[node])}) in its table"
            )
    rows = {t.variable: np.moveaxis(each, 0, -1) for t, each in zip(tables, values, strict=True)}
    return BayesianNetwork(states, parents, rows, name=name)
