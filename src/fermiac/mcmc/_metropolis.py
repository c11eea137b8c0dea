"""Metropolis-Hastings."""

from collections.abc import Callable
from typing import Any

from fermiac._archive import PathLike
from fermiac._arguments import Seed, as_flag
from fermiac.mcmc._result import ChainResult
from fermiac.mcmc._runner import Settings
from fermiac.mcmc._single import SingleSampler
from fermiac.mcmc._walkers import Metropolis, as_method


def metropolis_hastings(
    log_density: Any,
    x0: Any,
    n_draws: int = 1000,
    *,
    n_chains: int = 4,
    burn_in: int | None = None,
    thin: int = 1,
    bounds: Any = None,
    proposal: Callable[[Any], Any] | None = None,
    symmetric: bool = False,
    cov: Any = None,
    adapt: bool = True,
    executor: Any = None,
    checkpoint: PathLike | None = None,
    workers: int | None = None,
    progress: bool | None = None,
    rng: Seed = None,
) -> ChainResult:
    """Sample by a random walk that tunes itself during the burn-in, or by your own proposal.

    Parameters
    ----------
    log_density : callable
        From one state to its log-density, up to a constant; -inf outside the support. It may be
        plain NumPy, any other Python, or a compiled callback.
    x0 : float, array_like, dict or Starts
        Where the chains start, which also gives the state's structure.
    n_draws : int
        The draws to keep from each chain.
    n_chains : int
    burn_in : int, optional
        Steps to discard first, during which alone a sampler adapts. By default 1,000, or for a
        random walk of d entries 2,000 + 60 d min(d, 100).
    thin : int
        The steps between draws.
    bounds : tuple or dict, optional
        ``(low, high)``, each a number, an array or None; for a vector, also a list of such pairs;
        for a dict, a dict of those. `log_density` is never called outside them.
    proposal : callable, optional
        From a state to a distribution of the next, on the user's scale. For a dict it returns a
        dict, and keys that are left out stay. The state may then have integers.
    symmetric : bool
        Whether every move of the proposal is as likely as its reverse. It then needs no density,
        and may return a value built from ``.sample()`` calls.
    cov : float or array_like, optional
        The variance, variances or covariance of the random walk's first steps, over the state's
        entries in order, on the unconstrained scale.
    adapt : bool
        Whether the random walk tunes itself.
    executor : concurrent.futures.Executor, optional
        Runs the chains, each on one thread. The result does not depend on it.
    checkpoint : path, optional
        A file that is rewritten every second or so. If it exists, the same call goes on from it,
        to the bits of an unbroken run; only `n_draws` may differ.
    workers : int, optional
        Threads, over the chains. The result does not depend on them.
    progress : bool, optional
        By default a bar appears after two seconds, on a terminal or in a notebook.
    rng : optional
        Anything that ``numpy.random.default_rng`` accepts.

    Returns
    -------
    ChainResult

    Raises
    ------
    ValueError
        If the density is zero at the start, NaN where it matters, flat, or a single point.
    KeyboardInterrupt
        Its ``partial`` is the result so far, or None during the burn-in.

    Warns
    -----
    ConvergenceWarning
        Once, if the draws should not be trusted.
    SlowPathWarning
        If a function cannot be traced.

    Examples
    --------
    >>> import numpy as np
    >>> import fermiac as fm
    >>> def log_gamma(x):
    ...     return 2 * np.log(x) - x
    >>> chains = fm.mcmc.metropolis_hastings(log_gamma, 1.0, 100_000, bounds=(0, None), rng=0)
    >>> chains.draws.shape, chains.mean.round(1)
    ((4, 100000), np.float64(3.0))
    """
    settings = Settings.check(n_chains, burn_in, thin, workers, progress, rng, executor, checkpoint)
    method = as_method("metropolis", proposal, symmetric)
    if cov is not None or not as_flag("adapt", adapt):
        if proposal is not None:
            raise ValueError("cov and adapt belong to the random walk, not to a proposal")
        method = Metropolis(cov, as_flag("adapt", adapt))
    sampler = SingleSampler("metropolis_hastings", settings, method, log_density, x0, bounds)
    return ChainResult._of(sampler, n_draws)
