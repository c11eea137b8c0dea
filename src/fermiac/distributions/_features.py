"""What the filters can learn of a method's result, beyond a draw and a density."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from fermiac._errors import NoDensityError
from fermiac.distributions._base import Family, LocationScale
from fermiac.distributions._bounded import Uniform
from fermiac.distributions._discrete import _Counts
from fermiac.distributions._joint import is_value, log_density, sampled
from fermiac.distributions._multivariate import Multinomial, MultivariateNormal
from fermiac.distributions._positive import _HalfLine, _Shaped


class NoBoundError(NoDensityError):
    """The largest value of a density is not known."""


def counts(result: Any) -> bool | None:
    """Whether a built-in distribution is discrete; None for anything else."""
    if isinstance(result, _Counts | Multinomial):
        return True
    return False if isinstance(result, LocationScale | MultivariateNormal | Uniform) else None


def _spread(family: Family, value: Any) -> Any:
    return value + np.zeros(family._batch + family._event)


def typical(result: Any) -> Any:
    """The centre of each symmetric distribution, and a draw from any other."""
    if isinstance(result, Mapping):
        return {name: typical(part) for name, part in result.items()}
    if type(result) in (list, tuple):
        return [typical(part) for part in result]
    if isinstance(result, MultivariateNormal):
        return _spread(result, result.mean)
    if isinstance(result, LocationScale) and not isinstance(result, _HalfLine):
        return _spread(result, result.loc)
    return sampled(result)


def log_peak(result: Any) -> Any:
    """An upper bound on the log-density."""
    if isinstance(result, Mapping) or (type(result) in (list, tuple) and not is_value(result)):
        return sum(map(log_peak, result.values() if isinstance(result, Mapping) else result))
    if counts(result):
        return 0.0
    if isinstance(result, MultivariateNormal):
        mode = result.mean
    elif isinstance(result, Uniform):
        mode = result.low
    elif isinstance(result, LocationScale) and not isinstance(result, _Shaped):
        mode = result.loc
    else:
        raise NoBoundError(f"no bound is known for {type(result).__name__}")
    return log_density(result, _spread(result, mode), "the state")
