"""The names of variables and of their states."""

import numbers
import unicodedata
from collections.abc import Iterable, Iterator, Mapping, Set
from functools import cached_property
from typing import Any, TypeVar

import numpy as np

from fermiac._arguments import as_count
from fermiac._runtime import require_memory

MAX_STATES = 2**15 - 1
# The memory that Python takes for a label and its position, in numbers of 8 bytes.
_NUMBERS_PER_LABEL = 14
Value = TypeVar("Value")


class UnknownLabelError(ValueError, KeyError):
    """No variable or state has this name."""

    def __str__(self) -> str:
        return str(self.args[0])


def listed(labels: Iterable[Any], most: int = 40) -> str:
    labels = list(labels)
    shown = ", ".join(map(repr, labels[:most]))
    return shown if len(labels) <= most else f"{shown}, ... ({len(labels)} in all)"


def _as_text(label: Any) -> str:
    return unicodedata.normalize("NFC", str(label))


class Labels:
    """Distinct names in order, each "a variable" or "a state of 'X'" as `kind` says.

    A label is also found by anything that prints as it does, since files hold only text.
    """

    def __init__(self, labels: Iterable[Any], kind: str):
        self.values = tuple(x.item() if isinstance(x, np.generic) else x for x in labels)
        self.kind = kind
        try:
            self.positions = {label: k for k, label in enumerate(self.values)}
        except TypeError as error:
            raise TypeError(f"in states, {kind} must be hashable: {error}") from None
        if len(self.positions) < len(self.values):
            twice = next(x for k, x in enumerate(self.values) if self.positions[x] != k)
            raise ValueError(f"{twice!r} is given twice as {kind}")

    @cached_property
    def _by_text(self) -> dict[str, int | None]:
        found: dict[str, int | None] = {}
        for position, text in enumerate(map(_as_text, self.values)):
            found[text] = None if text in found else position
        return found

    def find(self, label: Any) -> int | None:
        try:
            position = self.positions.get(label)
        except TypeError:
            return None
        # None marks a missing value in a row of data, and many networks have a state "None".
        if position is None and label is not None:
            return self._by_text.get(_as_text(label))
        return position

    def index(self, label: Any, name: str = "") -> int:
        """`name` is that of the argument in which the label was given."""
        if (position := self.find(label)) is None:
            raise UnknownLabelError(
                f"{name and f'in {name}, '}{label!r} is not {self.kind}; the labels are "
                + listed(self.values)
            )
        return position

    def one_or_more(self, name: str, labels: Any) -> list[int]:
        """The positions of one label or of several. A tuple that is a label counts as one."""
        is_one = isinstance(labels, str | bytes) or not np.iterable(labels)
        if is_one or (isinstance(labels, tuple) and self.find(labels) is not None):
            labels = [labels]
        return [self.index(label, name) for label in labels]

    def selection(self, name: str, labels: Any) -> list[int]:
        """Likewise without repeats, and all the positions for None."""
        if labels is None:
            return list(range(len(self)))
        if isinstance(labels, Mapping):
            raise TypeError(f"{name} must be a list of names, not a dict; is that the evidence?")
        return list(dict.fromkeys(self.one_or_more(name, labels)))

    def by_position(self, name: str, mapping: Any) -> dict[int, Any]:
        """A mapping from these labels, as one from their positions."""
        if not hasattr(mapping, "items") or hasattr(mapping, "columns"):
            raise TypeError(f"{name} must be a dict by variable, got {type(mapping).__name__}")
        found: dict[int, Any] = {}
        for label, value in mapping.items():
            if (position := self.index(label, name)) in found:
                raise ValueError(f"{name} has {self.values[position]!r} twice")
            found[position] = value
        return found

    def as_array(self) -> Any:
        """The labels as text or numbers if they are all of one such type, or else as objects."""
        kinds = set(map(type, self.values))
        if len(kinds) == 1 and kinds <= {str, int, float, bool}:
            return np.array(self.values)
        return np.fromiter(self.values, object, len(self))

    def __len__(self) -> int:
        return len(self.values)

    def __getitem__(self, position: int) -> Any:
        return self.values[position]


class Labelled(Mapping[Any, Value]):
    """A read-only dict that finds its keys as `Labels` does."""

    def __init__(self, labels: Labels, values: Iterable[Value]):
        self._labels, self._values = labels, list(values)

    def __getitem__(self, label: Any) -> Value:
        return self._values[self._labels.index(label)]

    def __iter__(self) -> Iterator[Any]:
        return iter(self._labels.values)

    def __len__(self) -> int:
        return len(self._values)

    def __repr__(self) -> str:
        return repr(dict(self))


def _unlisted(variable: Any, states: Any) -> Any:
    """Labels, with a range for a count, so that nothing large is made yet."""
    name = f"states[{variable!r}]"
    if isinstance(states, numbers.Number):
        return range(as_count(name, states, 1, MAX_STATES))
    is_vector = hasattr(states, "__len__") and getattr(states, "ndim", 1) == 1
    if isinstance(states, str | bytes | Set | Mapping) or not is_vector:
        raise TypeError(f"{name} must be a list of labels or a count, got {states!r}")
    if not 1 <= len(states) <= MAX_STATES:
        raise ValueError(f"{variable!r} must have 1 to {MAX_STATES:,} states, got {len(states):,}")
    return states


def as_states(variable: Any, states: Any) -> Labels:
    """Labels, or a count that stands for 0, 1, ..."""
    return Labels(_unlisted(variable, states), f"a state of {variable!r}")


def read_states(states: Any) -> tuple[Labels, list[Labels]]:
    """The variables, and the states of each."""
    if not isinstance(states, Mapping) or not states:
        raise TypeError(f"states must be a dict from each variable to its states, got {states!r}")
    total = sum(len(_unlisted(*item)) for item in states.items())
    require_memory(_NUMBERS_PER_LABEL * total, f"the labels of {total:,} states")
    return Labels(states, "a variable"), [as_states(*item) for item in states.items()]
