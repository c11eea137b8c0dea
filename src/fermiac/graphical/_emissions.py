"""The log-likelihood of each row of data in each state of a hidden Markov model."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from fermiac._arguments import Floats
from fermiac._runtime import require_memory
from fermiac.distributions._base import Family
from fermiac.distributions._joint import is_discrete, is_value, log_density
from fermiac.statespace._data import read_data


def _is_scipy(law: Any) -> bool:
    return type(law).__module__.startswith("scipy.")


def _shape_of(law: Any) -> tuple[int, ...]:
    """That of one draw."""
    if isinstance(law, Family):
        return law._batch + law._event
    example = law.support()[0] if hasattr(law, "support") else law.rvs(random_state=0)
    return tuple(np.shape(example))


def _fits(shape: tuple[int, ...], wanted: tuple[int, ...]) -> bool:
    pairs = zip(reversed(shape), reversed(wanted), strict=False)
    return len(shape) <= len(wanted) and all(own in (1, size) for own, size in pairs)


def _terms(law: Any, y: Floats) -> Any:
    """The log-densities of many values at once, with 0 for what is missing."""
    if isinstance(law, Family):
        return law._logpdf_observed(y) if np.isnan(y).any() else law._logpdf(y)
    missing = np.isnan(y)
    terms = np.asarray((law.logpmf if is_discrete(law) else law.logpdf)(np.where(missing, 0.0, y)))
    if terms.ndim == y.ndim:
        return np.where(missing, 0.0, terms)
    absent = missing.reshape(len(y), -1).all(1)
    if (partial := missing.reshape(len(y), -1).any(1) & ~absent).any():
        raise ValueError(
            f"row {partial.argmax()} of the data is partly missing, which SciPy's "
            f"{type(law).__name__} cannot score; use fermiac's distribution"
        )
    return np.where(absent, 0.0, terms.reshape(len(y)))


def _columns(law: Mapping[Any, Any], y: Any, label: str) -> list[tuple[Any, Any, str]]:
    if not isinstance(y, Mapping) or set(y) != set(law):
        raise ValueError(
            f"observation describes {list(law)}, so {label} must have exactly those keys or "
            f"columns, but it has {list(y) if isinstance(y, Mapping) else 'none'}"
        )
    return [(law[key], y[key], f"{label}[{key!r}]") for key in law]


def _refuse_columns(y: Any, label: str) -> None:
    if isinstance(y, Mapping):
        raise ValueError(f"{label} has the keys {list(y)}, so observation must be a dict")


def _in_one_state(law: Any, y: Any, label: str) -> Any:
    if isinstance(law, Mapping):
        return sum(_in_one_state(*part) for part in _columns(law, y, label))
    _refuse_columns(y, label)
    # The first row goes the way of a filter's, which checks that the shapes agree.
    first = log_density(law, y[0], label, has_gaps=True)
    if isinstance(law, Family):
        y = y.reshape(len(y), *(1,) * (len(_shape_of(law)) + 1 - y.ndim), *y.shape[1:])
    elif _is_scipy(law) and not _fits(_shape_of(law), y.shape[1:]):
        raise ValueError(
            f"{label} has shape {y.shape[1:]} at each time, but a state's distribution has shape "
            f"{_shape_of(law)}"
        )
    if isinstance(law, Family) or _is_scipy(law):
        return _terms(law, y).reshape(len(y), -1).sum(1)
    if isinstance(law, list | tuple):
        return sum(_in_one_state(part, y[:, k], f"{label}[{k}]") for k, part in enumerate(law))
    return np.array([first, *(log_density(law, row, label, has_gaps=True) for row in y[1:])])


def _in_each_state(law: Any, y: Any, label: str, n_states: int) -> Any:
    if isinstance(law, Mapping):
        return sum(_in_each_state(*part, n_states) for part in _columns(law, y, label))
    if isinstance(law, list | tuple):
        return np.stack([_in_one_state(each, y, label) for each in law], 1)
    _refuse_columns(y, label)
    wanted = (n_states, *y.shape[1:])
    if len(shape := _shape_of(law)) != len(wanted) or not _fits(shape, wanted):
        raise ValueError(
            f"{label} has rows of shape {y.shape[1:]}, so one distribution for {n_states} states "
            f"must have shape {wanted}, but it has {shape}"
        )
    terms = _terms(law, y[:, None])
    return np.broadcast_to(terms.reshape(*terms.shape[:2], -1).sum(2), (len(y), n_states))


def check_observation(law: Any, n_states: int) -> None:
    if isinstance(law, Mapping) and law:
        for part in law.values():
            check_observation(part, n_states)
    elif isinstance(law, list | tuple) and not any(
        is_value(each) and not isinstance(each, Mapping) for each in law
    ):
        if len(law) != n_states:
            raise ValueError(f"observation has {len(law)} distributions for {n_states} states")
    elif not (isinstance(law, Family) or (_is_scipy(law) and hasattr(law, "support"))):
        raise TypeError(
            "observation must be a list with a distribution for each state, one distribution with "
            "the states on its parameters' first axis, or a dict of those; for a table of "
            f"probabilities, use Categorical(table). Got {type(law).__name__}"
        )


@np.errstate(all="ignore")
def log_likelihoods(law: Any, data: Any, n_states: int) -> Floats:
    """Indexed (time, state); 0 in a row that is missing."""
    given = read_data("data", data)
    require_memory(4 * n_states * sum(array.size for array in given.arrays), "these data")
    y: Any = given.values
    y = {key: y[key].astype(float) for key in y} if isinstance(y, dict) else y.astype(float)
    first = law[0] if isinstance(law, list | tuple) else law
    if given.columns is not None and isinstance(first, Mapping):
        y = dict(zip(given.columns, np.transpose(y), strict=True))
    elif given.columns is not None and len(given.columns) == 1:
        y = y[:, 0]
    result = np.ascontiguousarray(_in_each_state(law, y, "data", n_states), np.float64)
    if not result.max() < np.inf:
        row, state = np.argwhere(~(result < np.inf))[0]
        raise ValueError(
            f"the distribution of state {state} gives row {row} of the data a log-density of "
            f"{result[row, state]}"
        )
    return result
