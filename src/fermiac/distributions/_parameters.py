"""The domains of parameters. A plain value outside one raises; a traced one marks its particle."""

import math
import sys
from typing import Any, NamedTuple

import numpy as np

from fermiac._arguments import first_entry
from fermiac._errors import ParameterError
from fermiac._trace.layout import as_value
from fermiac._trace.sources import ambient_source
from fermiac._trace.traced import Traced, compute

_TINY, _HUGE = math.ulp(0.0), sys.float_info.max
_INTEGERS = (int, np.int64)
_NUMBERS = (float, np.float64, *_INTEGERS)


class Domain(NamedTuple):
    text: str
    low: float
    high: float
    whole: bool = False
    # NaN here makes every result NaN, so a tape need not look for it. In a run, infinity is
    # allowed as well: a stray particle whose mean overflows simply gets no weight.
    propagates: bool = False


REAL = Domain("finite", -_HUGE, _HUGE, propagates=True)
SCALE = Domain("finite and non-negative", 0.0, _HUGE, propagates=True)
BOUND = Domain("a number", -math.inf, math.inf, propagates=True)
FINITE = Domain("finite", -_HUGE, _HUGE)
POSITIVE = Domain("finite and positive", _TINY, _HUGE)
# Beyond these, the logarithms of gamma draws and of the gamma function overflow.
SHAPE = Domain("finite and positive (1e-300 to 1e300)", 1e-300, 1e300)
NON_NEGATIVE = Domain("finite and non-negative", 0.0, _HUGE)
PROBABILITY = Domain("from 0 to 1", 0.0, 1.0)
POSITIVE_PROBABILITY = Domain("above 0 and at most 1", _TINY, 1.0)
COUNT = Domain("a whole number from 0 to 2**53", 0.0, 2.0**53, whole=True)
LOG_WEIGHT = Domain("below +inf", -math.inf, _HUGE)


def refuse(wrong: Any, owner: object, rule: str, name: str = "", value: Any = None) -> None:
    """Enforce a rule that is broken wherever `wrong` holds."""
    if isinstance(wrong, Traced):
        wrong.recorder.forbid(wrong.node)
    elif wrong.any():
        detail = f", but {first_entry(name, value, wrong)}" if name else ""
        raise ParameterError(f"{type(owner).__name__}: {rule}{detail}")


def checked(owner: object, name: str, value: Any, domain: Domain) -> Any:
    """The parameter as a traced value, a float or a private float array."""
    text, low, high, whole, propagates = domain
    is_number = type(value) in (_INTEGERS if whole else _NUMBERS)
    # A Python integer may be below infinity and still not fit a double.
    if is_number and low <= value <= high and abs(value) <= _HUGE:
        return np.float64(value)
    value = as_value(f"{type(owner).__name__}: {name}", value)
    if isinstance(value, Traced) and value.node.op == "constant":
        value = np.asarray(value)
    is_real, value = value.dtype.kind == "f", value.astype(float)[()]
    if not propagates or ambient_source() is None:
        wrong = compute("outside", value, low, high)
    elif isinstance(value, Traced):
        wrong = value < 0 if low == 0 else np.False_
    else:
        wrong = compute("outside", value, 0.0 if low == 0 else -np.inf, np.inf)
    if whole and is_real:
        wrong = np.logical_or(wrong, np.floor(value) < value)
    refuse(wrong, owner, f"{name} must be {text}", name, value)
    return value


def as_vectors(owner: object, name: str, value: Any, domain: Domain) -> Any:
    """A parameter whose last axis runs over categories or coordinates."""
    value = checked(owner, name, value, domain)
    if not value.ndim or not value.shape[-1]:
        raise ValueError(
            f"{type(owner).__name__}: {name} must be a non-empty vector, got shape {value.shape}"
        )
    return value


def as_probabilities(owner: object, name: str, weights: Any, log_weights: Any) -> tuple[Any, Any]:
    """Normalised probabilities along the last axis, and their logarithms."""
    if (weights is None) == (log_weights is None):
        raise TypeError(f"{type(owner).__name__}: give either {name} or log_weights")
    with np.errstate(all="ignore"):
        if weights is None:
            logs = as_vectors(owner, "log_weights", log_weights, LOG_WEIGHT)
            top = np.max(logs, -1, keepdims=True)
            refuse(top == -np.inf, owner, "log_weights must not all be -inf")
            weights = np.exp(logs - top)
            total = np.sum(weights, -1, keepdims=True)
            return weights / total, (logs - top) - np.log(total)
        weights = as_vectors(owner, name, weights, NON_NEGATIVE)
        if not isinstance(weights, Traced):
            # A power of two keeps the sum in range and changes no digit.
            weights = np.ldexp(weights, -np.frexp(weights.max(-1, keepdims=True))[1])
        total = np.sum(weights, -1, keepdims=True)
        refuse(compute("outside", total, _TINY, _HUGE), owner, f"{name} must not be all zero")
        return weights / total, np.log(weights / total)
