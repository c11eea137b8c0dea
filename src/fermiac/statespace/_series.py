"""A series as the tapes see it: one row of numbers for each step."""

import copy
from collections.abc import Hashable
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from fermiac._arguments import Integers
from fermiac._core.kernels.dispatch import PAD_LANES
from fermiac._trace.layout import Layout
from fermiac._trace.traced import DTYPES, Traced
from fermiac.statespace._data import Data, read_data, read_times
from fermiac.statespace._limits import MOST_ROW_ENTRIES, require_entries


class Step(NamedTuple):
    """Where a model is in its series. Make one yourself to call a method in a debugger.

    Attributes
    ----------
    index : int
        The row of the state being produced or observed, from 0.
    time : float
        That row of `times`, by default the index. Dates are days since the first row.
    dt : float
        The time since the previous row; 0 in the first.
    input : object
        That row of `inputs`, or None. The row of a data frame is a vector that can also be
        indexed by column name.

    Examples
    --------
    >>> import fermiac as fm
    >>> fm.models.NonlinearToy().transition(0.0, fm.Step(index=1, time=0.0))
    Normal(loc=8.0, scale=3.1622776601683795)
    """

    index: Any = 0
    time: Any = 0.0
    dt: Any = 1.0
    input: Any = None


def _by_name(row: Any, key: str) -> Any:
    if key not in row.columns:
        raise KeyError(f"no column {key!r} among {list(row.columns)}")
    return row[list(row.columns).index(key)].astype(DTYPES[row.columns[key]])


class _Row(np.ndarray[Any, Any]):
    columns: dict[Any, str]

    def __getitem__(self, key: Any) -> Any:
        return _by_name(self, key) if isinstance(key, str) else self.view(np.ndarray)[key]

    def __array_wrap__(self, array: Any, context: Any = None, return_scalar: bool = False) -> Any:
        return np.asarray(array)[()]


class _TracedRow(Traced):
    __slots__ = ("columns",)

    def __getitem__(self, key: Any) -> Any:
        return _by_name(self, key) if isinstance(key, str) else super().__getitem__(key)


class Part:
    """The observations or the inputs, within a step's row."""

    def __init__(self, name: str, data: Data, start: int):
        self.layout, self.columns = Layout(data.first_row, name, start), data.columns
        if self.layout.size > MOST_ROW_ENTRIES:
            require_entries(f"a row of {name}", self.layout.size, MOST_ROW_ENTRIES)

    def read(self, row: Any) -> Any:
        value = self.layout.unpack(row)
        if self.columns is None:
            return value
        if isinstance(value, Traced):
            value = _TracedRow(value.recorder, value.node, value.shape, value.kind)
        else:
            value = value.view(_Row)
        value.columns = self.columns
        return value


class Series:
    """`table` has a row (index, time, dt, inputs..., y...) for each step."""

    def __init__(self, y: Any, times: Any, inputs: Any, n_steps: int | None = None):
        self.y = read_data("y", y) if n_steps is None else None
        self.n_steps = len(self.y.arrays[0]) if self.y else n_steps or 0
        self.times, values, gaps = read_times(times, self.n_steps)
        self.has_times = times is not None
        self.inputs = self.entries = None
        self.width = 3
        given = None if inputs is None else read_data("inputs", inputs)
        if given:
            if len(given.arrays[0]) != self.n_steps:
                raise ValueError(
                    f"inputs must have one row for each of {self.n_steps} steps, "
                    f"got {len(given.arrays[0])}"
                )
            self.inputs = Part("inputs", given, self.width)
            self.width += self.inputs.layout.size
        first_observed = self.width
        if self.y:
            self.entries = Part("y", self.y, self.width)
            self.width += self.entries.layout.size
        # Kernels read whole vectors, so the last row needs something after it.
        self._numbers = np.zeros(self.n_steps * self.width + PAD_LANES)
        table = self.table
        table[:, 0], table[:, 1], table[1:, 2] = np.arange(self.n_steps), values, gaps
        if given:
            table[:, 3:first_observed] = given.flat()
        if self.y:
            table[:, first_observed:] = self.y.flat()
        missing = np.isnan(table[:, first_observed:])
        # How many entries of y each row has.
        self.observed: Integers = missing.shape[1] - np.add.reduce(missing, 1, np.intp)
        self.n_entries = missing.shape[1]

    @property
    def form(self) -> tuple[Hashable, ...]:
        """All that a trace without guards can learn about the series."""
        parts = [
            part and (*part.layout.fields.items(), *(part.columns or {}).items())
            for part in (self.inputs, self.entries)
        ]
        return (*parts, self.n_steps > 1)

    @property
    def names(self) -> list[Any]:
        """Those of the entries of the inputs and of y, with any of their columns."""
        parts = self.inputs, self.entries
        return [part and (part.layout.row_names(""), list(part.columns or ())) for part in parts]

    @property
    def table(self) -> Any:
        return self._numbers[:-PAD_LANES].reshape(self.n_steps, self.width)

    def row(self, index: int) -> Any:
        """The row of a step. An online filter writes its rows in a ring."""
        return self.table[index % self.n_steps]

    def kinds(self, steps: Any) -> Any:
        """0, 1 and 2 for a missing, a partial and a whole row; 3 more after the first step."""
        seen = self.observed[steps % self.n_steps]
        return (1 + (seen == self.n_entries)) * (seen > 0) + 3 * (steps > 0)

    def head(self, times: NDArray[Any]) -> "Series":
        """A copy of the first rows, one for each of some times."""
        head, count = copy.copy(self), len(times)
        head.n_steps, head.times, head.observed = count, times, self.observed[:count].copy()
        head._numbers = np.append(self.table[:count], np.zeros(PAD_LANES))
        if self.entries is not None:
            head.y = Data(self.entries.layout.unpack(head.table, "f"), self.entries.columns)
        return head

    def widened(self, count: int) -> "Series":
        """A copy with more columns at the end, which are zeros."""
        wide = copy.copy(self)
        wide.width += count
        wide._numbers = np.zeros(self.n_steps * wide.width + PAD_LANES)
        wide.table[:, : self.width] = self.table
        return wide

    def step(self, row: Any) -> Step:
        given = None if self.inputs is None else self.inputs.read(row)
        if isinstance(row, Traced):
            take = row.recorder.graph.take
            index, time, dt = (row.like(take(row.node, k), (), "iff"[k]) for k in range(3))
            return Step(index, time, dt, given)
        return Step(np.int64(row[0]), row[1], row[2], given)

    def observation(self, row: Any) -> Any:
        assert self.entries is not None
        return self.entries.read(row)

    def describe(self, index: int) -> str:
        """One observation, for a message."""
        assert self.entries is not None
        return f"y[{index}] = {self.entries.layout.show(self.row(index), 'f')}"

    def row_names(self) -> list[str]:
        names = ["step.index", "step.time", "step.dt"]
        for part, label in ((self.inputs, "step.input"), (self.entries, "y")):
            names += part.layout.row_names(label) if part else []
        return names
