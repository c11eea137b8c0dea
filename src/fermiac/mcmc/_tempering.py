"""Parallel tempering."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from fermiac._archive import PathLike
from fermiac._arguments import Floats, Seed, as_count, as_number, as_real
from fermiac._core.mcmc.chain import Kernel
from fermiac._core.mcmc.tempering import Tempering
from fermiac._runtime import require_memory
from fermiac.mcmc._result import ChainResult
from fermiac.mcmc._runner import Record, Settings
from fermiac.mcmc._single import SingleSampler
from fermiac.mcmc._troupe import Workshop
from fermiac.mcmc._walkers import as_method

_MOST_TEMPERATURES = 1000


class _Tempered(SingleSampler):
    # Between log-temperatures.
    gaps: Floats
    is_fixed = is_capped = False

    def set_ladder(self, count: Any, top: Any, temperatures: Any) -> None:
        if temperatures is not None:
            if count is not None or top is not None:
                raise ValueError("give temperatures, or else n_temperatures and max_temperature")
            given = as_real("temperatures", temperatures).astype(float)
            fits = given.ndim == 1 and 1 < given.size <= _MOST_TEMPERATURES and given[-1] < 1e200
            if not (fits and given[0] == 1 and (given[1:] > given[:-1]).all()):
                raise ValueError(
                    f"temperatures must rise from 1, finite and from 2 to {_MOST_TEMPERATURES:,} "
                    f"in number; got {temperatures}"
                )
            self.gaps, self.is_fixed = np.diff(np.log(given)), True
            return
        root = math.sqrt(self.space.size)
        count = min(5 + int(4 * root), 64) if count is None else count
        count = as_count("n_temperatures", count, 2, _MOST_TEMPERATURES)
        self.gaps, self.is_capped = np.full(count - 1, 1.5 / root), top is not None
        if self.is_capped:
            self.gaps[:] = math.log(as_number("max_temperature", top, 1.001, 1e200)) / (count - 1)

    def kernel(self, shop: Workshop) -> Kernel:
        parts = shop, self.target, self.block, self.burn_in
        walkers, count = [self.method.walker(*parts)], len(self.gaps) + 1
        require_memory(count * shop.memory_needed(), f"n_temperatures={count:,}")
        walkers += [self.method.walker(*parts) for _ in self.gaps]
        return Tempering(
            walkers, self.gaps, 0 if self.is_fixed else self.burn_in // 2, self.is_capped
        )

    def doubts(self, record: Record) -> list[str]:
        if (count := record.reports["n_round_trips"].sum()) >= 10:
            return super().doubts(record)
        return [
            *super().doubts(record),
            f"only {count} replicas went from the coldest temperature to the hottest and back, so "
            "the modes' weights may be wrong (use more draws, or log_prior if the tails are heavy)",
        ]


def parallel_tempering(
    log_density: Any,
    x0: Any,
    n_draws: int = 1000,
    *,
    n_chains: int = 4,
    burn_in: int | None = None,
    thin: int = 1,
    bounds: Any = None,
    log_prior: Any = None,
    n_temperatures: int | None = None,
    max_temperature: float | None = None,
    temperatures: Any = None,
    kernel: str = "metropolis",
    proposal: Callable[[Any], Any] | None = None,
    symmetric: bool = False,
    executor: Any = None,
    checkpoint: PathLike | None = None,
    workers: int | None = None,
    progress: bool | None = None,
    rng: Seed = None,
) -> ChainResult:
    """Sample a density with separated modes, by swapping states with flatter copies of it.

    Each chain has a replica at each temperature T, which samples ``exp(log_density / T)``. The
    draws are those at T = 1. The first half of the burn-in spaces the temperatures, so that
    neighbours swap about 45% of the time.

    Parameters
    ----------
    log_density, x0, n_draws, n_chains, burn_in, thin, bounds, workers, progress, rng
        As for `metropolis_hastings`.
    executor, checkpoint
        Likewise.
    log_prior : callable, optional
        A further term of the log-density that is not tempered; `log_density` is then the
        likelihood. It keeps the hot replicas near, which matters if the tails are heavy.
    n_temperatures : int, optional
        By default 5 + 4 sqrt(d) for d entries, up to 64.
    max_temperature : float, optional
        Fix the top of the ladder. The others are then spaced for equal rates of swaps.
    temperatures : array_like, optional
        Fix the whole ladder, which must start at 1.
    kernel : {"metropolis", "slice", "nuts"}
        How each replica moves.
    proposal, symmetric
        As for `metropolis_hastings`.

    Returns
    -------
    ChainResult

    Examples
    --------
    >>> import fermiac as fm
    >>> from fermiac.distributions import Mixture, Normal
    >>> target = Mixture([Normal(-20, 1), Normal(20, 1)], [0.3, 0.7])
    >>> chains = fm.mcmc.parallel_tempering(target.logpdf, -20.0, 20_000, rng=0)
    >>> (chains.draws > 0).mean().round(1)
    np.float64(0.7)
    """
    settings = Settings.check(n_chains, burn_in, thin, workers, progress, rng, executor, checkpoint)
    method = as_method(kernel, proposal, symmetric)
    name = "parallel_tempering"
    sampler = _Tempered(name, settings, method, log_density, x0, bounds, log_prior=log_prior)
    sampler.set_ladder(n_temperatures, max_temperature, temperatures)
    return ChainResult._of(sampler, n_draws)
