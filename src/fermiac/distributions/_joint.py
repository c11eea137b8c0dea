"""Sample or score whatever a model's method returns.

That may be a distribution (ours, a subclass of `Distribution`, or a frozen one of SciPy's), a
value, or a dict or list of those, whose parts are independent.
"""

import math
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import Any

import numpy as np

from fermiac._errors import NoDensityError
from fermiac._trace.layout import as_value
from fermiac._trace.sources import Source, ambient_source
from fermiac.distributions._base import Distribution, Family

NEEDS_NAMES = "pass a dict or a data frame, such as series.to_frame()"


def _is_foreign(result: Any) -> bool:
    kind = type(result)
    return isinstance(result, Distribution) or hasattr(kind, "logpdf") or hasattr(kind, "logpmf")


def is_discrete(foreign: Any) -> bool:
    """SciPy's distributions with an `icdf` all have both `logpmf` and `logpdf`."""
    if hasattr(foreign, "icdf"):
        return any("Discrete" in kind.__name__ for kind in type(foreign).__mro__)
    return hasattr(foreign, "logpmf")


def _is_list(result: Any) -> bool:
    return type(result) in (list, tuple) or (type(result) is np.ndarray and result.dtype == object)


def is_value(result: Any) -> bool:
    """Whether there is no distribution in it."""
    if _is_list(result) and np.iterable(result):
        return all(map(is_value, result))
    return not _is_foreign(result)


def draw(result: Any, source: Source) -> Any:
    if isinstance(result, Family):
        return result._draw(source, result._batch)
    if isinstance(result, Mapping):
        return {name: draw(part, source) for name, part in result.items()}
    if _is_list(result) and np.iterable(result):
        return [draw(part, source) for part in result]
    if not _is_foreign(result):
        return result
    if hasattr(result, "rvs"):
        return result.rvs(random_state=source.generator)
    return result.sample(rng=source.generator)


def sampled(result: Any) -> Any:
    """A draw from the source of the run that is calling."""
    source = ambient_source()
    assert source is not None
    return draw(result, source)


@contextmanager
def drawing_nothing() -> Iterator[None]:
    """A function that draws on the way to its result has no density that could be evaluated."""
    source = ambient_source()
    assert source is not None
    before = source.n_draws
    yield
    if source.n_draws != before:
        raise NoDensityError("it draws random numbers of its own")


@contextmanager
def explaining(need: str, advice: str = "") -> Iterator[None]:
    """Say what wanted a density that turns out to be missing."""
    try:
        yield
    except NoDensityError as error:
        raise NoDensityError(f"{need}{error}{advice and '. '}{advice}") from None


def differs(a: Any, b: Any) -> Any:
    """Whether two values that should be one differ by more than rounding."""
    return abs(a - b) > 1e-9 * (abs(a) + abs(b))


def _total(terms: Any) -> Any:
    return terms if type(terms) is np.float64 else np.sum(terms)


def _fitted(family: Family, value: Any, label: str) -> Any:
    """The value, shaped for a distribution that must describe each of its entries once."""
    shape = family._batch + family._event
    if shape == value.shape:
        return value
    if math.prod(shape) == value.size == 1:
        return value.reshape(shape)
    pairs = zip(
        reversed(family._batch),
        reversed(value.shape[: value.ndim - len(family._event)]),
        strict=False,
    )
    if (
        len(shape) > value.ndim
        or value.shape[value.ndim - len(family._event) :] != family._event
        or any(own not in (1, given) for own, given in pairs)
    ):
        raise ValueError(
            f"{label} has shape {value.shape} at each time, but the model describes it by "
            f"a {type(family).__name__} of shape {shape}"
        )
    return value


def _foreign_log_density(result: Any, value: Any, label: str, has_gaps: bool) -> Any:
    if has_gaps and np.all(np.isnan(value)):
        return 0.0
    method = "logpmf" if is_discrete(result) else "logpdf"
    origin = f"{type(result).__name__}.{method}"
    terms = as_value(f"what {origin} returns", getattr(result, method)(value))
    if terms.size > max(1, math.prod(np.shape(value))):
        raise ValueError(
            f"{label} has shape {np.shape(value)} at each time, but {origin} returned shape "
            f"{terms.shape}; it must return one number, or one for each entry"
        )
    if has_gaps and terms.shape == value.shape:
        terms = np.where(np.isnan(value), 0.0, terms)
    return _total(terms)


def log_density(result: Any, value: Any, label: str, has_gaps: bool = False) -> Any:
    """The joint log-density of a value; with `has_gaps`, of its entries that are not NaN."""
    if isinstance(result, Mapping):
        names = list(value) if isinstance(value, Mapping) else list(getattr(value, "columns", ()))
        if set(names) != set(result):
            raise ValueError(
                f"the model describes {list(result)}, so {label} must have exactly those keys "
                f"or columns, but it has {names or f'none; {NEEDS_NAMES}'}"
            )
        parts = [(result[name], value[name], f"{label}[{name!r}]") for name in names]
    elif isinstance(value, Mapping):
        raise ValueError(f"{label} has the keys {list(value)}, so the model must return a dict")
    elif isinstance(result, Family):
        value = _fitted(result, value, label)
        value = value if type(value) is np.float64 else value.astype(float)
        return _total(result._logpdf_observed(value) if has_gaps else result._logpdf(value))
    elif _is_foreign(result):
        return _foreign_log_density(result, value, label, has_gaps)
    elif type(result) in (list, tuple) and result:
        if value.shape[:1] != (len(result),):
            raise ValueError(
                f"{label} has shape {value.shape} at each time, but the model describes "
                f"{len(result)} entries"
            )
        parts = [(part, value[k], f"{label}[{k}]") for k, part in enumerate(result)]
    else:
        raise NoDensityError(f"it gives {label} as a value, not as a distribution")
    first, *rest = (log_density(*part, has_gaps) for part in parts)
    return sum(rest, first)
