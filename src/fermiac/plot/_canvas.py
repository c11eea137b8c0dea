"""New figures, and names on them."""

from typing import Any


def new_axes(n_rows: int, n_columns: int, size: tuple[float, float], **options: Any) -> Any:
    """The axes of a new figure, indexed (row, column)."""
    try:
        from matplotlib import pyplot
    except ImportError as error:
        raise ImportError("fermiac.plot needs matplotlib: pip install matplotlib") from error
    return pyplot.subplots(
        n_rows, n_columns, squeeze=False, figsize=size, layout="constrained", **options
    )[1]


def as_text(label: str) -> str:
    """Keep matplotlib from reading a name as mathematics."""
    return label.replace("$", r"\$")
