"""Smoothing: whole paths of the state, given all the data."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from fermiac._arguments import Floats, Key, Seed, as_choice, as_count, as_flag, as_key
from fermiac._core.backward_smoother import AncestorSmoother, ExactSmoother, MetropolisSmoother
from fermiac._errors import NoDensityError
from fermiac._runtime import most_workers, require_memory, useful_workers, working
from fermiac._trace.graph import OTHER, STATE
from fermiac._trace.lower import lower
from fermiac._trace.optimize import split
from fermiac._trace.tape import Tape
from fermiac._trace.tracer import Trace
from fermiac.statespace._filter import FilterResult
from fermiac.statespace._history import Record
from fermiac.statespace._program import Program, span_for
from fermiac.statespace._series import Series
from fermiac.statespace._stage import Stage, model_error
from fermiac.statespace._summaries import Clouds

# "auto" is exact if that should take less than this, by the tape's own guess at its cost.
_EXACT_NANOSECONDS = 1e9
_DEFAULT_MOVES = 10


@dataclass(frozen=True, eq=False, repr=False)
class SmoothResult:
    """What `smooth` returns. Summaries of the state mirror its structure.

    Attributes
    ----------
    paths : ndarray or dict
        Equally weighted draws of the whole path, indexed (path, time, ...).
    mean, var : ndarray or dict
        Their mean and variance, by time.
    method : str
        The method that ran: ``"exact"``, ``"mcmc"`` or ``"ancestors"``.
    times : ndarray, shape (time,)
        As in the filter's result.
    """

    paths: Any
    mean: Any
    var: Any
    method: str
    times: NDArray[Any]
    _series: Series
    _clouds: Clouds

    def quantile(self, q: ArrayLike) -> Any:
        """Quantiles of each entry of the state, indexed (*q.shape, time, ...)."""
        return self._clouds.quantile(q)

    def expect(self, function: Callable[[Any], Any], *, rng: Seed = None) -> Any:
        """The mean at each time of a function of one state; `rng` seeds any draws that it makes."""
        return self._clouds.expect(function, rng)

    def __repr__(self) -> str:
        n_steps, _, n_paths = self._clouds.states.shape
        return f"SmoothResult(method={self.method!r}, n_steps={n_steps}, n_paths={n_paths})"


class _BackwardPass:
    def __init__(
        self,
        record: Record,
        series: Series,
        n_paths: int,
        n_moves: int,
        workers: int | None,
        progress: bool | None,
        key: Key,
    ):
        self.record, self.n_paths, self.n_moves = record, n_paths, n_moves
        self.workers, self.progress, self.key = workers, progress, key
        self.program = Program(record.model, series, most_workers(workers), record.layout)
        self.last = series.n_steps - 1

    def _pair(self, index: int, earlier: int, later: int) -> dict[str, Floats]:
        particles = self.record.particles
        return {"state": particles[index - 1, :, earlier], "other": particles[index, :, later]}

    def _probes(self, index: int) -> list[dict[str, Floats]]:
        """Transitions that the filter really made."""
        alive = np.flatnonzero(self.record.log_weights[index, : self.record.count] > -np.inf)
        parents = self.record.parents(index)
        return [self._pair(index, parents[k], k) for k in alive[[0, len(alive) // 2, -1]]]

    def _density(self, method: str) -> Stage:
        def assemble(trace: Trace) -> list[Tape]:
            if trace.uses_foreign_randomness:
                raise NoDensityError("it draws random numbers of its own")
            if method == "mcmc":
                return [lower(trace.graph, trace.output, STATE | OTHER)]
            return [lower(trace.graph, part) for part in reversed(split(trace.graph, trace.output))]

        target = self.program.transition_density()
        return Stage("transition", method, target, self.program.shared, self._probes, assemble)

    def choose(self) -> str:
        """The method for "auto", if the transition has a density."""
        if not self.last:
            return "exact"
        cost = 1.0 + self._density("exact").schedule().load(self.last).cost
        pairs = self.record.count * min(self.n_paths, self.record.count)
        cheap = pairs * self.last * cost < _EXACT_NANOSECONDS
        return "exact" if cheap or pairs <= self.n_paths * self.n_moves else "mcmc"

    def run(self, method: str) -> Floats:
        """The paths, indexed (time, row, path)."""
        record, stage = self.record, self._density(method)
        density = stage.schedule()
        machines = [density.load(self.last)] if self.last and method != "ancestors" else []
        machines += [machine.prelude for machine in machines if machine.prelude is not None]
        if machines:
            record.check_unchanged(self.program)
        tries = record.count if method == "exact" else 5 * self.n_moves
        threads = useful_workers(self.workers, self.n_paths * tries * len(machines))
        span = span_for(machines, record.count if method == "exact" else self.n_paths)
        with working(threads, "smooth", self.last + 1, self.progress) as team:
            common = (record, self.n_paths, density, span, self.key, team)
            if method == "mcmc":
                core: AncestorSmoother = MetropolisSmoother(*common, self.n_moves)
            else:
                core = (ExactSmoother if method == "exact" else AncestorSmoother)(*common)
            failure = core.run()
        if failure is None:
            return core.paths[..., : self.n_paths]
        index, earlier, later = failure
        if earlier is not None:
            pair = self._pair(index, earlier, later)
            if stage.plain_value(index, pair) == np.inf:
                raise NoDensityError(
                    f"its density is infinite at {record.layout.show(pair['other'])}, which it "
                    f"drew at time index {index}"
                )
            stage.fail(index, record.layout, pair, "a log-density of NaN")
        parent = self._pair(index, record.parents(index)[later], later)["state"]
        raise model_error(
            "transition", "gives its own draw zero density", index, record.layout, parent
        )


def smooth(
    filtered: FilterResult,
    n_paths: int = 1000,
    *,
    method: str = "auto",
    n_moves: int | None = None,
    workers: int | None = None,
    progress: bool | None = None,
    rng: Seed = None,
) -> SmoothResult:
    """Draw whole paths of the state given all the data.

    Parameters
    ----------
    filtered : FilterResult
        From ``particle_filter(..., history=True)``. The model is used as it was then.
    n_paths : int
    method : {"auto", "exact", "mcmc", "ancestors"}
        ``"exact"`` is backward simulation, at a cost of particles times paths a step.
        ``"mcmc"`` starts each backward draw at the particle's ancestor and makes Metropolis
        moves, at a cost of particles plus paths. Both need the transition's density.
        ``"ancestors"`` follows the filter's genealogy and needs none, but early in a long
        series its paths merge into a few. ``"auto"`` takes ``"ancestors"`` only if there is no
        density, and ``"exact"`` if that should take under about a second.
    n_moves : int, optional
        Metropolis moves for each path and step, 10 by default. Giving it selects ``"mcmc"``.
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
    if not isinstance(filtered, FilterResult):
        raise TypeError(
            f"filtered must be a result of particle_filter, got {type(filtered).__name__}"
        )
    record, series = filtered._record("smooth"), filtered._series
    n_paths = as_count("n_paths", n_paths)
    as_choice("method", method, ["auto", "exact", "mcmc", "ancestors"])
    if n_moves is not None:
        if method not in ("auto", "mcmc"):
            raise ValueError(f"n_moves belongs to method='mcmc', not to method={method!r}")
        method = "mcmc"
    moves = _DEFAULT_MOVES if n_moves is None else as_count("n_moves", n_moves, 1, 10_000)
    require_memory(n_paths * (3 * series.n_steps * record.layout.size + 8), f"n_paths={n_paths:,}")
    progress = as_flag("progress", progress, optional=True)
    backward = _BackwardPass(record, series, n_paths, moves, workers, progress, as_key(rng))
    try:
        chosen = backward.choose() if method == "auto" else method
        states = backward.program.run(lambda: backward.run(chosen))
    except NoDensityError as error:
        if method != "auto":
            raise ValueError(
                f"method={method!r} needs the density of the transition, which this model lacks: "
                f"{error}. Use method='ancestors', which needs none."
            ) from None
        chosen = "ancestors"
        states = backward.run(chosen)
    layout = record.layout
    with np.errstate(all="ignore"):
        mean, var = states.mean(-1), states.var(-1)
    return SmoothResult(
        paths=layout.unpack(states.transpose(2, 0, 1)),
        mean=layout.unpack(mean, "f"),
        var=layout.unpack(var, "f"),
        method=chosen,
        times=series.times,
        _series=series,
        _clouds=Clouds(layout, states),
    )
