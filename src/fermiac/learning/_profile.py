"""A profile likelihood."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from fermiac._arguments import Floats, as_fraction


@dataclass(frozen=True, eq=False, repr=False)
class Profile:
    """The log-likelihood at some values of one parameter, maximised over the others.

    Attributes
    ----------
    name : str
    values, log_likelihood, std_error : ndarray
        In rising order of the values.
    parameters : dict
        All the parameters at each.
    """

    name: str
    values: Floats
    log_likelihood: Floats
    std_error: Floats
    parameters: dict[str, Any]
    # The log-likelihood at the estimate, which the values may have missed.
    _peak: tuple[float, float]

    def confidence_interval(self, level: float = 0.95) -> tuple[float, float]:
        """Where the profile has fallen by half the chi-squared quantile; NaN beyond the values.

        It interpolates the root of the fall, which is a straight line if the profile is quadratic.
        """
        from statistics import NormalDist

        if as_fraction("level", level) in (0, 1):
            raise ValueError(f"level must be between 0 and 1, got {level}")
        values, logs = (
            np.append(self.values, self._peak[0]),
            np.append(self.log_likelihood, self._peak[1]),
        )
        order, wanted = np.argsort(values), NormalDist().inv_cdf((1 + level) / 2)
        values, roots = values[order], np.sqrt(np.minimum(2 * (logs.max() - logs[order]), 1e6))
        inside = np.flatnonzero(roots < wanted)

        def crossing(last: int, beyond: int) -> float:
            if not 0 <= beyond < len(values):
                return math.nan
            return float(np.interp(wanted, roots[[last, beyond]], values[[last, beyond]]))

        return crossing(inside[0], inside[0] - 1), crossing(inside[-1], inside[-1] + 1)

    def __repr__(self) -> str:
        return f"Profile(name={self.name!r}, n_values={len(self.values)})"
