"""Rank-normalised split R-hat and effective sample sizes (Vehtari and others, 2021).

Inside this module, draws are indexed (entry, chain, draw).
"""

import math
from collections.abc import Callable
from functools import cached_property, lru_cache
from typing import Any

import numpy as np

from fermiac._arguments import Floats, as_choice, as_real, first_entry
from fermiac._trace.layout import Layout, named_parts
from fermiac._trace.operations import OPERATIONS

# Entries are taken a few at once, up to about this many numbers.
_CHUNK = 2**16
# Each half of a chain needs a variance.
_LEAST_DRAWS = 4
LARGEST_RHAT, LEAST_ESS = 1.05, 100


@lru_cache(2)
def _normal_scores(count: int) -> Floats:
    """Blom's score for each rank from 1 to `count`, in steps of a half.

    Newton's method rises to each from below, and spares the import of SciPy.
    """
    logs = np.log((np.arange(count) / 2 + 0.625) / (count + 0.25))
    scores = -np.sqrt(-2 * logs)
    for _ in range(7):
        level = OPERATIONS["log_ndtr"].reference(scores)
        scores += (logs - level) * np.exp(level + scores * scores / 2) * math.sqrt(2 * math.pi)
    return np.append(scores, -scores[-2::-1])


def _rank_normalised(draws: Floats) -> Floats:
    flat = draws.reshape(len(draws), -1)
    count, order = flat.shape[1], flat.argsort(1)
    order += count * np.arange(len(flat))[:, None]
    ordered = flat.ravel()[order]
    is_first = np.ones(flat.shape, bool)
    is_first[:, 1:] = ordered[:, 1:] != ordered[:, :-1]
    firsts = np.flatnonzero(is_first)
    lengths = np.diff(firsts, append=flat.size)
    scores = np.empty(flat.size)
    scores[order.ravel()] = np.repeat(
        _normal_scores(count)[firsts % count * 2 + lengths - 1], lengths
    )
    return scores.reshape(draws.shape)


def _split(draws: Floats) -> Floats:
    half = draws.shape[2] // 2
    return np.concatenate([draws[..., :half], draws[..., -half:]], 1)


def _reduction(halves: Floats) -> Floats:
    # The shift makes the variance of a constant exactly zero.
    halves = halves - halves[:, :1, :1]
    length, within = halves.shape[2], halves.var(2, ddof=1).mean(1)
    return np.asarray(np.sqrt(halves.mean(2).var(1, ddof=1) / within + (length - 1) / length))


def _effective_size(halves: Floats) -> Floats:
    """Geyer's initial monotone sequence, on autocorrelations that count the chains' differences."""
    n_entries, n_halves, length = halves.shape
    means, padded = halves.mean(2, keepdims=True), 1 << (2 * length - 1).bit_length()
    spectra = np.fft.rfft(halves - means, padded)
    covariances = np.fft.irfft((spectra.real**2 + spectra.imag**2).mean(1))[:, :length] / length
    total = covariances[:, :1] + means.var(1, ddof=1)
    correlations = 1 - (covariances[:, :1] * length / (length - 1) - covariances) / total
    correlations[:, 0] = 1
    n_pairs, entries = max(1, (length - 1) // 2), np.arange(n_entries)
    pairs = correlations[:, : 2 * n_pairs].reshape(n_entries, -1, 2).sum(2)
    ended = pairs <= 0
    ended[:, -1] = True
    last = ended.argmax(1)
    body = np.sum(np.minimum.accumulate(pairs, 1), 1, where=np.arange(n_pairs) < last[:, None])
    tail = correlations[entries, 2 * last]
    time = 2 * body - 1 + np.where((tail > 0) | (pairs[entries, last] >= 0), tail, 0.0)
    count = n_halves * length
    sizes: Floats = count / np.maximum(time, 1 / math.log10(count))
    sizes[np.ptp(halves, (1, 2)) == 0] = count
    return sizes


def _bulk(draws: Floats) -> Floats:
    """R-hat and the bulk ESS."""
    halves = _split(draws)
    scores = _rank_normalised(halves)
    folded = _rank_normalised(abs(halves - np.median(halves, (1, 2), keepdims=True)))
    return np.stack([np.fmax(_reduction(scores), _reduction(folded)), _effective_size(scores)], 1)


def _tail(draws: Floats) -> Floats:
    ends = np.quantile(draws, [0.05, 0.95], (1, 2), keepdims=True)
    return np.asarray(np.minimum(*(_effective_size(_split(draws <= end) * 1.0) for end in ends)))


def _standardised(draws: Floats) -> tuple[Floats, Floats]:
    """Draws whose differences and squares stay in range, and half their unit."""
    gaps = draws / 2 - draws[:, :1, :1] / 2
    unit = np.maximum(abs(gaps).max((1, 2)), 1e-300)
    return gaps / unit[:, None, None], unit


def _of_mean(draws: Floats) -> Floats:
    """The ESS of the mean, and its standard error."""
    gaps, half = _standardised(draws)
    size = _effective_size(_split(gaps))
    return np.stack([size, half * gaps.std((1, 2), ddof=1) / np.sqrt(size) * 2], 1)


class Diagnostics:
    """Of draws indexed (chain, draw, entry). With under four draws all are NaN."""

    def __init__(self, draws: Floats):
        self.draws = draws

    @np.errstate(all="ignore")
    def _each(self, function: Callable[[Floats], Floats], *shape: int) -> Floats:
        n_chains, n_draws, n_entries = self.draws.shape
        result, step = np.full((n_entries, *shape), np.nan), max(1, _CHUNK // (n_chains * n_draws))
        for start in range(0, n_entries * (n_draws >= _LEAST_DRAWS), step):
            chunk = self.draws[..., start : start + step].transpose(2, 0, 1)
            result[start : start + step] = function(np.ascontiguousarray(chunk))
        return result.T

    @cached_property
    def _ranked(self) -> Floats:
        return self._each(_bulk, 2)

    @cached_property
    def _plain(self) -> Floats:
        return self._each(_of_mean, 2)

    @cached_property
    def ess_tail(self) -> Floats:
        return self._each(_tail)

    @property
    def rhat(self) -> Floats:
        return np.asarray(self._ranked[0])

    @property
    def ess_bulk(self) -> Floats:
        return np.asarray(self._ranked[1])

    @property
    def ess_mean(self) -> Floats:
        return np.asarray(self._plain[0])

    @property
    def std_error(self) -> Floats:
        return np.asarray(self._plain[1])

    def doubts(self, names: list[str], is_real: Any) -> list[str]:
        """Why the draws should not be trusted.

        Long chains are thinned first, which costs nothing where the ESS is anywhere near too low.
        """
        n_chains, n_draws, _ = self.draws.shape
        if n_draws < _LEAST_DRAWS:
            return [f"{n_draws} draws are too few to check"]
        if n_draws >= 2000:
            return Diagnostics(self.draws[:, :: n_draws // 1000]).doubts(names, is_real)
        doubts, least = [], LEAST_ESS * min(n_chains, 4)
        if (stuck := np.isnan(self.rhat) & is_real).any():
            doubts.append(f"{names[stuck.argmax()]} never moved")
        elif np.isnan(self.rhat).all():
            doubts.append("the state never changed")
        if (rhat := np.nan_to_num(self.rhat, posinf=np.inf)).max() > LARGEST_RHAT:
            doubts.append(
                f"R-hat is {rhat.max():.3g} for {names[rhat.argmax()]}, above {LARGEST_RHAT}, so "
                "the chains have not converged to one distribution"
            )
        sizes = np.where(is_real, np.minimum(self.ess_bulk, self.ess_tail), self.ess_bulk)
        if sizes.min() < least:
            doubts.append(
                f"the effective sample size is about {sizes.min():.0f} for "
                f"{names[sizes.argmin()]}, below {least}, so more draws are needed"
            )
        return doubts


def read_draws(draws: Any) -> tuple[Layout, Floats]:
    """The layout of one draw, and all of them indexed (chain, draw, row)."""
    parts = {}
    for name, part in named_parts(draws).items():
        label = "draws" if name is None else f"draws[{name!r}]"
        parts[name] = array = as_real(label, part)
        shape = next(iter(parts.values())).shape[:2]
        if array.ndim < 2 or array.shape[:2] != shape or 0 in shape:
            raise ValueError(
                f"{label} must be indexed (chain, draw, ...), with the same numbers of both in "
                f"every key, but it has shape {array.shape}"
            )
        if (wrong := ~np.isfinite(array)).any():
            raise ValueError(f"draws must be finite, but {first_entry(label, array, wrong)}")
    first = {name: array[0, 0] for name, array in parts.items()}
    layout = Layout(first.get(None, first), "draws")
    rows = [array.reshape(*array.shape[:2], array[0, 0].size) for array in parts.values()]
    return layout, np.concatenate(rows, 2, dtype=np.float64)


def _diagnostic(name: str, draws: Any) -> Any:
    layout, flat = read_draws(draws)
    if flat.shape[1] < _LEAST_DRAWS:
        raise ValueError(
            f"draws must be indexed (chain, draw, ...), with at least {_LEAST_DRAWS} draws a "
            f"chain, but it has {flat.shape[0]:,} chains of {flat.shape[1]}"
        )
    return layout.unpack(getattr(Diagnostics(flat), name), "f")


def rhat(draws: Any) -> Any:
    """Rank-normalised split R-hat: near 1 if the halves of all chains have one distribution.

    Parameters
    ----------
    draws : array_like or dict
        Indexed (chain, draw, ...), with at least four draws a chain. One chain will do.

    Returns
    -------
    float, ndarray or dict
        Shaped like one draw. A constant entry gives NaN.

    Examples
    --------
    >>> import numpy as np
    >>> import fermiac as fm
    >>> draws = np.random.default_rng(0).normal(size=(4, 1000))
    >>> fm.mcmc.rhat(draws).round(2), fm.mcmc.rhat(draws + [[0], [0], [0], [2]]).round(1)
    (np.float64(1.0), np.float64(1.3))
    """
    return _diagnostic("rhat", draws)


def ess(draws: Any, method: str = "bulk") -> Any:
    """The number of independent draws that would be as informative.

    Parameters
    ----------
    draws : array_like or dict
        Indexed (chain, draw, ...), with at least four draws a chain.
    method : {"bulk", "tail", "mean"}
        For the ranks, for the worse of the 5% and 95% quantiles, or for the mean.

    Returns
    -------
    float, ndarray or dict
        Shaped like one draw.

    Examples
    --------
    >>> import numpy as np
    >>> import fermiac as fm
    >>> twice = np.random.default_rng(0).normal(size=(4, 5000)).repeat(2, axis=1)
    >>> fm.mcmc.ess(twice).round(-4)
    np.float64(20000.0)
    """
    return _diagnostic("ess_" + as_choice("method", method, ("bulk", "tail", "mean")), draws)


def std_error(draws: Any) -> Any:
    """The Monte Carlo standard error of the mean.

    Parameters
    ----------
    draws : array_like or dict
        Indexed (chain, draw, ...), with at least four draws a chain.

    Returns
    -------
    float, ndarray or dict
        Shaped like one draw.

    Examples
    --------
    >>> import numpy as np
    >>> import fermiac as fm
    >>> fm.mcmc.std_error(np.random.default_rng(0).normal(size=(4, 2500))).round(2)
    np.float64(0.01)
    """
    return _diagnostic("std_error", draws)
