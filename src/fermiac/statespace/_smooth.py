"""Smoothing: the state given all the data."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from numpy.typing import ArrayLike, NDArray

from fermiac._arguments import Floats, Seed, as_choice, as_count, as_key, as_number
from fermiac._errors import NoDensityError, WeightCollapseWarning, warn
from fermiac._runtime import require_memory
from fermiac.sampling._weighted import WeightedSample
from fermiac.statespace import _quadratic
from fermiac.statespace._backward import BackwardPass
from fermiac.statespace._filter import FilterResult, collapse_size
from fermiac.statespace._options import MOST_MOVES
from fermiac.statespace._series import Series
from fermiac.statespace._smoother import Smoother
from fermiac.statespace._summaries import Clouds

_DEFAULT_PATHS, _DEFAULT_MOVES = 1000, 10
_MARGINAL = ("marginal", "two-filter")
_METHODS = ("auto", "exact", "mcmc", "rejection", "ancestors", *_MARGINAL)


@dataclass(frozen=True, eq=False, repr=False)
class SmoothResult:
    """What `smooth` returns. Summaries of the state mirror its structure.

    Attributes
    ----------
    paths : ndarray or dict
        Equally weighted draws of the whole path, indexed (path, time, ...) and stored time by
        time. None for the marginal and two-filter smoothers, which weigh each time's states apart.
        `quantile` and `expect` read the same memory, so copy the paths before changing them.
    mean, var : ndarray or dict
        By time.
    probabilities : ndarray, shape (time, regime), or None
        Those of the regimes, for a `SwitchingLinear`.
    method : str
        The method that ran, which is never ``"auto"``.
    times : ndarray, shape (time,)
        As in the filter's result.
    """

    paths: Any
    mean: Any
    var: Any
    probabilities: Floats | None
    method: str
    times: NDArray[Any]
    _series: Series
    _clouds: Clouds

    def quantile(self, q: ArrayLike) -> Any:
        """Quantiles of each entry of the state, indexed ``(*q.shape, time, ...)``."""
        return self._clouds.quantile(q)

    def expect(self, function: Callable[[Any], Any], *, rng: Seed = None) -> Any:
        """The mean at each time of a function of one state; `rng` seeds any draws that it makes."""
        return self._clouds.expect(function, rng)

    def weighted_sample(self, index: int) -> WeightedSample:
        """The states at a time index, and their weights. Its standard errors are NaN."""
        n_steps = len(self.times)
        return self._clouds.weighted_sample(
            as_count("index", index, -n_steps, n_steps - 1) % n_steps
        )

    def __repr__(self) -> str:
        n_steps, _, count = self._clouds.states.shape
        counted = "n_particles" if self.paths is None else "n_paths"
        return f"SmoothResult(method={self.method!r}, n_steps={n_steps}, {counted}={count})"


def _lacking(needer: str, error: NoDensityError, advice: str = "") -> ValueError:
    return ValueError(
        f"{needer} needs the density of the transition, which this model lacks: {error}.{advice}"
    )


def _weigh_marginals(smoother: Smoother, method: str, rng: Seed) -> Clouds:
    require_memory(
        2 * smoother.record.particles.size + 2 * smoother.record.log_weights.size,
        f"method={method!r}",
    )
    if method == "marginal":
        return _quadratic.marginal(smoother)
    clouds = _quadratic.two_filter(smoother, as_key(rng))
    sizes = 1 / (clouds.weights(slice(None)) ** 2).sum(1)
    if sizes.min() < collapse_size(smoother.record.count):
        warn(
            f"the two-filter smoother's weights collapsed at time index {sizes.argmin()} "
            f"(effective sample size {sizes.min():.1f}). Use more particles, or a "
            "backward_prior() that is nearer the smoothed state.",
            WeightCollapseWarning,
        )
    return clouds


def smooth(
    filtered: FilterResult,
    n_paths: int | None = None,
    *,
    method: str = "auto",
    n_moves: int | None = None,
    log_bound: float | None = None,
    workers: int | None = None,
    progress: bool | None = None,
    rng: Seed = None,
) -> SmoothResult:
    """Estimate the state at each time given all the data, as a rule by drawing whole paths.

    Parameters
    ----------
    filtered : FilterResult
        From ``particle_filter(..., history=True)``. The model is used as it was then.
    n_paths : int, optional
        1,000 by default.
    method : {"auto", "exact", "mcmc", "rejection", "ancestors", "marginal", "two-filter"}
        ``"exact"`` is backward simulation, at a cost of particles times paths a step.
        ``"rejection"`` draws from the same law by rejection, and exactly where that stalls.
        ``"mcmc"`` starts each backward draw at the particle's ancestor and makes Metropolis
        moves, at a cost of particles plus paths. ``"ancestors"`` follows the filter's genealogy,
        and alone needs no transition density, but early in a long series its paths merge into a
        few. ``"auto"`` takes ``"ancestors"`` only if there is no density, and ``"exact"`` if that
        should take under about a second.

        Two methods give no paths, and cost the square of the particles. ``"marginal"`` reweighs
        the filter's particles. ``"two-filter"`` weighs those of a backward filter, drawn from the
        model's ``backward_prior(step)`` or else from the forward filter's prediction.
    n_moves : int, optional
        Metropolis moves for each path and step, 10 by default. Giving it selects ``"mcmc"``.
    log_bound : float, optional
        A bound on the transition's log-density, which for most built-in distributions is found
        without it. Giving it selects ``"rejection"``.
    workers, progress, rng : optional
        As for `particle_filter`.

    Returns
    -------
    SmoothResult

    Examples
    --------
    >>> import fermiac as fm
    >>> walk = fm.LinearGaussian(1.0, 1.0, 1.0, 1.0, initial_mean=0.0, initial_cov=1.0)
    >>> filtered = fm.particle_filter(walk, [1.0, None, 2.0], history=True, rng=0)
    >>> fm.smooth(filtered, n_paths=500, rng=1)
    SmoothResult(method='exact', n_steps=3, n_paths=500)
    """
    smoother = Smoother(filtered, "smooth", workers, progress)
    as_choice("method", method, _METHODS)
    for name, value, owner in (("n_moves", n_moves, "mcmc"), ("log_bound", log_bound, "rejection")):
        if value is not None:
            if method not in ("auto", owner):
                raise ValueError(f"{name} belongs to method={owner!r}, not to method={method!r}")
            method = owner
    if method in _MARGINAL and n_paths is not None:
        raise ValueError(f"method={method!r} draws no paths, so it takes no n_paths")
    count = _DEFAULT_PATHS if n_paths is None else as_count("n_paths", n_paths)
    moves = _DEFAULT_MOVES if n_moves is None else as_count("n_moves", n_moves, 1, MOST_MOVES)
    bound = None if log_bound is None else as_number("log_bound", log_bound)
    program, view, series = smoother.program, smoother.record.view, smoother.series
    require_memory(count * (3 * series.n_steps * view.layout.size + 8), f"n_paths={count:,}")
    backward, chosen = BackwardPass(smoother, count, moves, bound, as_key(rng)), method

    def draw_paths(how: str) -> Clouds:
        states = program.run(lambda: backward.run(how))
        return Clouds(view.state_layout, states)

    try:
        if method in _MARGINAL:
            clouds = program.run(lambda: _weigh_marginals(smoother, method, backward.key))
        else:
            chosen = backward.choose() if method == "auto" else method
            clouds = draw_paths(chosen)
    except NoDensityError as error:
        if method != "auto":
            advice = " Use method='ancestors', which needs none." * (method != "ancestors")
            raise _lacking(f"method={method!r}", error, advice) from None
        chosen = "ancestors"
        clouds = draw_paths(chosen)
    layout, (mean, var) = clouds.layout, clouds.moments()
    by_path = clouds.states.transpose(2, 0, 1)
    return SmoothResult(
        paths=None if method in _MARGINAL else layout.unpack(by_path, copy=False, order="K"),
        mean=layout.unpack(mean, "f"),
        var=layout.unpack(var, "f"),
        probabilities=view.frequencies(clouds.states),
        method=chosen,
        times=series.times,
        _series=series,
        _clouds=clouds,
    )


@dataclass(frozen=True, eq=False, repr=False)
class MapPath:
    """What `map_path` returns.

    Attributes
    ----------
    path : ndarray or dict
        Indexed (time, ...).
    log_density : float
        The joint log-density of the path and the data.
    times : ndarray, shape (time,)
        As in the filter's result.
    """

    path: Any
    log_density: float
    times: NDArray[Any]

    def __repr__(self) -> str:
        return f"MapPath(log_density={self.log_density:.4f}, n_steps={len(self.times)})"


def map_path(
    filtered: FilterResult, *, workers: int | None = None, progress: bool | None = None
) -> MapPath:
    """The most probable path that passes through one of the filter's particles at each time.

    This is Viterbi's algorithm on the grid of particles (Godsill, Doucet and West, 2001). It costs
    the square of their number a step, and needs the densities of all three methods.

    Parameters
    ----------
    filtered : FilterResult
        From ``particle_filter(..., history=True)``.
    workers, progress : optional
        As for `particle_filter`.

    Returns
    -------
    MapPath

    Examples
    --------
    >>> import fermiac as fm
    >>> walk = fm.LinearGaussian(1.0, 1.0, 1.0, 1.0, initial_mean=0.0, initial_cov=1.0)
    >>> filtered = fm.particle_filter(walk, [1.0, None, 2.0], history=True, rng=0)
    >>> fm.map_path(filtered).path.round(1)
    array([0.7, 1.1, 1.6])
    """
    smoother = Smoother(filtered, "map_path", workers, progress)
    try:
        path, log_density = smoother.program.run(lambda: _quadratic.viterbi(smoother))
    except NoDensityError as error:
        if str(error).startswith("map_path"):
            raise
        raise _lacking("map_path", error) from None
    return MapPath(smoother.record.layout.unpack(path), log_density, smoother.series.times)
