"""Checks on arguments, shared by the public functions."""

import math
import numbers
import operator
import os
import sys
from collections.abc import Iterable
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

from fermiac._core.streams import take_key
from fermiac._core.weights import largest

Floats: TypeAlias = NDArray[np.float64]
Integers: TypeAlias = NDArray[np.intp]
# Indices of the states of discrete variables.
States: TypeAlias = NDArray[np.int16]
Key: TypeAlias = tuple[int, int]
# Anything that numpy.random.default_rng accepts.
Seed: TypeAlias = Any

# This leaves the systematic resampler 20 bits for fractions of an offspring.
MAX_COUNT = 2**31 - 2**10
_MAX_AXES = 30
_HUGE = sys.float_info.max


def as_key(rng: Seed) -> Key:
    """Take the 128 bits from which all the streams of one call derive."""
    return take_key(rng)


def as_count(name: str, value: Any, low: int = 1, high: int = MAX_COUNT) -> int:
    """An integer in [low, high]. A whole float such as ``1e5`` will do."""
    if type(value) is int and low <= value <= high:
        return value
    if isinstance(value, float) and value.is_integer():
        value = int(value)
    if isinstance(value, bool) or not isinstance(value, numbers.Integral):
        raise TypeError(f"{name} must be an integer, got {value!r}")
    if not low <= operator.index(value) <= high:
        raise ValueError(f"{name} must be from {low} to {high:,}, got {value}")
    return int(value)


def as_fraction(name: str, value: Any) -> float:
    is_real = type(value) is float or (type(value) is not bool and isinstance(value, numbers.Real))
    if not is_real:
        raise TypeError(f"{name} must be a number from 0 to 1, got {value!r}")
    if not 0 <= value <= 1:
        raise ValueError(f"{name} must be from 0 to 1, got {value}")
    return float(value)


def as_flag(name: str, value: Any, optional: bool = False) -> Any:
    if value is None and optional:
        return None
    if not isinstance(value, bool | np.bool_ | int) or value not in (0, 1):
        raise TypeError(f"{name} must be True or False, got {value!r}")
    return bool(value)


def as_choice(name: str, value: Any, choices: Iterable[str]) -> str:
    if not isinstance(value, str) or value not in choices:
        raise ValueError(f"{name} must be one of {', '.join(map(repr, choices))}; got {value!r}")
    return value


def _is_real(value: Any) -> bool:
    # A Decimal is a Number, but not a Real.
    return isinstance(value, numbers.Number) and not isinstance(value, complex | np.complexfloating)


def as_path(name: str, path: Any) -> str:
    """Never an integer, which `open` would take for a file descriptor."""
    if not isinstance(path, str | bytes | os.PathLike):
        raise TypeError(f"{name} must be a str or a pathlib.Path, got {path!r}")
    return os.fsdecode(path)


def as_real(name: str, value: Any) -> NDArray[Any]:
    """An array of booleans, integers or floats, which may share the argument's memory."""
    try:
        array = np.asarray(value)
        if array.dtype.kind == "O" and all(map(_is_real, array.flat)):
            array = array.astype(np.float64)
    except (TypeError, ValueError, OverflowError) as error:
        kind = TypeError if isinstance(error, TypeError) else ValueError
        raise kind(f"{name} must be a number or an array of numbers: {error}") from None
    if array.dtype.kind not in "biuf":
        shown = repr(value) if array.ndim == 0 else f"an array of {array.dtype}"
        raise TypeError(f"{name} must be a number or an array of real numbers, got {shown}")
    return np.ma.filled(value.astype(float), np.nan) if hasattr(value, "_mask") else array


def first_entry(name: str, values: Any, wrong: Any) -> str:
    """Describe the first entry at which `wrong` holds: ``weights[1] is nan``."""
    values, wrong = np.broadcast_arrays(values, wrong)
    index = np.unravel_index(np.argmax(wrong), wrong.shape)
    position = f"[{', '.join(map(str, index))}]" if index else ""
    return f"{name}{position} is {values[index]}"


def as_levels(q: Any) -> Floats:
    """The probabilities at which quantiles are wanted."""
    levels = as_real("q", q).astype(np.float64)
    wrong = ~((levels >= 0) & (levels <= 1))
    if wrong.any():
        raise ValueError(f"q must be from 0 to 1, but {first_entry('q', levels, wrong)}")
    return levels


def as_number(name: str, value: Any, low: float = -_HUGE, high: float = _HUGE) -> float:
    """A real number in [low, high]; by default, any finite one."""
    array = as_real(name, value)
    if array.ndim:
        raise TypeError(f"{name} must be one number, got shape {array.shape}")
    if not low <= float(array) <= high:
        rule = "finite" if high == _HUGE else f"at most {high:g}"
        rule += f" and at least {low:g}" * (low > -_HUGE)
        raise ValueError(f"{name} must be {rule}, got {value}")
    return float(array)


def as_shape(size: Any, name: str = "size") -> tuple[int, ...]:
    lengths = size if isinstance(size, tuple | list) else () if size is None else (size,)
    shape = tuple(as_count(name, length, 0, 2**62) for length in lengths)
    # NumPy refuses such lengths even beside one of zero.
    if len(shape) > 1 and (len(shape) > _MAX_AXES or math.prod(filter(None, shape)) > 2**59):
        raise ValueError(f"{name} may have at most {_MAX_AXES} axes and 2**59 entries, got {size}")
    return shape


def either_weights(weights: Any, log_weights: Any) -> tuple[str, Floats]:
    """The name of the one that was given, and its unchecked values, contiguous."""
    if (weights is None) == (log_weights is None):
        raise TypeError("give either weights or log_weights")
    name, given = ("log_weights", log_weights) if weights is None else ("weights", weights)
    return name, as_real(name, given).astype(np.float64, order="C", copy=False)


def largest_weight(name: str, values: Floats, row: tuple[int, ...] = ()) -> float:
    """Check a vector from `either_weights`, or else one of its rows."""
    vector = values[row]
    if vector.ndim != 1 or not vector.size:
        raise ValueError(f"{name} must be a non-empty vector, got shape {values.shape}")
    floor = 0.0 if name == "weights" else -np.inf
    top = largest(vector, floor)
    if not top < np.inf:
        rule = "finite and non-negative" if name == "weights" else "below +inf"
        wrong = ~((values >= floor) & (values < np.inf))
        raise ValueError(f"{name} must be {rule}, but {first_entry(name, values, wrong)}")
    if top == floor:
        raise ValueError(
            f"{name}{list(row) or ''} are all {floor:g}: at least one weight must be above zero"
        )
    return top


def scaled_weights(name: str, values: Floats) -> Floats:
    """Valid one-dimensional weights, scaled if need be so that their squares can be summed."""
    top = largest_weight(name, values)
    if name == "weights" and 1e-100 < top < 1e100:
        return values
    with np.errstate(under="ignore", over="ignore"):
        return values / top if name == "weights" else np.asarray(np.exp(values - top))


def as_weights(weights: Any, log_weights: Any) -> Floats:
    return scaled_weights(*either_weights(weights, log_weights))


def as_log_weights(weights: Any, log_weights: Any) -> Floats:
    """The logarithms of valid one-dimensional weights, in a new array."""
    name, values = either_weights(weights, log_weights)
    largest_weight(name, values)
    with np.errstate(divide="ignore"):
        return np.asarray(np.log(values)) if name == "weights" else values.copy()
