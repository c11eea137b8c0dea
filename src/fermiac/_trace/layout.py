"""How a scalar, an array or a dict of those is laid out as one flat vector."""

import math
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from fermiac._arguments import as_real
from fermiac._trace.sources import Shape
from fermiac._trace.traced import DTYPES, Traced, kind_of, lift_if_traced, widest


class Widened(BaseException):
    """A field that was taken for an integer has held a real number, so a run must start over."""


class Field(NamedTuple):
    start: int
    shape: Shape
    kind: str

    @property
    def stop(self) -> int:
        return self.start + math.prod(self.shape)


def as_value(name: str, value: Any) -> Any:
    """One traced value or one real array."""
    if type(value) in (np.float64, np.int64):
        return value
    value = lift_if_traced(value)
    return value if isinstance(value, Traced) else as_real(name, value)


def require_one_number(name: str, shape: Shape | None) -> None:
    """Check the shape of what a function gave for one point; None stands for a dict."""
    if shape is None or math.prod(shape) != 1:
        got = "a dict" if shape is None else f"shape {shape}"
        raise ValueError(
            f"{name} must return one number for one point, but it returned {got}; "
            "add up the terms with np.sum"
        )


def require_log_density(name: str, shape: Shape | None, is_boolean: bool) -> None:
    require_one_number(name, shape)
    if is_boolean:
        raise TypeError(f"{name} returned a boolean; write np.where(inside, 0.0, -np.inf)")


def named_parts(value: Any) -> Mapping[Any, Any]:
    return value if isinstance(value, Mapping) else {None: value}


class Layout:
    """The fields of a value, in order. A value that is not a dict has one, named None."""

    def __init__(self, example: Any, label: str, start: int = 0):
        self.label = label
        self.fields: dict[Any, Field] = {}
        self.size = 0
        if isinstance(example, Mapping) and None in example:
            raise ValueError(f"{label} has the key None; give every part a name")
        for name, part in named_parts(example).items():
            array = as_value(self.describe(name), part)
            self.fields[name] = Field(start + self.size, array.shape, kind_of(array.dtype))
            self.size += array.size
        if not self.size:
            raise ValueError(f"{label} is empty")

    def copy(self) -> "Layout":
        twin = object.__new__(Layout)
        twin.label, twin.fields, twin.size = self.label, dict(self.fields), self.size
        return twin

    def as_real(self) -> "Layout":
        """Make every field real, so that none can be widened later."""
        self.fields = {name: field._replace(kind="f") for name, field in self.fields.items()}
        return self

    def show(self, flat: Any, kind: str = "") -> str:
        """One value, for a message."""
        parts = {
            name: repr(part.tolist()) if part.size <= 20 else np.array2string(part, threshold=20)
            for name, part in named_parts(self.unpack(flat, kind)).items()
        }
        return parts.get(None) or f"{{{', '.join(f'{k!r}: {v}' for k, v in parts.items())}}}"

    def describe(self, name: Any) -> str:
        return self.label if name is None else f"{self.label}[{name!r}]"

    def row_names(self, label: str) -> list[str]:
        """A name for each entry of the flat vector."""
        return [
            label
            + (f"[{name!r}]" if name is not None else "")
            + (str(list(index)) if index else "")
            for name, field in self.fields.items()
            for index in np.ndindex(field.shape)
        ]

    def check_names(self, value: Any, origin: str) -> Mapping[Any, Any]:
        parts = named_parts(value)
        if parts.keys() != self.fields.keys():
            wanted, got = (
                "not a dict" if None in keys else f"a dict with keys {list(keys)}"
                for keys in (self.fields, parts)
            )
            raise ValueError(f"{self.label} is {wanted}, but what {origin} returned is {got}")
        return parts

    def pack(self, value: Any, origin: str) -> Any:
        """The flat vector of a plain or traced value that `origin` returned."""
        parts, arrays = self.check_names(value, origin), []
        for name, field in self.fields.items():
            array = as_value(f"what {origin} returned", parts[name])
            if array.shape != field.shape:
                raise ValueError(
                    f"{self.describe(name)} has shape {field.shape}, "
                    f"but {origin} returned shape {array.shape}"
                )
            kind = widest(field.kind, kind_of(array.dtype))
            if kind != field.kind:
                self.fields[name] = field._replace(kind=kind)
                raise Widened
            arrays.append(array.flatten())
        return arrays[0] if len(arrays) == 1 else np.concatenate(arrays)

    def unpack(self, flat: Any, kind: str = "", copy: bool = True, order: str = "C") -> Any:
        """A value from plain or traced vectors on the last axis; `kind` overrides all."""
        parts: dict[Any, Any] = {}
        for name, field in self.fields.items():
            if isinstance(flat, Traced):
                node = flat.recorder.graph.take(flat.node, range(field.start, field.stop))
                parts[name] = flat.like(node, field.shape, kind or field.kind)
            elif flat.ndim == 1 and not field.shape:
                parts[name] = DTYPES[kind or field.kind].type(flat[field.start])
            else:
                part = flat[..., field.start : field.stop]
                part = part.astype(DTYPES[kind or field.kind], order, copy=copy)
                parts[name] = part.reshape(flat.shape[:-1] + field.shape)[()]
        return parts.get(None, parts)
