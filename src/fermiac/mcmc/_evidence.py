"""The normalising constant of a chain's density.

Both estimators fit a normal to the first half of each chain, on the unconstrained scale, and use
the second half alone for the estimate.
"""

import math
from dataclasses import dataclass

import numpy as np

from fermiac._arguments import Floats, Seed, as_count, as_key, as_number
from fermiac._errors import BudgetError, ErrorBarWarning, warn
from fermiac._runtime import require_memory
from fermiac.distributions._formulas import LOG_ROOT_TWO_PI, special
from fermiac.mcmc._diagnostics import Diagnostics
from fermiac.mcmc._result import ChainResult

_MOST_ITERATIONS = 1000


@dataclass(frozen=True)
class Evidence:
    """The logarithm of a density's integral, and its Monte Carlo standard error.

    Attributes
    ----------
    log_normalizer : float
        It is the log marginal likelihood if `log_density` leaves out no constant.
    std_error : float
        Of that logarithm.
    """

    log_normalizer: float
    std_error: float


def _log_mean(logs: Floats) -> float:
    top = logs.max()
    return float(top + np.log(np.mean(np.exp(logs - top)))) if top > -np.inf else -math.inf


def _relative_variance(values: Floats) -> float:
    """That of the mean of values indexed (chain, draw)."""
    return float(Diagnostics(values[..., None]).std_error[0] / values.mean()) ** 2


class _Fit:
    """A normal g. `ratios` is log(density / g) and `radii` is g's squared radius, at the draws."""

    def __init__(self, result: ChainResult, name: str, size: int | None, rng: Seed):
        if not isinstance(result, ChainResult):
            raise TypeError(f"{name} needs the result of a sampler, got {type(result).__name__}")
        target = result._live_sampler(name).target
        if target is None or target.is_random:
            raise ValueError(f"{name} needs draws of the whole state, and their exact log_density")
        if ((result._pooled % 1 == 0) & (abs(result._pooled) < 2**40)).all(0).any():
            raise ValueError(
                f"{name} needs a state of real numbers, all moving; sum the integers out"
            )
        self.half, n_entries = result.n_draws // 2, result._layout.size
        if self.half < 4 or self.half * result.n_chains < 5 * n_entries:
            raise ValueError(f"{name} needs at least 8 draws a chain, and 10 for each entry")
        self.size = self.half * result.n_chains if size is None else as_count("size", size, 2)
        n_points = self.size + 2 * self.half * result.n_chains
        require_memory(4 * n_points * n_entries, f"{name} with size={self.size:,}")
        self.gauge, self.generator = target.alone(), np.random.default_rng(as_key(rng))
        positions, jacobians = self.gauge.density.positions(result._pooled)
        positions = positions.reshape(result.n_chains, result.n_draws, n_entries)
        early = positions[:, : self.half].reshape(-1, n_entries)
        self.mean, spreads = early.mean(0), early.std(0)
        correlations = np.atleast_2d(np.cov(((early - self.mean) / spreads).T))
        if not (np.isfinite(correlations).all() and np.linalg.eigvalsh(correlations)[0] > 1e-12):
            raise ValueError(f"{name} needs draws that vary in every direction, but these do not")
        root = np.linalg.cholesky(correlations)
        self.factor = spreads[:, None] * root
        self.log_peak = -np.log(np.diagonal(self.factor)).sum() - n_entries * LOG_ROOT_TWO_PI
        self.radii = np.sum(((positions - self.mean) / spreads @ np.linalg.inv(root).T) ** 2, -1)
        levels = result.log_density + jacobians.reshape(self.radii.shape)
        self.ratios = levels - (self.log_peak - self.radii / 2)

    def sample(self) -> tuple[Floats, Floats]:
        """The same ratios and radii, at draws from the normal."""
        white = self.generator.standard_normal((self.size, len(self.mean)))
        levels, radii = self.gauge.levels(white @ self.factor.T + self.mean), np.sum(white**2, 1)
        # The chain has already refused any NaN that borders on the density's mass.
        return np.where(levels < np.inf, levels, -np.inf) - (self.log_peak - radii / 2), radii


def _evidence(name: str, log_normalizer: float, relative_variance: float) -> Evidence:
    if not math.isfinite(log_normalizer):
        raise ValueError(f"{name} found no overlap between the draws and a normal fitted to them")
    if not relative_variance < 0.1:
        warn(
            f"{name} found little overlap between the draws and a normal fitted to them, so its "
            "standard error should not be trusted. Use more draws.",
            ErrorBarWarning,
        )
    return Evidence(log_normalizer, math.sqrt(relative_variance))


@np.errstate(all="ignore")
def gelfand_dey(
    result: ChainResult, *, level: float = 0.95, size: int | None = None, rng: Seed = None
) -> Evidence:
    """Estimate the normalising constant by reverse importance sampling.

    The mean over the draws of g / density is one over the constant, for any density g inside the
    support. Here g is a normal, cut to an ellipsoid and to where that ratio is no larger than the
    first half of the draws found it. So the variance is finite, even between modes.

    Parameters
    ----------
    result : ChainResult
    level : float
        The normal's mass inside the ellipsoid.
    size : int, optional
        New evaluations of the density, to measure the mass that was cut; by default half as many as
        there are draws.
    rng : optional
        Anything that ``numpy.random.default_rng`` accepts.

    Returns
    -------
    Evidence

    Examples
    --------
    >>> import numpy as np
    >>> import fermiac as fm
    >>> chains = fm.mcmc.slice_sample(lambda x: 3 * np.log(x) - x, 1.0, bounds=(0, None), rng=0)
    >>> round(np.exp(fm.mcmc.gelfand_dey(chains, rng=1).log_normalizer))
    6
    """
    level, fit = as_number("level", level, 0.01, 1.0), _Fit(result, "gelfand_dey", size, rng)
    reach = 2 * special().gammaincinv(len(fit.mean) / 2, level)
    early = fit.ratios[:, : fit.half][fit.radii[:, : fit.half] <= reach]
    floor = np.quantile(early, 0.002) if early.size else np.inf
    ratios, radii = fit.sample()
    inside = ratios[radii <= reach] >= floor
    share = inside.sum() / max(1, inside.size)
    logs = np.where((fit.radii <= reach) & (fit.ratios >= floor), -fit.ratios, -np.inf)[
        :, fit.half :
    ]
    variance = _relative_variance(np.exp(logs - logs.max())) + (1 - share) / (share * inside.size)
    return _evidence("gelfand_dey", float(np.log(level * share)) - _log_mean(logs), variance)


@np.errstate(all="ignore")
def bridge_sampling(result: ChainResult, *, size: int | None = None, rng: Seed = None) -> Evidence:
    """Estimate the normalising constant by Meng and Wong's optimal bridge to a normal.

    It is as a rule more precise than `gelfand_dey`, at the same cost.

    Parameters
    ----------
    result : ChainResult
    size : int, optional
        The draws from the normal, each an evaluation of the density; by default half as many as the
        chains have.
    rng : optional
        Anything that ``numpy.random.default_rng`` accepts.

    Returns
    -------
    Evidence

    Examples
    --------
    >>> import numpy as np
    >>> import fermiac as fm
    >>> chains = fm.mcmc.slice_sample(lambda x: 3 * np.log(x) - x, 1.0, bounds=(0, None), rng=0)
    >>> round(np.exp(fm.mcmc.bridge_sampling(chains, rng=1).log_normalizer))
    6
    """
    fit = _Fit(result, "bridge_sampling", size, rng)
    own, (other, _) = fit.ratios[:, fit.half :], fit.sample()
    # Correlated draws count for their effective number.
    log_odds = math.log(min(own.size, Diagnostics(own[..., None]).ess_bulk[0]) / fit.size)
    estimate = float(np.median(own))
    for _ in range(_MOST_ITERATIONS):
        top = -np.logaddexp(log_odds, estimate - other)
        bottom = -np.logaddexp(log_odds + own - estimate, 0.0)
        change = _log_mean(top) - _log_mean(bottom)
        estimate += change if abs(change) < 1 else change / 2
        if not 1e-9 + 1e-15 * abs(estimate) < abs(change) < np.inf:
            break
    else:
        raise BudgetError(f"bridge_sampling did not settle in {_MOST_ITERATIONS:,} iterations")
    weights = np.exp(top - top.max())
    variance = weights.var(ddof=1) / weights.mean() ** 2 / fit.size
    return _evidence(
        "bridge_sampling", estimate, variance + _relative_variance(np.exp(bottom - bottom.max()))
    )
