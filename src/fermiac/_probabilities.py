"""Rows of probabilities, as in a transition matrix or a conditional table."""

from typing import Any

import numpy as np

from fermiac._arguments import Floats, as_real


class RowError(ValueError):
    """The row at `index` is not a distribution, for a `cause` that completes "the row ..."."""

    def __init__(self, message: str, index: tuple[int, ...] = (), cause: str = ""):
        super().__init__(message)
        self.index, self.cause = index, cause


def rounding_slack(length: int) -> float:
    """How far from 1 a row's sum may be: what rounding to two decimals explains, up to 0.05."""
    return min(0.005 * length, 0.05) + 1e-9


@np.errstate(all="ignore")
def as_probability_rows(name: str, value: Any) -> Floats:
    """A new array whose last axis sums to 1. A row that is already right keeps its bits."""
    rows = as_real(name, value).astype(np.float64, order="C")
    sums = rows.sum(-1, keepdims=True)
    gaps = abs(sums - 1)
    if rows.size and not (rows.min() >= 0 and gaps.max() <= 1e-12):
        is_improper = ~((rows >= 0) & (rows < np.inf))
        wrong = is_improper.any(-1) | (gaps[..., 0] > rounding_slack(rows.shape[-1]))
        if wrong.any():
            index = tuple(map(int, np.unravel_index(wrong.argmax(), wrong.shape)))
            cause = f"must sum to 1, but its sum is {sums[index][0]:.6g}"
            if is_improper[index].any():
                cause = f"must be from 0 to 1, but has {rows[index][is_improper[index]][0]}"
            raise RowError(f"{name}{list(index) or ''} {cause}", index, cause)
        np.divide(rows, sums, out=rows, where=gaps > 1e-12)
    return rows
