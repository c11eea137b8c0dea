"""Particle marginal Metropolis-Hastings (Andrieu, Doucet and Holenstein, 2010)."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from fermiac._archive import PathLike
from fermiac._arguments import Floats, Seed, as_flag, as_key
from fermiac._core.mcmc.chain import Kernel
from fermiac._errors import BudgetError
from fermiac.learning._callbacks import Joint
from fermiac.learning._engine import Problem
from fermiac.learning._posterior import Learner, Posterior
from fermiac.learning._priors import Priors
from fermiac.learning._recipe import Recipe, as_named
from fermiac.mcmc._runner import Record, Settings
from fermiac.mcmc._space import Block
from fermiac.mcmc._troupe import Workshop
from fermiac.mcmc._walkers import Metropolis
from fermiac.statespace._suggest import particles_for

_PILOT_PARTICLES, _FEWEST, _MOST = 100, 50, 100_000
# The variance of the log-likelihood to aim for, which is near the best trade for time.
_VARIANCE = 1.0


class _PMMH(Learner):
    statistics = ("log_likelihood", "seed")

    def __init__(self, settings: Settings, problem: Problem, priors: Priors, method: Metropolis):
        super().__init__("pmmh", settings, problem, priors)
        self.method, method.is_noisy = method, True
        default = 1000 + 60 * priors.layout.size**2
        self.burn_in = default if settings.burn_in is None else settings.burn_in

    def _estimate(self, point: Floats, seed: float) -> float:
        return self.problem.log_likelihood(self.priors.values(point), seed)

    def compile(self) -> None:
        space = self.priors.space(self.starts)
        self.block, self.target = Block(space), Joint(self.priors, space, self._estimate, True)
        self.target.check_starts()

    def kernel(self, shop: Workshop) -> Kernel:
        assert self.target is not None
        return self.method.walker(shop, self.target, self.block, self.burn_in)

    def doubts(self, record: Record) -> list[str]:
        if (rate := record.reports["acceptance_rate"].min()) >= 0.02:
            return super().doubts(record)
        doubt = f"a chain accepted only {rate:.1%} of its moves, so it may need more particles"
        return [*super().doubts(record), doubt]

    def set_particles(self, count: int) -> None:
        self.problem.options = self.problem.options._replace(n_particles=count)

    def tune(self, generator: np.random.Generator) -> None:
        """Move the starts towards the mass by short runs, and size the filter for there."""
        problem, size = self.problem, self.layout.size
        for _ in range(3):
            settings = self.settings._replace(
                burn_in=100 + 50 * size, thin=1, key=as_key(generator), checkpoint=None
            )
            pilot = _PMMH(settings, problem, self.priors, Metropolis())
            pilot.name, pilot.starts = "choosing n_particles", self.starts
            record = pilot.run(20)
            self.starts = np.ascontiguousarray(record.draws[:, -1])
            best = self.priors.values(self.starts[record.statistics[..., 0].mean(1).argmax()])

            def estimate(count: int, point: Floats = best) -> float:
                options = problem.options._replace(n_particles=count)
                return problem.log_likelihood(point, generator.random(), options)

            before = problem.options.n_particles
            try:
                count = max(_FEWEST, particles_for(estimate, _VARIANCE, 60, _MOST))
            except BudgetError:
                raise BudgetError(
                    f"even {_MOST:,} particles are too few at {self.layout.show(best)}. Give a "
                    "better start with x0, or n_particles, or look for an outlier."
                ) from None
            if count <= 4 * before:
                break
            self.set_particles(4 * before)
        self.set_particles(count)


def pmmh(
    model: Any,
    y: Any,
    priors: Mapping[str, Any],
    n_draws: int = 1000,
    n_particles: int | None = None,
    *,
    x0: Any = None,
    fixed: Mapping[str, Any] | None = None,
    n_chains: int = 4,
    burn_in: int | None = None,
    thin: int = 1,
    cov: Any = None,
    adapt: bool = True,
    keep_paths: bool = False,
    filter_method: str = "bootstrap",
    times: Any = None,
    inputs: Any = None,
    executor: Any = None,
    checkpoint: PathLike | None = None,
    workers: int | None = None,
    progress: bool | None = None,
    rng: Seed = None,
) -> Posterior:
    """Sample a model's parameters by a random walk on a particle filter's likelihood.

    The draws have the exact posterior for any number of particles. No transition density is needed.

    Parameters
    ----------
    model : callable
        From keyword parameters to a `StateSpaceModel`: its class, or any function. It is never
        called outside the priors' supports.
    y, times, inputs
        As for `particle_filter`.
    priors : dict
        A distribution, fermiac's or SciPy's, for each parameter to learn. Its shape and support
        are the parameter's.
    n_draws : int
        The draws to keep from each chain.
    n_particles : int, optional
        By default, pilot runs find the number at which the log-likelihood has a variance of 1.
    x0 : dict or Starts, optional
        By default, the likeliest of some draws from the priors and of the model's own defaults.
    fixed : dict, optional
        Other arguments of `model`.
    burn_in : int, optional
        By default 1,000 + 60 d**2 for d parameters.
    keep_paths : bool
        Also give the states that go with each draw, as ``paths``.
    filter_method : {"bootstrap", "guided", "auxiliary"}
        The `method` of `particle_filter`.
    n_chains, thin, cov, adapt, executor, checkpoint, workers, progress, rng
        As for `fermiac.mcmc.metropolis_hastings`.

    Returns
    -------
    Posterior

    Examples
    --------
    >>> import fermiac as fm
    >>> from fermiac.distributions import LogNormal
    >>> def level(q):
    ...     return fm.LinearGaussian(1, q, 1, 15099, initial_mean=1000, initial_cov=200**2)
    >>> flows = fm.datasets.nile()[1]
    >>> posterior = fm.learning.pmmh(level, flows, {"q": LogNormal(7, 1)}, 2000, 100, rng=0)
    >>> posterior.draws["q"].shape, bool(1200 < posterior.mean["q"] < 1800)
    ((4, 2000), True)
    """
    settings = Settings.check(n_chains, burn_in, thin, workers, progress, rng, executor, checkpoint)
    beliefs = Priors(as_named("priors", priors))
    recipe = Recipe(model, beliefs.layout, fixed)
    count = _PILOT_PARTICLES if n_particles is None else n_particles
    problem = Problem.of(recipe, y, times, inputs, count, filter_method)
    sampler = _PMMH(settings, problem, beliefs, Metropolis(cov, as_flag("adapt", adapt)))
    sampler.keeps_paths = as_flag("keep_paths", keep_paths)
    generator = np.random.default_rng(settings.key)
    sampler.start(x0, generator, may_move=n_particles is None)
    if n_particles is None and sampler.saved_choice("n_particles"):
        sampler.set_particles(sampler.saved_choice("n_particles"))
    elif n_particles is None:
        sampler.tune(generator)
    return Posterior._of(sampler, n_draws)
