"""The same work in `particles`, by Nicolas Chopin. It needs NumPy 1, so its own environment."""

from functools import partial

import numpy as np
import particles
from particles import distributions, kalman, mcmc, resampling, state_space_models
from particles.collectors import Moments


class Toy(state_space_models.StateSpaceModel):
    def PX0(self):
        return distributions.Normal(scale=np.sqrt(10))

    def PX(self, t, xp):
        mean = xp / 2 + 25 * xp / (1 + xp**2) + 8 * np.cos(1.2 * t)
        return distributions.Normal(loc=mean, scale=np.sqrt(10))

    def PY(self, t, xp, x):
        return distributions.Normal(loc=x**2 / 20)


MODELS = {
    "volatility": state_space_models.StochVol(mu=-1.02, rho=0.9702, sigma=0.178),
    "toy": Toy(),
    "autoregression": kalman.LinearGauss(rho=0.9, sigmaX=1.0, sigmaY=0.2),
}


def run_filter(model, y, n_particles, kind=state_space_models.Bootstrap, **options):
    feynman_kac = kind(ssm=MODELS[model], data=y)
    smc = particles.SMC(
        fk=feynman_kac, N=n_particles, resampling="systematic", ESSrmin=0.5, **options
    )
    smc.run()
    return smc


def filtering(model, y, n_particles, **options):
    return lambda: run_filter(model, y, n_particles, collect=[Moments()], **options).logLt


guided = partial(filtering, kind=state_space_models.GuidedPF)
auxiliary = partial(filtering, kind=state_space_models.AuxiliaryPF)


def smoothing(model, y, n_particles, n_moves=None):
    history = run_filter(model, y, n_particles, store_history=True).hist
    if n_moves:
        draw = history.backward_sampling_mcmc
        return lambda: np.abs([states[:1000] for states in draw(n_particles, n_moves)]).mean()
    return lambda: np.abs(history.backward_sampling_ON2(n_particles)).mean()


def resampling_weights(model, weights, n):
    return lambda: resampling.systematic(weights, n)[n // 2]


def pmmh(model, y, n_particles, n_steps):
    laws = {
        "mu": distributions.Normal(scale=2),
        "rho": distributions.Uniform(-1, 1),
        "sigma": distributions.Gamma(2, 2),
    }
    prior = distributions.StructDist(laws)
    start = np.array([(-1.02, 0.9702, 0.178)], prior.dtype)

    def run():
        # Its steps are short enough to stay in the support, so that each runs a filter.
        chain = mcmc.PMMH(
            niter=n_steps, ssm_cls=state_space_models.StochVol, prior=prior, data=y, Nx=n_particles,
            theta0=start, adaptive=False, rw_cov=np.diag([0.2, 0.005, 0.02]) ** 2,
        )  # fmt: skip
        chain.run()
        return chain.chain.theta["rho"].mean()

    return run
