"""Simulated annealing."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from fermiac._arguments import Floats, Seed, as_count, as_real
from fermiac._core.mcmc.annealing import Annealing
from fermiac._core.mcmc.chain import Kernel
from fermiac.mcmc._runner import Settings
from fermiac.mcmc._single import SingleSampler
from fermiac.mcmc._troupe import Workshop
from fermiac.mcmc._walkers import Metropolis, Proposal

_MOST_RECORDS, _PILOT_STEPS = 1000, 200


@dataclass(frozen=True, eq=False, repr=False)
class AnnealingResult:
    """What `simulated_annealing` returns.

    Attributes
    ----------
    best : float, ndarray or dict
        The best state that any chain met.
    log_density : float
        Its value.
    chain_bests, chain_log_densities
        The same for each chain. If they disagree, cool more slowly.
    history : ndarray, shape (chain, record)
        The log-density at up to 1,000 evenly spaced steps.
    temperatures : ndarray, shape (record,)
        Those of the same steps.
    """

    best: Any
    log_density: float
    chain_bests: Any
    chain_log_densities: Floats
    history: Floats
    temperatures: Floats

    def __repr__(self) -> str:
        return f"AnnealingResult(log_density={self.log_density:.8g}, n_chains={len(self.history)})"


class _Annealer(SingleSampler):
    is_sampling, polish_from = False, -1

    def cool(
        self, temperatures: Floats, n_steps: int, adapt: bool, **changes: Any
    ) -> AnnealingResult:
        self.logs, self.n_steps, self.method.adapt = np.log(temperatures), n_steps, adapt
        n_records = min(n_steps, _MOST_RECORDS)
        thin, self.burn_in = divmod(n_steps, n_records)
        record = self.run(n_records, thin=thin, **changes)
        levels, states = record.reports["best"][:, 0], record.reports["best"][:, 1:]
        return AnnealingResult(
            self.layout.unpack(states[levels.argmax()]), float(levels.max()),
            self.layout.unpack(states), levels, record.statistics[..., 0],
            record.statistics[0, :, 1],
        )  # fmt: skip

    def kernel(self, shop: Workshop) -> Kernel:
        walker = self.method.walker(shop, self.target, self.block, self.n_steps)
        return Annealing(walker, self.logs, self.n_steps, self.polish_from)

    def default_temperatures(self) -> Floats:
        """From the spread of the log-density along a walk that accepts every move."""
        first, second = self.settings.key
        key = first, (second + 1) % 2**64
        levels = self.cool(np.full(2, 1e300), _PILOT_STEPS, False, key=key, progress=False).history
        spread = float(np.subtract(*np.quantile(levels, [0.84, 0.16]))) / 2
        top = min(spread or float(np.ptp(levels)) or 1.0, 1e100)
        if not self.method.is_continuous:
            return np.array([top, top / 1000])
        # With no bounds, that walk may have reached values that say nothing of the peaks.
        cold = min(top / 1e4, 0.01)
        return np.array([top, math.sqrt(top * cold), cold, cold / 1e8])


def simulated_annealing(
    log_density: Any,
    x0: Any,
    n_steps: int = 100_000,
    *,
    n_chains: int = 4,
    bounds: Any = None,
    proposal: Callable[[Any], Any] | None = None,
    temperatures: Any = None,
    workers: int | None = None,
    progress: bool | None = None,
    rng: Seed = None,
) -> AnnealingResult:
    """Search for the highest value of a function, by Metropolis steps as a temperature falls.

    Parameters
    ----------
    log_density : callable
        The function of one state to maximise. To minimise a cost, return minus the cost.
    x0, n_chains, bounds, workers, progress, rng
        As for `metropolis_hastings`.
    n_steps : int
        For each chain.
    proposal : callable, optional
        From a state to a neighbour, as a distribution or as a value built from ``.sample()``
        calls. The state may then have integers. By default it is a random walk that adapts,
        with a long leap in one entry at every other step.
    temperatures : array_like, optional
        The first and the last, or any number evenly spaced over the run, with geometric cooling
        between. By default the first is the function's spread along a short random walk. The
        last is 1e-3 of that with a `proposal`, and otherwise 1e-12 of it, but at most 1e-10. By
        default, too, each chain goes back to its best state for the last third.

    Returns
    -------
    AnnealingResult

    Examples
    --------
    >>> import numpy as np
    >>> import fermiac as fm
    >>> def bumpy(x):
    ...     return np.cos(5 * (x - 2)) - 0.1 * (x - 2) ** 2
    >>> fm.mcmc.simulated_annealing(bumpy, -8.0, rng=0).best.round(4)
    np.float64(2.0)
    """
    settings = Settings.check(n_chains, 0, 1, workers, progress, rng)
    n_steps = as_count("n_steps", n_steps)
    method = Metropolis(is_tracking=True) if proposal is None else Proposal(proposal, True, False)
    sampler = _Annealer("simulated_annealing", settings, method, log_density, x0, bounds)
    if temperatures is None:
        temperatures = sampler.default_temperatures()
        sampler.polish_from = 2 * n_steps // 3
    given = as_real("temperatures", temperatures).astype(float)
    if given.ndim != 1 or given.size < 2 or not ((given > 1e-300) & (given < math.inf)).all():
        raise ValueError(
            f"temperatures must be two or more finite numbers above zero, got {temperatures}"
        )
    return sampler.cool(given, n_steps, True)
