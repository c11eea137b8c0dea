"""A network as the cores see it."""

from collections.abc import Iterable, Sequence
from functools import cached_property
from typing import Any

import numpy as np

from fermiac._arguments import Floats, Integers
from fermiac._core.graphical.factors import Factors
from fermiac.graphical._labels import Labelled, Labels

Scope = tuple[int, ...]
# NumPy's arrays have at most 64 axes, and some of its functions take only 32.
MAX_SCOPE = 32
MAX_PARENTS = MAX_SCOPE - 1


class Model:
    """Variables and factors, both by index.

    A Bayesian network has an `order` with parents first. Its factor v is the table of variable v,
    indexed (v, *parents).
    """

    def __init__(
        self,
        names: Labels,
        states: Sequence[Labels],
        scopes: Sequence[Scope],
        tables: Iterable[Any],
        order: Integers | None = None,
        are_logs: bool = False,
    ):
        self.names, self.states, self.order = names, states, order
        self.factors = Factors([len(each) for each in states], scopes)
        self.sizes, self.scopes = self.factors.sizes, self.factors.scopes
        given = np.concatenate([np.zeros(0), *(table.ravel() for table in tables)])
        with np.errstate(all="ignore"):
            self.values: Floats = np.exp(given) if are_logs else given
            self.log_values: Floats = given if are_logs else np.log(given)

    def table(self, factor: int, values: Any) -> Any:
        """A read-only view of one factor's part of an array like `values`."""
        start, end = self.factors.offsets[factor : factor + 2]
        view = values[start:end].reshape([self.sizes[each] for each in self.scopes[factor]])
        view.flags.writeable = False
        return view

    @cached_property
    def cumulative(self) -> Floats:
        values: Floats = self.values.copy()
        self.factors.accumulate(values)
        return values

    def ancestors(self, variables: Iterable[int], barriers: Any = ()) -> list[int]:
        """Those variables and their ancestors, parents first, never going through a barrier."""
        assert self.order is not None
        found, waiting = set(), list(variables)
        while waiting:
            if (variable := waiting.pop()) not in found and variable not in barriers:
                found.add(variable)
                waiting += self.scopes[variable][1:]
        return [variable for variable in self.order.tolist() if variable in found]

    def labels_of(self, variables: Sequence[int]) -> Labels:
        if len(variables) == len(self.names) and list(variables) == sorted(variables):
            return self.names
        return Labels([self.names[each] for each in variables], "a variable of this result")

    def labelled(self, variables: Sequence[int], cells: Floats) -> Labelled[Labelled[float]]:
        """Numbers for the states of some variables, end to end, by variable and state."""
        numbers, parts, start = cells.tolist(), [], 0
        for variable in variables:
            end = start + self.sizes[variable]
            parts.append(Labelled(self.states[variable], numbers[start:end]))
            start = end
        return Labelled(self.labels_of(variables), parts)
