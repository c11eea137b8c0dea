"""Sequential Monte Carlo from a prior to a static posterior, by adaptive tempering."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from fermiac._arguments import Floats, Integers, Key, Seed, as_choice, as_count, as_key
from fermiac._core.mcmc import population as cores
from fermiac._core.mcmc.chain import Kernel
from fermiac._executors import Spread
from fermiac._runtime import require_memory, working
from fermiac.learning._population import Population, as_threshold, covariance, pooled_evidence
from fermiac.learning._priors import Priors
from fermiac.learning._transform import Transform
from fermiac.mcmc._result import ChainResult, StateSampler
from fermiac.mcmc._runner import Record, Settings
from fermiac.mcmc._space import Block
from fermiac.mcmc._target import LogDensity, as_function
from fermiac.mcmc._troupe import Workshop
from fermiac.mcmc._walkers import Hamiltonian, Method, Metropolis, Slice

# The points that one stream moves.
_GROUP = 128
_TARGET_RATES = {"metropolis": 0.3, "slice": None, "nuts": 0.85}


class _Mover(StateSampler):
    """Moves many points at once, as a "chain" for each group of them."""

    def __init__(self, settings: Settings, log_likelihood: Any, priors: Priors, kernel: str):
        super().__init__("tempered_smc", settings)
        self.function, self.priors = as_function("log_likelihood", log_likelihood), priors
        self.layout, self.kernel_name, self.burn_in = priors.layout, kernel, 0

    def on_worker(self) -> None:
        self.settings = self.settings._replace(workers=1)
        super().on_worker()

    def compile(self) -> None:
        priors, function = self.priors, self.function
        space = priors.space(priors.draw(1, (0, 0)))

        def flat(point: Any) -> Any:
            return space.layout.pack(point, "the prior")

        def log_likelihood(point: Any) -> Any:
            return function(priors.layout.unpack(priors.values(flat(point))))

        def log_prior(point: Any) -> Any:
            return priors.log_density(flat(point))

        # This is how the tracer finds the user's code behind them.
        vars(log_prior)["__wrapped__"] = priors.code
        vars(log_likelihood)["__wrapped__"] = function
        self.block, self.density = Block(space), LogDensity(
            log_likelihood, space, self.reporter, name="log_likelihood",
            differentiate=self.kernel_name == "nuts",
            log_prior=log_prior,
        )  # fmt: skip
        if self.density.is_random:
            self.density.refuse_randomness()

    def kernel(self, shop: Workshop) -> Kernel:
        method, groups, power, n_moves = self._job
        walker = method.walker(shop, self.density, self.block, 0)
        return cores.Population(walker, groups[shop.number], power, n_moves)

    def move(
        self, points: Floats, method: Method, power: float, n_moves: int, key: Key
    ) -> tuple[Floats, Floats, float]:
        """The new points, their log-likelihoods, and the rate of acceptance."""
        count, size = points.shape
        n_groups = -(-count // _GROUP)
        groups = np.resize(points, (n_groups, -(-count // n_groups), size))
        self.starts, self._job = groups[:, 0], (method, groups, power, n_moves)
        record = self.run(groups.shape[1], key=key, executor=None, progress=False)
        rate = float(record.reports["acceptance_rate"].mean())
        return record.draws.reshape(-1, size)[:count], record.statistics.ravel()[:count], rate


class _Outcome(NamedTuple):
    points: Floats
    log_likelihoods: Floats
    log_normalizer: float
    powers: list[float]
    acceptance_rate: float


class _Tempered(Population):
    def __init__(self, mover: _Mover, count: int, threshold: float, n_moves: int, key: Key):
        super().__init__(count, threshold, np.random.default_rng(key))
        self.mover, self.n_moves, self.scale, priors = mover, n_moves, 1.0, mover.priors
        self.transform = Transform(priors.low, priors.high)
        self.points = priors.draw(count, as_key(self.generator))
        self.gains = mover.move(self.points, Metropolis(), 1.0, 0, key)[1]

    def select(self, chosen: Integers) -> None:
        self.points = self.points[chosen]

    def describe_failure(self) -> ValueError:
        return ValueError(
            f"log_likelihood is -inf at all {len(self.points):,} draws from the prior; use more "
            "draws, or check the data"
        )

    def _method(self) -> Method:
        cov, size = covariance(self.transform.free(self.points)), self.points.shape[1]
        if self.mover.kernel_name == "metropolis":
            return Metropolis(cov * (2.38 * self.scale) ** 2 / size, False)
        if self.mover.kernel_name == "slice":
            return Slice(adapt=False, cov=cov)
        return Hamiltonian(0.7 * self.scale / size**0.25, inverse_mass=cov, adapt=False)

    def move(self, power: float) -> None:
        self.points, self.gains, self.rate = self.mover.move(
            self.points, self._method(), power, self.n_moves, as_key(self.generator)
        )
        if (target := _TARGET_RATES[self.mover.kernel_name]) is not None:
            self.scale *= math.exp(2 * (self.rate - target))


def _temper(mover: _Mover, *settings: Any) -> _Outcome:
    mover.prepare()
    population = _Tempered(mover, *settings)
    log_normalizer = population.absorb()
    population.rejuvenate(1.0)
    return _Outcome(
        population.points, population.gains, log_normalizer, population.powers, population.rate
    )


class TemperedResult(ChainResult):
    """A `ChainResult` in which each chain is one independent population, equally weighted.

    Attributes
    ----------
    log_normalizer, log_normalizer_std_error : float
        The logarithm of the populations' mean estimate, and its error from their spread.
    powers : list of ndarray
        The powers of the likelihood that each population went through.
    log_density : ndarray
        Here, the log-likelihood.
    """

    def __init__(self, mover: _Mover, outcomes: list[_Outcome]):
        points, logs, evidences, powers, rates = zip(*outcomes, strict=True)
        reports = {"acceptance_rate": np.array(rates), "n_divergent": np.zeros(1)}
        super().__init__(
            mover, Record(mover.priors.values(np.array(points)), np.array(logs)[..., None], reports)
        )
        self.doubts += mover.priors.doubts(np.array(points))
        self.log_normalizer, self.log_normalizer_std_error = pooled_evidence(evidences)
        self.powers = [np.array(each) for each in powers]


def tempered_smc(
    log_likelihood: Callable[[Any], Any],
    prior: Any,
    n_draws: int = 1000,
    *,
    n_chains: int = 4,
    kernel: str = "metropolis",
    n_moves: int | None = None,
    ess_threshold: float = 0.5,
    executor: Any = None,
    workers: int | None = None,
    progress: bool | None = None,
    rng: Seed = None,
) -> TemperedResult:
    """Sample a posterior and estimate its evidence, by raising the likelihood's power from 0 to 1.

    Parameters
    ----------
    log_likelihood : callable
        Of one point, which has the structure of `prior`. For the evidence, keep its constants.
    prior : distribution or dict
        As the `priors` of `pmmh`, or one distribution. It must be proper.
    n_draws : int
        The points in each population.
    n_chains : int
        Independent populations, whose spread gives the errors.
    kernel : {"metropolis", "slice", "nuts"}
        The moves after each resampling, which are shaped by the population's covariance.
    n_moves : int, optional
        How many for each point and stage: by default 3, or 10 + 10 d of Metropolis in d dimensions.
    ess_threshold : float
        Each stage raises the power until the effective size falls to this share of `n_draws`.
    executor, workers, progress, rng
        As for `fermiac.mcmc.metropolis_hastings`. The bar counts populations.

    Returns
    -------
    TemperedResult

    Examples
    --------
    >>> import numpy as np
    >>> import fermiac as fm
    >>> from fermiac.distributions import Binomial, Uniform
    >>> result = fm.learning.tempered_smc(lambda p: Binomial(9, p).logpdf(7), Uniform(0, 1), rng=0)
    >>> result.mean.round(1), np.exp(result.log_normalizer).round(1)
    (np.float64(0.7), np.float64(0.1))
    """
    settings = Settings.check(n_chains, 0, 1, workers, progress, rng, executor)
    priors = Priors(prior, "prior")
    size, count = priors.layout.size, as_count("n_draws", n_draws, 4)
    require_memory(count * (size + 2) * (2 * settings.n_chains + 8), f"n_draws={count:,}")
    mover = _Mover(settings, log_likelihood, priors, as_choice("kernel", kernel, _TARGET_RATES))
    if n_moves is None:
        n_moves = 10 + 10 * size if kernel == "metropolis" else 3
    options = count, as_threshold(ess_threshold), as_count("n_moves", n_moves, 1, 10**6)
    spread, generator = Spread(mover, executor), np.random.default_rng(settings.key)
    mover.prepare()
    tasks = [(*options, as_key(generator)) for _ in range(settings.n_chains)]
    with working(1, "tempered_smc", len(tasks), settings.progress) as team:
        outcomes = spread.map(_temper, tasks, lambda: team.count(1))
    return TemperedResult(mover, outcomes)._judged()
