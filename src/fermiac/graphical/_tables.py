"""Checks on the scopes and tables of a network that is built in Python."""

import math
from collections.abc import Mapping, Sequence, Set
from typing import Any

import numpy as np
from numpy.typing import NDArray

from fermiac._arguments import MAX_COUNT, as_real
from fermiac._runtime import require_memory
from fermiac.graphical._labels import Labels, listed
from fermiac.graphical._model import MAX_SCOPE, Scope


def as_scope(name: str, variables: Any, names: Labels, most: int = MAX_SCOPE) -> Scope:
    """One variable, or several in order."""
    if isinstance(variables, Set):
        raise TypeError(f"{name} must be in the order of the table's axes, so not a set")
    scope = tuple(names.one_or_more(name, variables))
    if len(set(scope)) < len(scope):
        raise ValueError(f"{name} has a variable twice: {listed(names[each] for each in scope)}")
    if len(scope) > most:
        raise ValueError(f"{name} has {len(scope)} variables, and the limit is {most}")
    return scope


def describe_row(variable: Any, parents: Sequence[Labels], index: Sequence[int]) -> str:
    labels = listed(states[k] for states, k in zip(parents, index, strict=True))
    return f"the row ({labels}) of {variable!r}" if parents else f"the table of {variable!r}"


def _labelled_parts(value: Any, first: Labels) -> list[tuple[Any, Any]] | None:
    """The parts along the first axis with their labels, unless they go by position."""
    if isinstance(value, Mapping):
        return list(value.items())
    if not hasattr(value, "iloc"):
        return None
    if is_numbered(value.index) and any(first.find(label) is None for label in value.index):
        return None
    return [(label, value.iloc[k]) for k, label in enumerate(value.index)]


def _in_order(name: str, value: Any, axes: Sequence[Labels]) -> Any:
    """Nested lists. A key may be one label, or a tuple of those of the next few axes."""
    if not axes or isinstance(value, np.ndarray):
        return value
    if hasattr(value, "iter_rows"):
        value = list(value.iter_rows(named=True))
    if (parts := _labelled_parts(value, axes[0])) is None:
        if hasattr(value, "iloc"):
            value = [value.iloc[k] for k in range(len(value))]
        is_nested = isinstance(value, list | tuple) and len(axes) > 1
        return [_in_order(name, part, axes[1:]) for part in value] if is_nested else value
    found: dict[tuple[int, ...], Any] = {}
    for key, part in parts:
        labels = key if isinstance(key, tuple) and key not in axes[0].positions else (key,)
        if len(labels) > len(axes) or len(labels) != len(next(iter(found), labels)):
            raise ValueError(f"the key {key!r} of {name} has the wrong number of labels")
        index = tuple(axis.index(label, name) for axis, label in zip(axes, labels, strict=False))
        if index in found:
            raise ValueError(f"{key!r} is given twice in {name}")
        found[index] = part
    depth = len(next(iter(found), [0]))

    def nested(index: tuple[int, ...]) -> Any:
        if len(index) < depth:
            return [nested((*index, k)) for k in range(len(axes[len(index)]))]
        if index not in found:
            raise ValueError(
                f"({listed(map(Labels.__getitem__, axes, index))}) is missing from {name}"
            )
        return _in_order(name, found[index], axes[depth:])

    return nested(())


def is_numbered(index: Any) -> bool:
    """Whether a pandas index is only the default one."""
    return list(index) == list(range(len(index)))


def as_table(
    name: str, value: Any, scope: Scope, names: Labels, states: Sequence[Labels]
) -> NDArray[Any]:
    axes = [states[each] for each in scope]
    shape = tuple(map(len, axes))
    # The samplers number a table's rows in 32 bits.
    if (size := math.prod(shape)) > MAX_COUNT:
        raise ValueError(f"{name} would have {size:,} entries, and the limit is {MAX_COUNT:,}")
    require_memory(4 * size, name)
    table = as_real(name, _in_order(name, value, axes))
    if table.shape != shape:
        raise ValueError(
            f"{name} must have an axis for each of ({listed(names[each] for each in scope)}), "
            f"so shape {shape}, but it has {table.shape}"
        )
    return table


def as_name(name: Any) -> str:
    if not isinstance(name, str):
        raise TypeError(f"name must be text, got {name!r}")
    return name
