"""Pictures of Markov chains."""

from collections.abc import Hashable, Iterable, Sequence
from typing import Any

import numpy as np

from fermiac._arguments import Floats
from fermiac._trace.layout import Layout
from fermiac.mcmc import ChainResult
from fermiac.mcmc._diagnostics import read_draws
from fermiac.mcmc._space import entry_names
from fermiac.plot._canvas import as_axes, as_text

_MOST_POINTS, _MOST_ENTRIES = 4000, 40
_LARGEST = 1e300


def _rows(layout: Layout, known: list[str], names: Any) -> list[int]:
    rows: list[int] = []
    for name in names if isinstance(names, Iterable) and not isinstance(names, str) else [names]:
        key = None if None in layout.fields and isinstance(name, str) and name == "x" else name
        if isinstance(key, Hashable) and (field := layout.fields.get(key)):
            rows += range(field.start, field.stop)
        elif isinstance(name, str) and name in known:
            rows.append(known.index(name))
        else:
            raise ValueError(f"names must be keys or entries, such as {known[-1]!r}; got {name!r}")
    if not 0 < len(rows) <= _MOST_ENTRIES:
        raise ValueError(f"names must pick from 1 to {_MOST_ENTRIES} entries, not {len(rows)}")
    return rows


def _select(result: Any, names: Any, default_count: int) -> tuple[list[str], Floats, Any]:
    """Labels, the draws indexed (entry, chain, draw), and which draws followed a divergence."""
    is_result = isinstance(result, ChainResult)
    try:
        layout, draws = read_draws(result.draws if is_result else result)
    except (TypeError, ValueError) as error:
        raise type(error)(f"result must be a ChainResult or draws; {error}") from None
    known = entry_names(layout)
    rows = list(range(len(known)))[:default_count] if names is None else _rows(layout, known, names)
    if abs(draws[..., rows]).max() > _LARGEST:
        raise ValueError(f"result has draws beyond {_LARGEST:g}, which matplotlib cannot place")
    counts = result.statistics.get("n_divergent", 0) if is_result else 0
    diverged = np.broadcast_to(counts > 0, draws.shape[:2])
    return [as_text(known[row]) for row in rows], draws[..., rows].transpose(2, 0, 1), diverged


def _edges(values: Floats) -> Floats:
    """Bins for all but the farthest values, each centred on a value if those are a few integers."""
    low, high = np.quantile(values, [0.001, 0.999])
    if high - low <= 60 and abs(high) < 1e15 and (values == np.rint(values)).all():
        return np.arange(np.floor(low) - 0.5, np.ceil(high) + 1)
    margin = max(0.0, 1e-9 * max(abs(low), 1e-290) - (high - low))
    return np.linspace(low - margin, high + margin, 41)


def trace(result: Any, names: str | Sequence[str] | None = None, *, axes: Any = None) -> Any:
    """Draw each chain's path and histogram. Chains that have mixed look alike, and do not drift.

    Divergences are marked in red. A long chain's path is thinned to 4,000 points.

    Parameters
    ----------
    result : ChainResult, array_like or dict
        A sampler's result, or any draws indexed (chain, draw, ...).
    names : str or list of str, optional
        Keys such as ``"theta"``, or entries such as ``"theta[0]"``; by default the first 8 entries.
    axes : array_like of matplotlib.axes.Axes, optional
        Where to draw; by default a new figure.

    Returns
    -------
    ndarray of matplotlib.axes.Axes, shape (entry, 2)

    Examples
    --------
    >>> import fermiac as fm
    >>> fm.plot.trace(fm.mcmc.nuts(lambda x: -x @ x / 2, [0, 0, 0], rng=0)).shape
    (3, 2)
    """
    labels, draws, diverged = _select(result, names, 8)
    axes = as_axes(
        "axes", axes, (len(labels), 2), (9, 0.5 + 1.4 * len(labels)), width_ratios=(4, 1)
    )
    steps = np.arange(0, draws.shape[2], -(-draws.shape[2] // _MOST_POINTS))
    for (path, shape), label, chains in zip(axes, labels, draws, strict=True):
        edges = _edges(chains)
        for chain in chains:
            (line,) = path.plot(steps, chain[steps], lw=0.5, alpha=0.7)
            counts = np.histogram(chain, edges)[0]
            shape.stairs(counts, edges, orientation="horizontal", color=line.get_color())
        if diverged.any():
            path.plot(np.nonzero(diverged)[1], chains[diverged], ".", color="red", ms=4)
        path.margins(x=0)
        path.set(ylabel=label)
        shape.set(xticks=[], yticks=[], ylim=path.get_ylim())
    axes[-1, 0].set(xlabel="draw")
    return axes


def pairs(result: Any, names: str | Sequence[str] | None = None, *, axes: Any = None) -> Any:
    """Draw each entry against each other, with histograms on the diagonal.

    Divergences are marked in red, so a cluster of them shows where the density is too sharp. The
    other draws are thinned to 4,000 points.

    Parameters
    ----------
    result : ChainResult, array_like or dict
        As for `trace`.
    names : str or list of str, optional
        As for `trace`, but by default the first 5 entries.
    axes : array_like of matplotlib.axes.Axes, optional
        Where to draw; by default a new figure.

    Returns
    -------
    ndarray of matplotlib.axes.Axes, shape (entry, entry)
        Those above the diagonal are hidden.

    Examples
    --------
    >>> import fermiac as fm
    >>> fm.plot.pairs(fm.mcmc.nuts(lambda x: -x @ x / 2, [0, 0, 0], rng=0), ["x[0]", "x[2]"]).shape
    (2, 2)
    """
    labels, draws, diverged = _select(result, names, 5)
    count, pooled = len(labels), draws.reshape(len(labels), -1)
    axes = as_axes("axes", axes, (count, count), (1 + 1.8 * count,) * 2, sharex="col")
    shown, marked = pooled[:, :: -(-pooled.shape[1] // _MOST_POINTS)], draws[:, diverged]
    for (row, column), ax in np.ndenumerate(axes):
        if column > row:
            ax.set_visible(False)
        elif column == row:
            ax.stairs(*np.histogram(pooled[row], _edges(pooled[row])), fill=True, alpha=0.7)
            ax.set(yticks=[])
        else:
            ax.plot(shown[column], shown[row], ".", ms=2, alpha=0.3, mew=0)
            if diverged.any():
                ax.plot(marked[column], marked[row], ".", color="red", ms=4)
    for k, label in enumerate(labels):
        axes[-1, k].set(xlabel=label)
        axes[k, 0].set(ylabel=label if k else "")
    return axes
