"""Axes to draw on, and names on them."""

from typing import Any

import numpy as np


def as_axes(
    name: str, given: Any, shape: tuple[int, int], size: tuple[float, float], **options: Any
) -> Any:
    """The caller's axes or else those of a new figure, indexed (row, column)."""
    try:
        from matplotlib.axes import Axes
    except ImportError as error:
        raise ImportError("fermiac.plot needs matplotlib: pip install matplotlib") from error
    if given is None:
        from matplotlib import pyplot

        options |= {"squeeze": False, "figsize": size, "layout": "constrained"}
        return pyplot.subplots(*shape, **options)[1]
    axes = np.array(given, object)
    if not all(isinstance(each, Axes) for each in axes.flat):
        raise TypeError(f"{name} must be matplotlib's Axes, got {type(given).__name__}")
    # Axes of any other shape would be filled in an order that the caller did not mean.
    if axes.shape not in (shape, (shape[0] * shape[1],)) and not axes.size == 1 == max(shape):
        raise ValueError(f"{name} must have shape {shape}, got {axes.shape}")
    return axes.reshape(shape)


def as_text(label: str) -> str:
    """Keep matplotlib from reading a name as mathematics."""
    return label.replace("$", r"\$")
