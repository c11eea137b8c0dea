"""Maximum likelihood."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from fermiac._arguments import Floats, Seed, as_count, as_key, as_real
from fermiac._display import html_table, text_table
from fermiac._errors import ConvergenceWarning, ModelError, warn
from fermiac._executors import Spread
from fermiac.distributions._joint import is_value
from fermiac.learning._batches import spread_of, totals
from fermiac.learning._curvature import curvature
from fermiac.learning._engine import Problem
from fermiac.learning._likelihoods import replicate
from fermiac.learning._priors import Priors
from fermiac.learning._profile import Profile
from fermiac.learning._recipe import Recipe, as_named, refuse_unknown
from fermiac.learning._search import Ascent, Search
from fermiac.learning._transform import Transform
from fermiac.mcmc._space import Space, Starts, entry_names

# The filters behind each reported log-likelihood.
_N_RUNS = 20


class Fit:
    """What `maximum_likelihood` returns.

    Attributes
    ----------
    parameters, std_error : dict
        The best start's estimate, and its sampling error from the likelihood's curvature.
    cov : ndarray
        The estimate's covariance, over all entries in order; NaN if it is not at a maximum.
    log_likelihood, log_likelihood_std_error : float
        At the estimate, from 20 new filters, and the Monte Carlo error of that.
    start_parameters, start_log_likelihoods
        Where each start ended, and the log-likelihood there.
    trace, trace_log_likelihoods
        Indexed (start, iteration, ...). Under iterated filtering the log-likelihoods are those of
        the model with wandering parameters.
    doubts : list of str
        The reasons for the `ConvergenceWarning`, if there was one.
    method : str
    """

    def __init__(self, search: Search, ascents: list[Ascent], spread: Spread, generator: Any):
        self._search, self._layout, self.method = search, search.layout, search.method
        estimates, traces, logs = (np.array([each[k] for each in ascents]) for k in range(3))
        self.start_parameters, self.trace = map(self._layout.unpack, (estimates, traces))
        self.trace_log_likelihoods: Floats = logs
        found = replicate(spread, estimates, _N_RUNS, generator)
        self.start_log_likelihoods: Floats = found.log_likelihood
        self._estimate = estimates[found.log_likelihood.argmax()]
        if len(ascents) > 1:
            # The best of several estimates is too high, so the winner is measured again.
            found = replicate(spread, self._estimate[None], _N_RUNS, generator)
        self.log_likelihood = float(found.log_likelihood[0])
        self.log_likelihood_std_error = float(found.std_error[0])
        self.parameters: dict[str, Any] = self._layout.unpack(self._estimate)
        self.doubts: list[str] = []
        self.cov = self._measure(spread, found.runs[0], generator)
        self.std_error: dict[str, Any] = self._layout.unpack(np.sqrt(self.cov.diagonal()))

    def _measure(self, spread: Spread, runs: Floats, generator: Any) -> Floats:
        transform, size = self._search.transform, self._layout.size
        noise = float(runs.std(ddof=1)) if np.isfinite(runs).all() else math.inf
        if noise > 3:
            self.doubts.append(
                f"one filter's log-likelihood has a standard deviation of {noise:.2g}, so more "
                "particles or a better start are needed"
            )
            return np.full((size, size), np.nan)

        def heights(free: Floats) -> Floats:
            return totals(spread, transform.constrain(free), generator.random(len(free)))

        centre = transform.free(self._estimate)
        try:
            cov, rise = curvature(heights, centre, transform.is_bounded, noise, generator)
        except ModelError as error:
            self.doubts.append(f"there are no standard errors, since nearby {error} (give bounds=)")
            return np.full((size, size), np.nan)
        if math.isnan(rise):
            self.doubts.append(
                "the log-likelihood is not curved downwards in every direction, so a parameter "
                "may be unidentified, or stuck at its bound (try other starts), and there are no "
                "standard errors"
            )
        elif rise > 1:
            self.doubts.append(
                f"the log-likelihood seems to rise by another {rise:.2g}; start again from here, "
                "or use more iterations"
            )
        slopes = transform.slopes(self._estimate)
        return np.asarray(cov * np.outer(slopes, slopes))

    def profile(
        self,
        name: str,
        values: ArrayLike,
        *,
        executor: Any = None,
        workers: int | None = None,
        rng: Seed = None,
    ) -> Profile:
        """Maximise over the other parameters, from this estimate, at each value of a scalar one.

        Parameters
        ----------
        name : str
        values : array_like
            A vector, within that parameter's bounds.
        executor, workers, rng : optional
            As for `maximum_likelihood`.

        Returns
        -------
        Profile
        """
        search, fields, grid = self._search, self._layout.fields, as_real("values", values)
        refuse_unknown("name", [name], fields, "this fit")
        if fields[name].shape:
            raise ValueError(
                f"only a scalar can be profiled, and {name!r} has shape {fields[name].shape}"
            )
        row = fields[name].start
        low, high = search.transform.low[row], search.transform.high[row]
        if grid.ndim != 1 or not grid.size or not np.all((low < grid) & (grid < high)):
            raise ValueError(f"values must be a vector of numbers between {low} and {high}")
        grid, generator = np.sort(grid.astype(float)), np.random.default_rng(as_key(rng))
        filters = spread_of(search.problem, self._estimate, executor, workers)
        tasks = [(name, value, self._estimate, as_key(generator)) for value in grid.tolist()]
        points = np.array(
            Spread(search, executor, filters.threads).map(Search.ascend_holding, tasks)
        )
        found = replicate(filters, points, _N_RUNS, generator)
        if noisy := grid[~(found.std_error <= 0.5)].tolist():
            warn(
                f"the filters are too noisy at {name} = {noisy}, "
                "so the profile may be far too low there; fit with more particles",
                ConvergenceWarning,
            )
        peak = float(self._estimate[row]), self.log_likelihood
        return Profile(
            name, grid, found.log_likelihood, found.std_error, self._layout.unpack(points), peak
        )

    def _cells(self) -> list[list[str]]:
        rows = zip(entry_names(self._layout), self._estimate, self.cov.diagonal(), strict=True)
        cells = [[name, f"{value:.5g}", f"{math.sqrt(var):.2g}"] for name, value, var in rows]
        return [["", "estimate", "std_error"], *cells]

    def _title(self) -> str:
        doubtful = ", doubtful" * bool(self.doubts)
        return f"Fit(method={self.method!r}, log_likelihood={self.log_likelihood:.3f}{doubtful})"

    def __repr__(self) -> str:
        return f"{self._title()}\n{text_table(self._cells())}"

    def _repr_html_(self) -> str:
        return f"<p>{self._title()}</p>{html_table(self._cells())}"


def _space(x0: Any, bounds: Any, n_starts: Any, generator: np.random.Generator) -> Space:
    count = None if n_starts is None else as_count("n_starts", n_starts, 1, 10**5)
    if isinstance(x0, Starts):
        if count not in (None, len(x0.points)) or not x0.points:
            raise ValueError(f"x0 has {len(x0.points)} starts, but n_starts is {n_starts}")
        points = [as_named("each start", point) for point in x0.points]
    elif laws := {name: x for name, x in as_named("x0", x0).items() if not is_value(x)}:
        scatter = Priors(laws, "x0")
        draws = scatter.values(scatter.draw(count or 8, as_key(generator)))
        points = [{**x0, **scatter.coordinates.unpack(draw)} for draw in draws]
    else:
        points = [x0] * (count or 1)
    if not all(points):
        raise ValueError("x0 must have a start for at least one parameter")
    refuse_unknown("bounds", as_named("bounds", bounds), points[0], "x0")
    space = Space(Starts(points), bounds, len(points))
    space.make_continuous(np.arange(space.size))
    return space


def maximum_likelihood(
    model: Any,
    y: Any,
    x0: Any,
    n_particles: int = 1000,
    *,
    method: str = "iterated_filtering",
    bounds: Mapping[str, Any] | None = None,
    fixed: Mapping[str, Any] | None = None,
    n_starts: int | None = None,
    n_iterations: int = 100,
    step_sizes: Any = None,
    cooling: float | None = None,
    initial_only: Sequence[str] | None = None,
    filter_method: str = "bootstrap",
    times: Any = None,
    inputs: Any = None,
    executor: Any = None,
    workers: int | None = None,
    rng: Seed = None,
) -> Fit:
    """Estimate a model's parameters by maximum likelihood, with standard errors.

    Parameters
    ----------
    x0 : dict or Starts
        Where to start each real parameter that is to be fitted. A distribution in the place of a
        value scatters the starts; it is not a prior.
    method : {"iterated_filtering", "score"}
        IF2 needs no density of the state. The other takes accelerated EM steps on smoothed paths,
        and needs densities for the first state and the transition.
    bounds : dict, optional
        ``(low, high)`` for each parameter that has any, with None for no end. The search is on a
        logarithmic or logistic scale, so the model is never built outside them.
    n_starts : int, optional
        By default 8 if `x0` has distributions, and otherwise as many as it gives.
    n_iterations : int
    step_sizes : float or dict, optional
        The spread of IF2's step at each row, on that scale. By default a parameter wanders by 0.4
        in the first pass; or, if it has no bound, by a fifth of its start where that is more.
    cooling : float, optional
        The share of the step sizes that is left in the last pass; by default 0.05.
    initial_only : list of str, optional
        Parameters of the first state, which IF2 then moves only there.
    model, y, n_particles, fixed, filter_method, times, inputs, executor, workers, rng
        As for `pmmh`. An executor shares out the starts, and then the filters.

    Returns
    -------
    Fit

    Warns
    -----
    ConvergenceWarning
        If the estimate does not look like a maximum.

    Examples
    --------
    >>> import fermiac as fm
    >>> def level(q):
    ...     return fm.LinearGaussian(1, q, 1, 15099, initial_mean=1000, initial_cov=200**2)
    >>> flows, bounds = fm.datasets.nile()[1], {"q": (0, None)}
    >>> fit = fm.learning.maximum_likelihood(level, flows, {"q": 100.0}, bounds=bounds, rng=0)
    >>> round(fit.log_likelihood), bool(1000 < fit.parameters["q"] < 2000)
    (-639, True)
    """
    generator = np.random.default_rng(as_key(rng))
    space = _space(x0, bounds, n_starts, generator)
    problem = Problem.of(
        Recipe(model, space.layout, fixed, "x0"), y, times, inputs, n_particles, filter_method
    )
    search = Search(problem, Transform(space.low, space.high), method, n_iterations)
    search.set_walk(step_sizes, cooling, initial_only)
    filters = spread_of(problem, space.starts[0], executor, workers)
    tasks = [(start, as_key(generator)) for start in space.starts]
    ascents = Spread(search, executor, filters.threads).map(Search.ascend, tasks)
    if all(each.failure for each in ascents) and (failure := ascents[0].failure):
        failure.add_note("This ended the search from every start.")
        raise failure
    fit = Fit(search, ascents, filters, generator)
    if fit.doubts:
        warn(f"this fit should not be trusted: {'; '.join(fit.doubts)}.", ConvergenceWarning)
    return fit
