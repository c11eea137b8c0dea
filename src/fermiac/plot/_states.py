"""Pictures of filters and smoothers."""

from collections.abc import Hashable, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from fermiac._arguments import as_fraction, as_real
from fermiac.distributions import Normal
from fermiac.plot._canvas import as_axes, as_text
from fermiac.statespace import FilterResult, KalmanResult, SmoothResult
from fermiac.statespace._data import read_array

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def _axes(ax: "Axes | None") -> "Axes":
    axes: Axes = as_axes("ax", ax, (1, 1), (8, 3.5))[0, 0]
    return axes


def _check_style(label: Any, color: Any) -> None:
    if not isinstance(label, str | None):
        raise TypeError(f"label must be a string, got {label!r}")
    if color is not None:
        from matplotlib.colors import is_color_like

        if not is_color_like(color):
            raise ValueError(f"color must be one of matplotlib's colours, got {color!r}")


def _finish(ax: "Axes", times: Any) -> "Axes":
    if times.dtype.kind == "M":
        from matplotlib.dates import ConciseDateFormatter

        formatter: Any = ConciseDateFormatter
        ax.xaxis.set_major_formatter(formatter(ax.xaxis.get_major_locator()))
    ax.margins(x=0.01)
    ax.legend(fontsize="small", ncols=2, loc="best")
    return ax


def _select(summary: Any, component: Any, leading_axes: int) -> Any:
    """One entry of the state from a summary that mirrors its structure."""
    path = (
        list(component) if isinstance(component, tuple) else [component] * (component is not None)
    )
    if isinstance(summary, dict):
        name = path.pop(0) if path else next(iter(summary)) if len(summary) == 1 else None
        if not isinstance(name, Hashable) or name not in summary:
            raise ValueError(f"component must name one of {list(summary)}, got {component!r}")
        summary = summary[name]
    shape = summary.shape[leading_axes:]
    if not path and np.prod(shape) == 1:
        return summary.reshape(summary.shape[:leading_axes])
    fits = (
        isinstance(k, int | np.integer) and -n <= k < n for k, n in zip(path, shape, strict=False)
    )
    if len(path) != len(shape) or not all(fits):
        raise ValueError(f"component must pick one entry of shape {shape}, got {component!r}")
    return summary[(..., *path)]


def state(
    result: FilterResult | SmoothResult | KalmanResult,
    data: Any = None,
    *,
    component: Any = None,
    levels: Sequence[float] = (0.5, 0.9),
    label: str | None = None,
    color: Any = None,
    ax: "Axes | None" = None,
) -> "Axes":
    """Draw the mean of a filtered or smoothed state with its bands, over the data.

    Bands are central intervals between quantiles. A filter without history has only moments,
    so its bands are normal approximations, and the legend says so.

    Parameters
    ----------
    result : FilterResult, SmoothResult or KalmanResult
        What a filter or a smoother returned.
    data : array_like or False, optional
        The points to draw, one for each time. By default these are the observations, if there
        is one number a row and the state is a scalar. False draws none.
    component : str, int or tuple, optional
        The entry of the state: a key, an index, or a key followed by indices.
    levels : sequence of float
        The probability inside each band.
    label : str, optional
        The legend's name for the line.
    color : optional
        Any matplotlib colour; by default the next in the axes' cycle.
    ax : matplotlib.axes.Axes, optional
        Where to draw; by default a new figure.

    Returns
    -------
    matplotlib.axes.Axes

    Examples
    --------
    >>> import fermiac as fm
    >>> years, volumes = fm.datasets.nile()
    >>> level = fm.LinearGaussian(1, 1469.1, 1, 15099, initial_mean=1000, initial_cov=200**2)
    >>> ax = fm.plot.state(fm.particle_filter(level, volumes, times=years, history=True, rng=0))
    """
    if not isinstance(result, FilterResult | SmoothResult | KalmanResult):
        raise TypeError(
            f"result must come from a filter or a smoother, got {type(result).__name__}"
        )
    _check_style(label, color)
    widths = np.sort([as_fraction("each of levels", p) for p in as_real("levels", levels).flat])
    q = 0.5 + np.outer(widths, [-0.5, 0.5])
    mean = _select(result.mean, component, 1)
    approximate = isinstance(result, FilterResult) and result.history is None
    if approximate:
        bands = Normal(mean, np.sqrt(_select(result.var, component, 1))).ppf(q[..., None])
    else:
        bands = _select(result.quantile(q), component, 3)
    observations = result._series.y
    if data is None and observations and np.ndim(result.mean) == 1:
        data = observations.flat() if observations.flat().shape[1] == 1 else None
    points = None if data is None or data is False else read_array("data", data)
    if points is not None and (len(points) != len(mean) or not points.size):
        raise ValueError(
            f"data must have one row for each of {len(mean)} times, got shape {points.shape}"
        )

    ax = _axes(ax)
    if points is not None:
        dots = ax.plot(
            result.times, points.reshape(len(mean), -1), ".", color="0.3", ms=4, zorder=2
        )
        dots[0].set_label("data")
    default = {FilterResult: "filtered mean", SmoothResult: "smoothed mean"}.get(
        type(result), "mean"
    )
    (line,) = ax.plot(result.times, mean, color=color, label=as_text(label or default), zorder=3)
    for (low, high), width in zip(bands, widths, strict=True):
        name = f"{100 * width:g}% band" + " (normal approximation)" * approximate
        shade = 0.12 + 0.3 * (1 - width)
        ax.fill_between(
            result.times, low, high, color=line.get_color(), alpha=shade, lw=0, label=name
        )
    ax.set(xlabel="time", ylabel="state" if component is None else as_text(f"state[{component!r}]"))
    return _finish(ax, result.times)


def ess(result: FilterResult, *, ax: "Axes | None" = None) -> "Axes":
    """Draw a filter's effective sample size over time, and mark where it resampled.

    Parameters
    ----------
    result : FilterResult
        What `particle_filter` returned.
    ax : matplotlib.axes.Axes, optional
        Where to draw; by default a new figure.

    Returns
    -------
    matplotlib.axes.Axes

    Examples
    --------
    >>> import fermiac as fm
    >>> model = fm.models.StochasticVolatility()
    >>> ax = fm.plot.ess(fm.particle_filter(model, model.simulate(100, rng=0)[1], rng=0))
    """
    if not isinstance(result, FilterResult):
        raise TypeError(f"result must come from particle_filter, got {type(result).__name__}")
    ax, marked = _axes(ax), result.resampled
    ax.plot(result.times, result.ess, lw=1.2)
    ax.plot(result.times[marked], result.ess[marked], ".", color="C3", label="resampled")
    ax.set(xlabel="time", ylabel="effective sample size", ylim=(0, 1.05 * len(result.weights)))
    return _finish(ax, result.times)
