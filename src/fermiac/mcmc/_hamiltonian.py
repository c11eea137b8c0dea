"""Hamiltonian Monte Carlo."""

from typing import Any

from fermiac._archive import PathLike
from fermiac._arguments import Seed, as_choice, as_count, as_flag, as_number, as_real
from fermiac.mcmc._result import ChainResult
from fermiac.mcmc._runner import Settings
from fermiac.mcmc._single import SingleSampler
from fermiac.mcmc._walkers import Hamiltonian


def _method(
    target_accept: Any, mass: Any, step_size: Any, inverse_mass: Any, adapt: Any
) -> Hamiltonian:
    dense = mass is not None and as_choice("mass", mass, ("diagonal", "dense")) == "dense"
    is_matrix = inverse_mass is not None and as_real("inverse_mass", inverse_mass).ndim == 2
    if mass == "diagonal" and is_matrix:
        raise ValueError("inverse_mass is a matrix, so mass cannot be 'diagonal'")
    target = as_number("target_accept", target_accept, 0.01, 0.9999)
    if not as_flag("adapt", adapt) and (target != 0.8 or (dense and not is_matrix)):
        raise ValueError("target_accept and mass describe the adaptation, but adapt is False")
    step = 0.0 if step_size is None else as_number("step_size", step_size, 1e-300, 1e100)
    return Hamiltonian(step, target, dense, inverse_mass, bool(adapt))


def nuts(
    log_density: Any,
    x0: Any,
    n_draws: int = 1000,
    *,
    n_chains: int = 4,
    burn_in: int | None = None,
    thin: int = 1,
    bounds: Any = None,
    gradient: Any = None,
    target_accept: float = 0.8,
    mass: str | None = None,
    step_size: float | None = None,
    inverse_mass: Any = None,
    adapt: bool = True,
    max_depth: int = 10,
    executor: Any = None,
    checkpoint: PathLike | None = None,
    workers: int | None = None,
    progress: bool | None = None,
    rng: Seed = None,
) -> ChainResult:
    """Sample by the No-U-Turn sampler: the first choice for a smooth density of real numbers.

    Parameters
    ----------
    log_density, x0, n_draws, n_chains, burn_in, thin, bounds, workers, progress, rng
        As for `metropolis_hastings`.
    executor, checkpoint
        Likewise.
    gradient : callable, optional
        From a state to the derivatives of `log_density`, shaped like the state or flat. Only a
        density that cannot be traced needs one.
    target_accept : float
        The acceptance rate at which the step size aims. Raise it against divergences.
    mass : {"diagonal", "dense"}, optional
        Whether to learn only each entry's scale, as by default, or their correlations too.
    step_size : float, optional
    inverse_mass : float or array_like, optional
        The first values of both. The inverse mass is a variance, variances or a covariance, over
        the state's entries in order, on the unconstrained scale.
    adapt : bool
        Whether to tune both during the burn-in.
    max_depth : int
        A trajectory has fewer than 2 ** `max_depth` steps.

    Returns
    -------
    ChainResult

    Examples
    --------
    >>> import numpy as np
    >>> import fermiac as fm
    >>> from fermiac.distributions import HalfNormal, Normal
    >>> y = np.linspace(2, 8, 200)
    >>> def log_posterior(p):
    ...     return HalfNormal(5).logpdf(p["sd"]) + Normal(p["mu"], p["sd"]).logpdf(y).sum()
    >>> chains = fm.mcmc.nuts(log_posterior, {"mu": 0, "sd": 1}, bounds={"sd": (0, None)}, rng=0)
    >>> chains.mean["mu"].round(1), chains.draws["sd"].shape
    (np.float64(5.0), (4, 1000))
    """
    settings = Settings.check(n_chains, burn_in, thin, workers, progress, rng, executor, checkpoint)
    method = _method(target_accept, mass, step_size, inverse_mass, adapt)
    method.max_depth = as_count("max_depth", max_depth, 1, 30)
    sampler = SingleSampler(
        "nuts", settings, method, log_density, x0, bounds, own_gradient=gradient
    )
    return ChainResult._of(sampler, n_draws)


def hmc(
    log_density: Any,
    x0: Any,
    n_draws: int = 1000,
    *,
    n_chains: int = 4,
    burn_in: int | None = None,
    thin: int = 1,
    bounds: Any = None,
    n_steps: int = 16,
    jitter: float = 0.4,
    gradient: Any = None,
    target_accept: float = 0.8,
    mass: str | None = None,
    step_size: float | None = None,
    inverse_mass: Any = None,
    adapt: bool = True,
    executor: Any = None,
    checkpoint: PathLike | None = None,
    workers: int | None = None,
    progress: bool | None = None,
    rng: Seed = None,
) -> ChainResult:
    """Sample by Hamiltonian Monte Carlo with a fixed number of leapfrog steps.

    Parameters
    ----------
    log_density, x0, n_draws, n_chains, burn_in, thin, bounds, workers, progress, rng
        As for `metropolis_hastings`.
    executor, checkpoint
        Likewise.
    n_steps : int
        The steps in a trajectory.
    jitter : float
        The share by which the step size varies between trajectories, so that none keeps coming
        back to its start.
    gradient, target_accept, mass, step_size, inverse_mass, adapt
        As for `nuts`.

    Returns
    -------
    ChainResult

    Examples
    --------
    >>> import fermiac as fm
    >>> fm.mcmc.hmc(lambda x: -((x - 3) ** 2).sum() / 2, [0, 0], rng=0).mean.round()
    array([3., 3.])
    """
    settings = Settings.check(n_chains, burn_in, thin, workers, progress, rng, executor, checkpoint)
    method = _method(target_accept, mass, step_size, inverse_mass, adapt)
    method.n_steps, method.jitter = as_count("n_steps", n_steps), as_number("jitter", jitter, 0, 1)
    sampler = SingleSampler("hmc", settings, method, log_density, x0, bounds, own_gradient=gradient)
    return ChainResult._of(sampler, n_draws)
