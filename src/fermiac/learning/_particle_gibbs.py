"""Particle Gibbs with backward sampling (Andrieu, Doucet and Holenstein, 2010; Whiteley, 2010)."""

import threading
from collections.abc import Mapping
from typing import Any

import numpy as np

from fermiac._archive import PathLike
from fermiac._arguments import Floats, Integers, Seed, as_count, as_flag
from fermiac._core.mcmc import gibbs as cores
from fermiac._core.mcmc.chain import Kernel
from fermiac.learning._callbacks import Joint, call, quiet
from fermiac.learning._complete import Completion, needing_densities
from fermiac.learning._engine import Problem, key_of
from fermiac.learning._posterior import Learner, Posterior
from fermiac.learning._priors import Priors
from fermiac.learning._recipe import Recipe, as_named
from fermiac.mcmc._routine import Routine
from fermiac.mcmc._runner import Record, Settings
from fermiac.mcmc._space import Block, Space, Starts, entry_names
from fermiac.mcmc._troupe import Workshop
from fermiac.mcmc._walkers import Slice


class _ParticleGibbs(Learner):
    """The state is the parameters' coordinates, and then a path, time by time."""

    def __init__(self, settings: Settings, problem: Problem, priors: Priors):
        super().__init__("particle_gibbs", settings, problem, priors)
        self.burn_in = 500 if settings.burn_in is None else settings.burn_in

    def add_paths(self, generator: np.random.Generator) -> None:
        options, paths = self.problem.options, []
        options = options._replace(n_particles=max(options.n_particles, 200))
        for point in self.priors.values(self.starts):
            with self.problem.engine(point) as engine:
                engine.program.require_plain_states("particle_gibbs")
                paths.append(engine.path_by_chance(point, options, generator).flatten())
        self.starts = np.hstack([self.starts, paths])

    @property
    def _state_size(self) -> int:
        return int(self.starts.shape[1] - self.layout.size) // self.problem.series.n_steps

    def _refuse_pinned(self) -> None:
        """A parameter that the path determines could never move."""
        start, priors = self.starts[0], self.priors
        for row, name in enumerate(entry_names(self.layout)):
            room = min(start[row] - priors.low[row], priors.high[row] - start[row])
            nudge = 1e-6 * min(room, abs(start[row]) + 1) * (np.arange(len(start)) == row)
            if max(self._score(start + sign * nudge, 0.0) for sign in (1, -1)) == -np.inf:
                raise ValueError(
                    f"particle_gibbs cannot move {name}, since a path fixes its value; use pmmh"
                )

    def _split(self, state: Floats) -> tuple[Floats, Floats]:
        size, n_steps = self.layout.size, self.problem.series.n_steps
        return self.priors.values(state[:size]), state[size:].reshape(n_steps, -1)

    def _score(self, state: Floats, seed: float) -> float:
        (parameters, path), latest = self._split(state), self._latest
        with self.problem.engine(parameters) as engine:
            # A slice step scores one path many times.
            if getattr(latest, "key", None) != (key := (engine, path.tobytes())):
                latest.key, latest.paths = key, Completion(engine, path[..., None])
            return float(latest.paths.log_densities(parameters)[0])

    def _redraw(self, state: Floats, seed: float) -> Floats:
        parameters, path = self._split(state)
        options = self.problem.options._replace(resampling="multinomial", ess_threshold=1.0)
        with self.problem.engine(parameters) as engine:
            paths, _ = engine.paths(parameters, options, key_of(seed), "exact", reference=path)
        return paths.ravel()

    def compile(self) -> None:
        size, self._latest = self.layout.size, threading.local()
        points = Starts({"parameters": each[:size], "path": each[size:]} for each in self.starts)
        bounds = {"parameters": (self.priors.low, self.priors.high)}
        space = Space(points, bounds, len(self.starts))
        self.blocks = [Block(space, "path"), Block(space, "parameters")]
        n_rows = len(self.blocks[0].rows)
        with needing_densities("particle_gibbs", "pmmh"):
            self._score(self.starts[0], 0.0)
            self.joint = Joint(self.priors, space, self._score, False)
            self.joint.check_starts()
            self._refuse_pinned()
            self.redraw = Routine(
                "the conditional filter", lambda state: call(self._redraw, state, n_rows), n_rows,
                None, [self.starts[0]], self.joint.show, quiet(),
            ).lower()  # fmt: skip

    def kernel(self, shop: Workshop) -> Kernel:
        (path, parameters), size = self.blocks, self.starts.shape[1]
        low, high = path.space.low[path.rows], path.space.high[path.rows]
        blocks = [
            cores.DrawnBlock(shop.chain, shop.formula(self.redraw), path.rows, low, high),
            cores.WalkedBlock(Slice().walker(shop, self.joint, parameters, self.burn_in)),
        ]
        # The last state is always kept, for forecasts.
        first = self.layout.size if self.keeps_paths else size - self._state_size
        kept = np.r_[: self.layout.size, first:size]
        return cores.Gibbs(shop.chain, blocks, size, False, kept, shop.formula(self.joint))

    def reports(self, record: Record) -> dict[str, Any]:
        return record.reports | {"acceptance_rate": record.reports["acceptance_rate"][:, 1]}

    def last_states(
        self, record: Record, chosen: Integers, points: Floats, generator: np.random.Generator
    ) -> Floats:
        return record.draws[..., -self._state_size :].reshape(-1, self._state_size)[chosen]

    def paths(self, record: Record, parameters: Floats) -> Floats:
        flat = record.draws[..., self.layout.size :]
        return flat.reshape(*flat.shape[:2], self.problem.series.n_steps, -1)


def particle_gibbs(
    model: Any,
    y: Any,
    priors: Mapping[str, Any],
    n_draws: int = 1000,
    n_particles: int = 32,
    *,
    x0: Any = None,
    fixed: Mapping[str, Any] | None = None,
    n_chains: int = 4,
    burn_in: int | None = None,
    thin: int = 1,
    keep_paths: bool = False,
    times: Any = None,
    inputs: Any = None,
    executor: Any = None,
    checkpoint: PathLike | None = None,
    workers: int | None = None,
    progress: bool | None = None,
    rng: Seed = None,
) -> Posterior:
    """Sample a model's parameters and its path of states in turn.

    The path comes from a conditional filter with backward sampling, so a few particles will do
    however long the series. The parameters then take slice steps given the path, and mix slowly
    if the path all but fixes them. The model needs densities for its first state and transition.

    Parameters
    ----------
    n_particles : int
        Those of the conditional filter; at least 2.
    burn_in : int, optional
        500 by default.
    model, y, priors, n_draws, x0, fixed, n_chains, thin, keep_paths, times, inputs
        As for `pmmh`.
    executor, checkpoint, workers, progress, rng
        Likewise.

    Returns
    -------
    Posterior

    Examples
    --------
    >>> import fermiac as fm
    >>> from fermiac.distributions import Normal
    >>> def drifting(drift):
    ...     return fm.LinearGaussian(1, 1, 1, 0.1, transition_offset=drift)
    >>> priors = {"drift": Normal(0, 10)}
    >>> posterior = fm.learning.particle_gibbs(drifting, range(20), priors, 300, burn_in=50, rng=0)
    >>> posterior.mean["drift"].round()
    np.float64(1.0)
    """
    settings = Settings.check(n_chains, burn_in, thin, workers, progress, rng, executor, checkpoint)
    beliefs = Priors(as_named("priors", priors))
    recipe, count = Recipe(model, beliefs.layout, fixed), as_count("n_particles", n_particles, 2)
    sampler = _ParticleGibbs(
        settings, Problem.of(recipe, y, times, inputs, count, "bootstrap"), beliefs
    )
    sampler.keeps_paths = as_flag("keep_paths", keep_paths)
    for_starts, for_paths = np.random.default_rng(settings.key).spawn(2)
    sampler.start(x0, for_starts)
    sampler.add_paths(for_paths)
    return Posterior._of(sampler, n_draws)
