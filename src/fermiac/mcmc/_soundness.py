"""The values that the arrays of a checkpoint of format 1 can hold.

The cores index memory by some of them, unchecked. A checksum catches damage by chance; these rules
catch a file that another program wrote. Each takes an array indexed (chain, entry), whose entries
are the words of the core's structure of that name.
"""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from fermiac._arguments import Floats

_STOCK, _STREAM_WORDS, _LANES = 64, 32, 8


def _within(values: Any, low: float, high: float) -> bool:
    return bool(((low <= values) & (values <= high)).all())


def _is_finite(values: Floats) -> bool:
    return bool(np.isfinite(values).all())


def _is_index(values: Floats, count: int) -> bool:
    return bool(np.isin(values, np.arange(count)).all())


def _is_dice(words: Floats, n_steps: int, n_normals: int) -> bool:
    stream, uniforms, logs, counts = np.split(words, np.cumsum([_STREAM_WORDS, _STOCK, _STOCK]), 1)
    counts = counts.view(np.int64)
    return (
        # A generator of zeros gives nothing else.
        bool(stream.view(np.int64)[:, ::_LANES].any(1).all())
        and _within(uniforms, 0, 1)
        and _within(logs, -40, 0)
        and _within(counts[:, :2], 0, _STOCK)
        and _within(counts[:, 2], 0, n_normals)
        and _within(counts[:, 3], n_steps, n_steps)
    )


def _is_status(words: Floats, n_steps: int) -> bool:
    return (
        bool((words[:, :4] < np.inf).all())
        and _within(words[:, 4], 1e-300, 1)
        and _within(words[:, 5:8], 0, 2**63)
        and _within(words.view(np.int64)[:, 8], 0, n_steps)
    )


# What a walker has learnt. That of a hot replica may overflow, and does no harm.
_TUNING: dict[str, Callable[[Floats], bool]] = {
    "axes": _is_finite,
    "force": _is_finite,
    "pace": lambda words: _within(words[:, 0], 0, np.inf),
    "tuning": lambda words: _within(words, 0, np.inf),
    "widths": lambda words: _within(words, 0, np.inf),
}


def first_unsound(arrays: Mapping[str, Any], n_steps: int) -> str | None:
    """The name of an array, of those with the right shapes, that no run could have left."""
    n_walkers = sum(name.startswith("memory.status.") for name in arrays)
    n_normals, has_models = arrays["memory.normals.0"].shape[1], "memory.model.0" in arrays
    rules: dict[str, Callable[[Floats], bool]] = {
        "draws": lambda draws: (
            _is_finite(draws) and (not has_models or _is_index(draws[..., 0], n_walkers))
        ),
        "dice": lambda words: _is_dice(words, n_steps, n_normals),
        "status": lambda words: _is_status(words, n_steps),
        "window": lambda words: _within(words.view(np.int64)[:, :2], 0, 2**62),
        "model": lambda words: _is_index(words, n_walkers),
        "normals": lambda words: _within(words, -9, 9),
        "exits": lambda words: _within(words, 0, n_steps),
        "rungs": lambda words: _within(words, 0, 2**63),
        **dict.fromkeys(("position", "state", "context"), _is_finite),
    }
    for name, array in arrays.items():
        kind, _, position = name.removeprefix("memory.").partition(".")
        is_hot = position != "0" and "memory.rungs.0" in arrays
        rule = rules.get(kind) or (None if is_hot else _TUNING.get(kind))
        if array.dtype.str[1:] != "f8" or (rule and not rule(np.ascontiguousarray(array, float))):
            return name
    return None
