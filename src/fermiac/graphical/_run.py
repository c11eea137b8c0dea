"""The options that a method takes, and the draws that it gives."""

import math
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from fermiac._arguments import Floats, Integers, Key, States, as_key
from fermiac._runtime import require_memory


@dataclass(frozen=True)
class Options:
    size: int
    generator: np.random.Generator
    workers: int | None = None
    max_entries: int = 10**8
    max_proposals: int | None = None
    n_chains: int = 8
    burn_in: int | None = None
    thin: int = 1
    sampled: Any = None

    def key(self) -> Key:
        """A new key for each stage of a method."""
        return as_key(self.generator)


class Run(NamedTuple):
    """Draws indexed (variable, draw).

    They are independent, and perhaps weighted, unless `edges` says where each Markov chain starts
    and the last one ends.
    """

    states: States
    log_weights: Floats | None = None
    edges: Integers | None = None
    log_normalizer: float = math.nan
    log_normalizer_std_error: float = math.nan


def require_room(n_variables: int, size: int, name: str = "size") -> None:
    """For draws, their weights and the copies that a summary makes."""
    require_memory(size * (n_variables / 4 + 3), f"{name}={size:,}")
