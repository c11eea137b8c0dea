"""Checks on the scopes and tables of a network that is built in Python."""

from collections.abc import Iterable, Sequence, Set
from typing import Any

from numpy.typing import NDArray

from fermiac._arguments import as_real
from fermiac._runtime import require_memory
from fermiac.graphical._labels import Labels, listed
from fermiac.graphical._model import MAX_SCOPE, Scope


def as_scope(name: str, variables: Any, names: Labels) -> Scope:
    """One variable, or several in order."""
    if isinstance(variables, Set):
        raise TypeError(f"{name} must be in the order of the table's axes, so not a set")
    is_one = isinstance(variables, str) or not isinstance(variables, Iterable)
    if is_one or (isinstance(variables, tuple) and variables in names.positions):
        variables = [variables]
    scope = tuple(map(names.index, variables))
    if len(set(scope)) < len(scope):
        raise ValueError(f"{name} has a variable twice: {listed(names[each] for each in scope)}")
    if len(scope) >= MAX_SCOPE:
        raise ValueError(f"{name} has {len(scope)} variables, and the limit is {MAX_SCOPE - 1}")
    return scope


def as_table(
    name: str, value: Any, scope: Scope, names: Labels, states: Sequence[Labels]
) -> NDArray[Any]:
    table, shape = as_real(name, value), tuple(len(states[each]) for each in scope)
    if table.shape != shape:
        raise ValueError(
            f"{name} must have an axis for each of ({listed(names[each] for each in scope)}), "
            f"so shape {shape}, but it has {table.shape}"
        )
    require_memory(4 * table.size, name)
    return table


def as_name(name: Any) -> str:
    if not isinstance(name, str):
        raise TypeError(f"name must be text, got {name!r}")
    return name
