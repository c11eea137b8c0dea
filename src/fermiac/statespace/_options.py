"""The options that the batch and online filters share."""

from collections.abc import Callable
from typing import Any, NamedTuple

from fermiac._arguments import as_choice, as_count, as_flag, as_fraction
from fermiac._core.resampling import SCHEMES

METHODS = ("bootstrap", "guided", "auxiliary")
MOST_MOVES = 10_000
_ADDITIVE_MOVES = 2


class Options(NamedTuple):
    n_particles: int
    method: str
    resampling: str
    ess_threshold: float
    history: bool
    n_moves: int
    std_errors: bool
    lag: int | None
    additive: Callable[..., Any] | None
    additive_moves: int | None

    @classmethod
    def check(
        cls, n_particles: Any, method: Any, resampling: Any, ess_threshold: Any, history: Any,
        n_moves: Any = 0, std_errors: Any = False, lag: Any = None, additive: Any = None,
        additive_moves: Any = None,
    ) -> "Options":  # fmt: skip
        if additive is None and additive_moves is not None:
            raise ValueError("additive_moves has no effect without additive")
        if additive is not None:
            if not callable(additive):
                raise TypeError(
                    f"additive must be a function of (previous, x, y, step), got {additive!r}"
                )
            moves = _ADDITIVE_MOVES if additive_moves is None else additive_moves
            additive_moves = as_count("additive_moves", moves, 1, MOST_MOVES)
        options = cls(
            as_count("n_particles", n_particles),
            as_choice("method", method, METHODS),
            as_choice("resampling", resampling, SCHEMES),
            as_fraction("ess_threshold", ess_threshold),
            as_flag("history", history),
            as_count("n_moves", n_moves, 0, MOST_MOVES),
            as_flag("std_errors", std_errors),
            None if lag is None else as_count("lag", lag),
            additive,
            additive_moves,
        )
        if not options.ess_threshold and options.method == "auxiliary":
            raise ValueError(
                "method='auxiliary' acts on resampling, which ess_threshold=0 turns off"
            )
        return options
