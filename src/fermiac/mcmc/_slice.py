"""Slice sampling."""

from typing import Any

from fermiac._archive import PathLike
from fermiac._arguments import Seed, as_count, as_flag
from fermiac.mcmc._result import ChainResult
from fermiac.mcmc._runner import Settings
from fermiac.mcmc._single import SingleSampler
from fermiac.mcmc._walkers import Slice


def slice_sample(
    log_density: Any,
    x0: Any,
    n_draws: int = 1000,
    *,
    n_chains: int = 4,
    burn_in: int | None = None,
    thin: int = 1,
    bounds: Any = None,
    width: Any = None,
    max_steps: int = 100,
    adapt: bool = True,
    executor: Any = None,
    checkpoint: PathLike | None = None,
    workers: int | None = None,
    progress: bool | None = None,
    rng: Seed = None,
) -> ChainResult:
    """Sample by slices along one axis at a time. It needs no gradient, and copes with hard edges.

    During the burn-in the axes turn to fit the correlations of up to 100 entries.

    Parameters
    ----------
    log_density, x0, n_draws, n_chains, burn_in, thin, bounds, workers, progress, rng
        As for `metropolis_hastings`.
    executor, checkpoint
        Likewise.
    width : float or array_like, optional
        The first width of a bracket for each entry, on the unconstrained scale; 3 by default.
    max_steps : int
        The most widths to which stepping out may grow a bracket. Any limit is exact.
    adapt : bool
        Whether to learn the widths and the axes.

    Returns
    -------
    ChainResult

    Examples
    --------
    >>> import fermiac as fm
    >>> from fermiac.distributions import Beta
    >>> fm.mcmc.slice_sample(Beta(2, 8).logpdf, 0.5, bounds=(0, 1), rng=0).mean.round(1)
    np.float64(0.2)
    """
    settings = Settings.check(n_chains, burn_in, thin, workers, progress, rng, executor, checkpoint)
    method = Slice(width, as_count("max_steps", max_steps, 1, 10**6), as_flag("adapt", adapt))
    sampler = SingleSampler("slice_sample", settings, method, log_density, x0, bounds)
    return ChainResult._of(sampler, n_draws)
