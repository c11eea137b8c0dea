"""Draws of a state-space model's parameters."""

from functools import cached_property
from typing import Any

import numpy as np

from fermiac._arguments import Floats, Integers, Seed, as_count, as_key
from fermiac._executors import Spread
from fermiac._runtime import require_memory
from fermiac._trace.layout import Layout
from fermiac.learning._batches import pieces
from fermiac.learning._engine import Problem, key_of
from fermiac.learning._forecast import forecast
from fermiac.learning._priors import Priors
from fermiac.learning._starts import find_starts
from fermiac.mcmc._result import ChainResult, StateSampler
from fermiac.mcmc._runner import Record, Settings
from fermiac.statespace._forecast import Forecast
from fermiac.statespace._timeline import Past


class Learner(StateSampler):
    """A sampler whose draws begin with the coordinates of `priors`."""

    # Whether the result has paths.
    keeps_paths = False

    def __init__(self, name: str, settings: Settings, problem: Problem, priors: Priors):
        super().__init__(name, settings)
        self.problem, self.priors, self.layout = problem, priors, priors.layout

    @property
    def releases_gil(self) -> bool:  # type: ignore[override]
        return self.problem.releases_gil

    def on_worker(self) -> None:
        self.problem.on_worker()
        super().on_worker()

    def landmarks(self) -> list[float]:
        start = self.starts[0, : self.layout.size]
        return [*self.problem.landmarks(), *start.tolist(), float(self.priors.log_density(start))]

    def doubts(self, record: Record) -> list[str]:
        return self.priors.doubts(record.draws[..., : self.layout.size])

    def saved_choice(self, name: str) -> Any:
        """What a pilot run decided before a checkpoint was written, if one was."""
        checkpoint = self.settings.checkpoint
        return None if checkpoint is None else checkpoint.choices.get(name)

    def start(self, x0: Any, generator: np.random.Generator, may_move: bool = False) -> None:
        """Set `starts`. A checkpoint has any that were searched for, or that a pilot `may_move`."""
        priors, n_chains = self.priors, self.settings.n_chains
        given = None if x0 is None else priors.locate(x0, n_chains)
        saved = np.array(self.saved_choice("starts") or [])
        fits = saved.shape == (n_chains, self.layout.size) and (given is None or may_move)
        if fits and ((priors.low < saved) & (saved < priors.high)).all():
            given = saved
        self.starts = (
            find_starts(self.problem, priors, n_chains, generator) if given is None else given
        )

    def choices(self) -> dict[str, Any]:
        starts = self.starts[:, : self.layout.size].tolist()
        return {"starts": starts, "n_particles": self.problem.options.n_particles}

    def state_layout(self, parameters: Floats) -> Layout:
        with self.problem.engine(parameters) as engine:
            engine.path_by_chance(parameters, self.problem.options, np.random.default_rng(0))
            return engine.program.view.state_layout.copy()

    def _seeds(self, record: Record) -> Floats:
        """Those of the pooled draws' filters. The log-density comes before the named statistics."""
        return record.statistics[..., 1 + self.statistics.index("seed")].ravel()

    def last_states(
        self, record: Record, chosen: Integers, points: Floats, generator: np.random.Generator
    ) -> Floats:
        """For some of the pooled draws, from the very filters that were accepted."""
        options, found = self.problem.options, []
        with self.problem.engine(points[0]) as engine:
            for point, seed in zip(points, self._seeds(record)[chosen], strict=True):
                own = as_key(generator)
                paths, _ = engine.paths(point, options, key_of(seed), "ancestors", path_key=own)
                found.append(paths[-1, :, 0].copy())
        return np.array(found)

    def paths(self, record: Record, parameters: Floats) -> Floats:
        """One for each draw, indexed (chain, draw, time, row), from the filter with its seed."""
        flat, seeds = parameters.reshape(-1, self.layout.size), self._seeds(record)
        n_steps, size = self.problem.series.n_steps, self.state_layout(flat[0]).size
        require_memory(2 * len(flat) * n_steps * size, "keep_paths", "keep fewer draws, with thin=")
        spread = Spread(self.problem, self.settings.executor)
        tasks = [(flat[k], seeds[k]) for k in pieces(spread, len(flat), n_steps)]
        found = np.concatenate(spread.map(replay_paths, tasks))
        return found.reshape(*parameters.shape[:2], n_steps, size)


def replay_paths(problem: Problem, points: Floats, seeds: Floats) -> Floats:
    """The path that each seed's filter gives, indexed (point, time, row)."""
    found: list[Floats] = []
    with problem.engine(points[0]) as engine:
        for k, (point, seed) in enumerate(zip(points, seeds, strict=True)):
            if k and seed == seeds[k - 1] and np.array_equal(point, points[k - 1]):
                found.append(found[-1])
            else:
                paths, _ = engine.paths(point, problem.options, key_of(seed), "ancestors")
                found.append(paths[..., 0].copy())
    return np.array(found)


class Posterior(ChainResult):
    """A `ChainResult` of parameters, so ``draws[name]`` is indexed (chain, draw, ...).

    Attributes
    ----------
    log_likelihood : ndarray, shape (chain, draw), or None
        The filter's estimate that goes with each draw; None for particle Gibbs.
    n_particles : int
    """

    def __init__(self, sampler: Learner, record: Record):
        parameters = sampler.priors.values(record.draws[..., : sampler.layout.size])
        self._whole, self._keeps_paths = record, sampler.keeps_paths
        super().__init__(sampler, record._replace(draws=np.ascontiguousarray(parameters)))
        self._witness = sampler.problem.witness(parameters[0, -1])
        self.n_particles = sampler.problem.options.n_particles
        self.log_likelihood: Floats | None = self.statistics.pop("log_likelihood", None)
        self.statistics.pop("seed", None)

    def _sampler_doubts(self, sampler: StateSampler) -> list[str]:
        return sampler.doubts(self._whole)

    def _live_sampler(self, purpose: str) -> Any:
        sampler = super()._live_sampler(purpose)
        sampler.problem.check_unchanged(self._record.draws[0, -1], self._witness, purpose)
        return sampler

    def __getstate__(self) -> dict[str, Any]:
        return super().__getstate__() | {"paths": self.paths}

    @cached_property
    def paths(self) -> Any:
        """With `keep_paths`, the states of each draw, indexed (chain, draw, time, ...)."""
        if not self._keeps_paths:
            return None
        sampler, parameters = self._live_sampler("paths"), self._record.draws
        return sampler.state_layout(parameters[0, 0]).unpack(sampler.paths(self._whole, parameters))

    def forecast(
        self,
        n_steps: int | None = None,
        n_paths: int = 1000,
        *,
        times: Any = None,
        inputs: Any = None,
        rng: Seed = None,
    ) -> Forecast:
        """Draw the next states and observations, each path with parameters from the posterior.

        The arguments are those of `ParticleFilter.forecast`. A path may cost one filter.
        """
        sampler, n_paths = self._live_sampler("forecast"), as_count("n_paths", n_paths)
        future = Past.of(sampler.problem.series).future(n_steps, times, inputs)
        require_memory(n_paths * (self._layout.size + 2), f"n_paths={n_paths:,}")
        generator = np.random.default_rng(as_key(rng))
        chosen = generator.integers(len(self._pooled), size=n_paths)
        points = self._pooled[chosen]
        starts = sampler.last_states(self._whole, chosen, points, generator)
        layout = sampler.state_layout(points[0])
        states, seen = forecast(sampler.problem, future, layout, points, starts, generator)
        return Forecast(states, seen, future.times)
