"""The largest states and rows. Tracing, and a tape's working memory, grow with them."""

import math
from collections.abc import Mapping
from typing import Any

from fermiac.distributions._base import Family

MOST_STATE_ENTRIES = 100_000
MOST_ROW_ENTRIES = 1_000_000
# A particle's Kalman filter takes memory as the cube of this.
MOST_LINEAR_ENTRIES = 100
# Of the state or an observation of a LinearGaussian, whose covariances are full.
MOST_GAUSSIAN_ENTRIES = 1000


def require_entries(what: str, count: int, most: int) -> None:
    if count > most:
        raise ValueError(f"{what} has {count:,} entries, and may have at most {most:,}")


def known_entries(law: Any) -> int:
    """Those entries of a draw that can be counted without making it."""
    if isinstance(law, Mapping):
        return sum(map(known_entries, law.values()))
    return math.prod(law._batch + law._event) if isinstance(law, Family) else 0
