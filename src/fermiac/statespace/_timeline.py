"""The steps that follow those so far: for an online filter's next row, and for forecasts."""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from fermiac._arguments import Floats, as_count
from fermiac._runtime import require_memory
from fermiac.statespace._data import count_rows, read_data, read_times
from fermiac.statespace._rows import Form
from fermiac.statespace._series import Series

_MOST_STEPS = 10**8


class Past(NamedTuple):
    """What later steps must agree with. `ends` are the first and the latest time, if given."""

    n_steps: int
    ends: NDArray[Any] | None
    inputs: Form | None

    @classmethod
    def of(cls, series: Series) -> "Past":
        ends, part = series.times[[0, -1]] if series.has_times else None, series.inputs
        inputs = None if part is None else Form.of_layout(part.layout, part.columns)
        return cls(series.n_steps, ends, inputs)

    def _require_alike(self, name: str, given: Any, earlier: Any) -> None:
        if self.n_steps and (given is None) != (earlier is None):
            had = "none" if earlier is None else "one"
            raise ValueError(f"{name} must be given always or never, and earlier rows had {had}")

    def check_input(self, name: str, given: Any) -> None:
        self._require_alike(name, given, self.inputs)

    def next_times(self, name: str, times: Any, count: int) -> tuple[NDArray[Any], Floats, Floats]:
        """The labels, numbers and gaps of so many more steps."""
        self._require_alike(name, times, self.ends)
        if times is None:
            indices = np.arange(self.n_steps, self.n_steps + count)
            return indices, indices.astype(float), np.minimum(indices, 1.0)
        labels, values, gaps = read_times(times, count, name)
        if self.ends is None:
            return labels, np.asarray(values, float), np.append(0.0, gaps)
        kinds, latest = {labels.dtype.kind, self.ends.dtype.kind}, self.ends[-1]
        if len(kinds) > 1 and kinds & {"M", "m"}:
            raise ValueError(f"the times so far were like {latest}, but this one is {labels[0]}")
        if labels[0] < latest:
            raise ValueError(f"times must not decrease, but the time {labels[0]} follows {latest}")
        _, values, gaps = read_times(np.concatenate([self.ends, labels]), count + 2, name)
        return labels, np.asarray(values, float)[2:], np.asarray(gaps, float)[1:]

    def future(self, n_steps: Any, times: Any, inputs: Any) -> Series:
        """The steps of a forecast: by default one, or one for each row of the inputs or times."""
        if n_steps is None:
            n_steps = count_rows(times, inputs, 1)
        n_steps = as_count("n_steps", n_steps, 1, _MOST_STEPS)
        require_memory(12 * n_steps, f"n_steps={n_steps:,}")
        labels, moments, gaps = self.next_times("times", times, n_steps)
        self.check_input("inputs", inputs)
        if self.n_steps and self.inputs is not None:
            self.inputs.joined("a row of inputs", Form.of(read_data("inputs", inputs)))
        series = Series(None, None, inputs, n_steps)
        series.table[:, :3] = np.stack([self.n_steps + np.arange(n_steps), moments, gaps], 1)
        series.times = labels
        return series


class Labels:
    """An online filter's times, where the floats in its rows cannot stand for them.

    Those are dates, durations, and integers as large as nanosecond stamps. It keeps the first, and
    then the latest or else every one.
    """

    def __init__(self, earlier: NDArray[Any] | None, keeps_all: bool):
        self._kept, self._keeps_all = [] if earlier is None else list(earlier), keeps_all

    def __bool__(self) -> bool:
        return bool(self._kept)

    def note(self, label: Any, moment: float, is_first: bool) -> None:
        """Take in the time of a step. The first decides whether any are kept."""
        kind = label.dtype.kind
        if self._kept:
            self._kept[len(self._kept) if self._keeps_all else 1 :] = [label]
        elif is_first and (kind in "Mm" or (kind in "iu" and abs(moment) > 2**53)):
            self._kept = [label, label]

    def ends(self) -> NDArray[Any]:
        return np.array([self._kept[0], self._kept[-1]])

    def array(self) -> NDArray[Any] | None:
        return np.array(self._kept) if self._kept else None
