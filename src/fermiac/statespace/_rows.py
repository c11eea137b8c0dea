"""Read one step's observation and input, as the batch filter reads a whole series."""

from collections.abc import Mapping
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from fermiac._arguments import Floats
from fermiac._trace.layout import Layout
from fermiac._trace.traced import DTYPES, kind_of, widest
from fermiac.statespace._data import Data, read_data


class Form(NamedTuple):
    """The (key, shape, kind) of each part of a row, and a frame's (column, kind) pairs.

    A row that is not a dict has one part, whose key is None.
    """

    parts: tuple[tuple[Any, tuple[int, ...], str], ...]
    columns: tuple[tuple[Any, str], ...] | None = None

    @classmethod
    def of(cls, data: Data) -> "Form":
        keys = data.values if isinstance(data.values, dict) else [None]
        pairs = zip(keys, data.arrays, strict=True)
        parts = tuple((key, array.shape[1:], kind_of(array.dtype)) for key, array in pairs)
        return cls(parts, None if data.columns is None else tuple(data.columns.items()))

    @classmethod
    def of_layout(cls, layout: Layout, columns: dict[Any, str] | None = None) -> "Form":
        parts = tuple((key, field.shape, field.kind) for key, field in layout.fields.items())
        return cls(parts, None if columns is None else tuple(columns.items()))

    @property
    def quick(self) -> tuple[str, int | None] | None:
        """The (kind, length) of a plain number or vector, which the core can read itself."""
        (key, shape, kind), *_ = self.parts
        plain = key is None and self.columns is None and len(shape) < 2 and kind != "b"
        return (kind, shape[0] if shape else None) if plain else None

    def blank(self, count: int) -> Data:
        arrays = {key: np.zeros((count, *shape), DTYPES[kind]) for key, shape, kind in self.parts}
        return Data(arrays.get(None, arrays), None if self.columns is None else dict(self.columns))

    def describe(self) -> str:
        if self.columns is not None:
            return f"the columns {[name for name, _ in self.columns]}"
        shapes = {key: shape for key, shape, _ in self.parts}
        return f"shape {shapes[None]}" if None in shapes else f"keys and shapes {shapes}"

    def joined(self, name: str, other: "Form") -> "Form":
        """The form that holds both, which must differ in kinds alone."""
        if self.describe() != other.describe():
            raise ValueError(
                f"{name} has had {self.describe()}, but this one has {other.describe()}"
            )
        pairs = zip(self.parts, other.parts, strict=True)
        parts = tuple((key, shape, widest(kind, new[2])) for (key, shape, kind), new in pairs)
        columns = zip(self.columns or (), other.columns or (), strict=True)
        return Form(parts, tuple((key, widest(a, b)) for (key, a), (_, b) in columns) or None)


def _as_one_row(name: str, value: Any, form: Form | None) -> Data:
    read = partial(read_data, name, is_row=True)
    if getattr(getattr(value, "dtype", None), "names", None):
        return read(np.reshape(value, 1))
    if hasattr(value, "_fields") and all(np.ndim(item) == 0 for item in value):
        items = read({key: [item] for key, item in value._asdict().items()}).values
        kinds = {key: kind_of(array.dtype) for key, array in items.items()}
        return Data(np.stack(list(items.values()), 1), kinds)
    if hasattr(value, "columns"):
        if len(value) != 1:
            raise ValueError(f"{name} must be one row, but this frame has {len(value)}")
        return read(value)
    if (
        hasattr(value, "to_frame")
        and hasattr(value, "index")
        and value.index.dtype.kind not in "iu"
    ):
        return read(value.to_frame().T.infer_objects())
    if not isinstance(value, Mapping):
        return read([value])
    # The keys take their first order, and one that is left out is missing.
    gaps = {key: np.full(shape, np.nan) for key, shape, _ in form.parts} if form else {}
    gaps.pop(None, None)
    given = {key: gaps.get(key) if item is None else item for key, item in value.items()}
    return read({key: [item] for key, item in (gaps | given).items()})


def read_row(name: str, value: Any, form: Form | None) -> tuple[Form, Floats]:
    """The form that now holds every row so far, and this one's entries."""
    data = _as_one_row(name, value, form)
    if form and form.columns and data.columns and data.columns.keys() == dict(form.columns).keys():
        order = [list(data.columns).index(key) for key, _ in form.columns]
        data = Data(data.values[:, order], {key: data.columns[key] for key, _ in form.columns})
    found = Form.of(data)
    return found if form is None else form.joined(name, found), data.flat()[0]


def read_observation(value: Any, form: Form | None) -> tuple[Form | None, Floats | None]:
    """The same for y, where a row that is wholly missing is None and says nothing of the form."""
    data = _as_one_row("y", value, form)
    if np.isnan(data.flat()).all():
        return form, None
    return read_row("y", value, form)
