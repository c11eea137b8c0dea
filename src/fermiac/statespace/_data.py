"""Read the user's data: lists, arrays, masked arrays, dicts, and pandas or Polars objects."""

import datetime
import numbers
import re
import warnings
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike, NDArray

from fermiac._arguments import Floats, first_entry
from fermiac._trace.traced import kind_of

_MISSING_TYPES = ("NoneType", "NAType", "MaskedConstant")


def _plain(name: str, value: Any, index: tuple[int, ...]) -> Any:
    """Nested lists of numbers, with NaN for every marker of a missing entry."""
    if type(value) in (float, int) or isinstance(value, np.number | np.bool_):
        return value
    if type(value).__name__ in _MISSING_TYPES:
        return np.nan
    if isinstance(value, numbers.Number):
        return value if isinstance(value, bool | complex) else float(value)  # type: ignore[arg-type]
    if hasattr(value, "__array__"):
        return _plain(name, np.ma.asanyarray(value).tolist(), index)
    if isinstance(value, list | tuple | range):
        return [_plain(name, item, (*index, k)) for k, item in enumerate(value)]
    raise TypeError(f"{name} must hold numbers, but {name}{list(index) or ''} is {value!r}")


def read_numbers(name: str, values: Any) -> NDArray[Any]:
    """A real array with time on its first axis, and NaN where an entry is missing."""
    if isinstance(values, np.ndarray) and hasattr(values, "_mask") and values.dtype.kind in "biuf":
        values = np.ma.filled(values.astype(float), np.nan) if np.ma.is_masked(values) else values
    if hasattr(values, "__array__"):
        values = np.asarray(values)
    if not isinstance(values, np.ndarray) or values.dtype.kind in "OUS":
        items = _plain(name, values, ())
        try:
            values = np.array(items)
        except ValueError:
            raise ValueError(f"the rows of {name} must all have one shape") from None
    array: NDArray[Any] = values
    if array.dtype.kind not in "biuf":
        raise TypeError(f"{name} must hold real numbers, got {array.dtype}")
    if not array.ndim or not array.size:
        raise ValueError(f"{name} must have a row for each time, got shape {array.shape}")
    return array


def read_array(name: str, values: Any, is_row: bool = False) -> NDArray[Any]:
    """As `read_numbers`, with no infinities. If the user gave one row, no time is named."""
    array = read_numbers(name, values)
    if np.count_nonzero(np.isinf(array)):
        given = array[0] if is_row else array
        culprit = first_entry(name, given, np.isinf(given))
        raise ValueError(f"{name} must be finite, or NaN where missing, but {culprit}")
    return array


class Data(NamedTuple):
    """An array or a dict of arrays. For a data frame, `columns` gives each name's kind."""

    values: Any
    columns: dict[Any, str] | None = None

    @property
    def arrays(self) -> list[NDArray[Any]]:
        return list(self.values.values()) if isinstance(self.values, dict) else [self.values]

    @property
    def first_row(self) -> Any:
        if isinstance(self.values, dict):
            return {name: array[0] for name, array in self.values.items()}
        return self.values[0]

    def flat(self) -> Floats:
        """All entries, indexed (time, entry)."""
        return np.concatenate([a.reshape(len(a), -1) for a in self.arrays], 1, dtype=np.float64)


def _read_columns(name: str, columns: Mapping[Any, Any], is_row: bool) -> dict[Any, NDArray[Any]]:
    arrays = {key: read_array(f"{name}[{key!r}]", each, is_row) for key, each in columns.items()}
    lengths = {key: len(array) for key, array in arrays.items()}
    if len(set(lengths.values())) != 1:
        raise ValueError(f"{name} needs columns of one length, got {lengths or 'no columns'}")
    return arrays


def read_data(name: str, values: Any, is_row: bool = False) -> Data:
    if isinstance(values, Data):
        return values
    if isinstance(values, list | tuple) and values and all(isinstance(v, Mapping) for v in values):
        keys = {key: None for row in values for key in row}
        values = {key: [row.get(key) for row in values] for key in keys}
    if isinstance(values, Mapping):
        return Data(_read_columns(name, values, is_row))
    names = (
        values.dtype.names if isinstance(values, np.ndarray) else getattr(values, "columns", None)
    )
    if names is None:
        return Data(read_array(name, values, is_row))
    if len(set(names)) < len(names):
        raise ValueError(f"{name} has repeated column names: {list(names)}")
    arrays = _read_columns(name, {key: values[key] for key in names}, is_row)
    if any(array.ndim > 1 for array in arrays.values()):
        return Data(arrays)
    kinds = {key: kind_of(array.dtype) for key, array in arrays.items()}
    return Data(np.stack(list(arrays.values()), 1), kinds)


def _as_datetimes(stamps: NDArray[Any]) -> NDArray[Any]:
    """Python's or pandas's date objects as NumPy's, in UTC if they have a time zone."""

    def convert(stamp: Any) -> Any:
        if type(stamp).__name__ in ("NaTType", "NoneType"):
            return np.datetime64("NaT", "s")
        stamp = stamp.to_timestamp() if hasattr(stamp, "to_timestamp") else stamp
        if isinstance(stamp, datetime.timedelta):
            return np.timedelta64(stamp)
        if getattr(stamp, "tzinfo", None) is not None:
            stamp = stamp.astimezone(datetime.UTC).replace(tzinfo=None)
        return stamp.to_datetime64() if hasattr(stamp, "to_datetime64") else np.datetime64(stamp)

    return np.array([convert(stamp) for stamp in stamps])


def _as_labels(name: str, times: Any) -> NDArray[Any]:
    try:
        return np.array(times)
    except ValueError:
        raise ValueError(f"{name} must have one number or date for each row") from None


def count_rows(times: Any, inputs: Any, default: int) -> int:
    """The length of a series that has no y."""
    if inputs is not None:
        return len(read_data("inputs", inputs).arrays[0])
    return default if times is None else max(1, len(np.atleast_1d(_as_labels("times", times))))


def read_times(
    times: Any, n_steps: int, name: str = "times"
) -> tuple[NDArray[Any], ArrayLike, ArrayLike]:
    """The times as labels, then as numbers, and the gaps between them.

    Dates and durations become days, and dates count from the first.
    """
    if times is None:
        indices = np.arange(n_steps)
        return indices, indices, 1.0
    labels = _as_labels(name, times)
    if labels.shape != (n_steps,):
        raise ValueError(
            f"{name} must have one entry for each of {n_steps} rows, got shape {labels.shape}"
        )
    first = labels[0]
    if isinstance(first, str):
        if not re.match(r"\d{4}-\d\d", first):
            raise TypeError(
                f"{name} must hold numbers or dates, and a date as text must be like 2020-01-31; "
                f"{name}[0] is {str(first)!r}. pandas.to_datetime reads other forms."
            )
        try:
            # NumPy converts a time zone to UTC, as is wanted, but warns that it does.
            with warnings.catch_warnings(action="ignore", category=UserWarning):
                labels = labels.astype("datetime64")
        except ValueError as error:
            raise ValueError(f"{name} must all be dates: {error}") from None
    elif isinstance(first, datetime.date | datetime.timedelta) or hasattr(first, "to_timestamp"):
        labels = _as_datetimes(labels)
    if labels.dtype.kind in "Mm":
        if np.datetime_data(labels.dtype)[0] in "YM":
            labels = labels.astype(
                f"{labels.dtype.kind}8[{'D' if labels.dtype.kind == 'M' else 's'}]"
            )
        day = np.timedelta64(1, "D")
        values = (labels - labels[0] if labels.dtype.kind == "M" else labels) / day
        gaps = np.diff(labels) / day
    else:
        labels = read_array(name, times).copy()
        values = labels.astype(np.float64)
        gaps = np.diff(labels.astype(np.int64) if labels.dtype.kind != "f" else values)
    if np.isnan(values).any():
        raise ValueError(
            f"no time may be missing, but {first_entry(name, labels, np.isnan(values))}"
        )
    if (gaps < 0).any():
        culprit = first_entry(name, labels, np.append(False, gaps < 0))
        raise ValueError(f"{name} must not decrease, but {culprit}")
    return labels, values, gaps
