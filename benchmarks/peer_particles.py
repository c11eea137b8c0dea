"""The same work in `particles`, by Nicolas Chopin. It needs NumPy 1, so its own environment."""

import math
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


class Bearing(distributions.Normal):
    def logpdf(self, y):
        miss = y - self.loc
        miss -= 2 * np.pi * np.rint(miss / (2 * np.pi))
        return -0.5 * (miss / self.scale) ** 2 - np.log(np.sqrt(2 * np.pi) * self.scale)


class Bearings(state_space_models.StateSpaceModel):
    move = np.eye(4) + np.eye(4, k=2)
    cov = 1e-6 * np.kron([[1 / 3, 1 / 2], [1 / 2, 1]], np.eye(2))

    def PX0(self):
        means, scales = np.array([[-0.05, 0.7, 0.001, -0.055], [0.1, 0.1, 0.005, 0.01]])
        return distributions.MvNormal(means, scales)

    def PX(self, t, xp):
        return distributions.MvNormal(xp @ self.move.T, cov=self.cov)

    def PY(self, t, xp, x):
        return Bearing(np.arctan2(x[:, 1], x[:, 0]), 0.05)


class Influenza(particles.FeynmanKac):
    """A simulator has no transition distribution, so it is written as a Feynman-Kac model."""

    def __init__(self, ssm, data):
        self.data, self.T, self.rng = data, len(data), np.random.Generator(np.random.SFC64(0))

    def M0(self, N):
        return np.tile([762, 1, 0], (N, 1))

    def M(self, t, xp):
        susceptible, infected, in_bed = xp.T.copy()
        for _ in range(12):
            infections = self.rng.binomial(susceptible, -np.expm1(-3.65096 / (12 * 763) * infected))
            recoveries = self.rng.binomial(infected, -np.expm1(-2.09665 / 12))
            susceptible -= infections
            infected += infections - recoveries
            in_bed += recoveries - self.rng.binomial(in_bed, -np.expm1(-0.332468 / 12))
        return np.stack([susceptible, infected, in_bed], 1)

    def logG(self, t, xp, x):
        y, mean = self.data[t], 0.97243 * x[:, 2] + 1e-6
        return np.zeros(len(x)) if np.isnan(y) else y * np.log(mean) - mean - math.lgamma(y + 1)


MODELS = {
    "bearings": Bearings(),
    "influenza": None,
    "volatility": state_space_models.StochVol(mu=-1.02, rho=0.9702, sigma=0.178),
    "toy": Toy(),
    "autoregression": kalman.LinearGauss(rho=0.9, sigmaX=1.0, sigmaY=0.2),
}


def run_filter(model, y, n_particles, kind=state_space_models.Bootstrap, **options):
    feynman_kac = (Influenza if model == "influenza" else kind)(ssm=MODELS[model], data=y)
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
