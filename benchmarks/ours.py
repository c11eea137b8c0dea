"""fermiac's side: the models as a user writes them, and the public calls with their defaults."""

import warnings
from dataclasses import dataclass
from functools import partial

import numpy as np
from regimes import SWITCHING

import fermiac as fm
from fermiac.distributions import Gamma, Normal, Uniform

warnings.simplefilter("ignore", fm.WeightCollapseWarning)
warnings.simplefilter("error", fm.SlowPathWarning)


@dataclass
class Volatility(fm.StateSpaceModel):
    mu: float = -1.02
    rho: float = 0.9702
    sigma: float = 0.178

    def initial(self):
        return Normal(self.mu, self.sigma / np.sqrt(1 - self.rho**2))

    def transition(self, x, step):
        return Normal(self.mu + self.rho * (x - self.mu), self.sigma)

    def observation(self, x, step):
        return Normal(0.0, np.exp(x / 2))

    def proposal(self, x, y, step):
        mean = self.mu + self.rho * (x - self.mu)
        return Normal(mean + 0.5 * self.sigma**2 * (y**2 * np.exp(-mean) - 1), self.sigma)


@dataclass
class Autoregression(fm.StateSpaceModel):
    rho: float = 0.9
    noise: float = 0.2

    def initial(self):
        return Normal(0.0, 1 / np.sqrt(1 - self.rho**2))

    def transition(self, x, step):
        return Normal(self.rho * x, 1.0)

    def observation(self, x, step):
        return Normal(x, self.noise)

    def proposal(self, x, y, step):
        var = 1 / (1 + 1 / self.noise**2)
        return Normal(var * (self.rho * x + y / self.noise**2), np.sqrt(var))

    def lookahead(self, x, y, step):
        return Normal(self.rho * x, np.sqrt(1 + self.noise**2)).logpdf(y)


class Toy(fm.StateSpaceModel):
    def initial(self):
        return Normal(0.0, np.sqrt(10))

    def transition(self, x, step):
        return Normal(x / 2 + 25 * x / (1 + x**2) + 8 * np.cos(1.2 * step.index), np.sqrt(10))

    def observation(self, x, step):
        return Normal(x**2 / 20, 1.0)


def switching(switches, moves, move_covs, designs, noise_covs):
    regimes = zip(moves, move_covs, designs, noise_covs, strict=True)
    model = fm.SwitchingLinear(switches, [fm.LinearGaussian(*each) for each in regimes])
    return lambda: model


MODELS = {"volatility": Volatility, "toy": Toy, "autoregression": Autoregression}
MODELS |= {"bearings": fm.models.BearingsOnly, "influenza": fm.models.SIR}
MODELS |= {name: switching(*matrices) for name, matrices in SWITCHING.items()}


def filtering(model, y, n_particles, workers=1, method="bootstrap"):
    rng = np.random.default_rng(0)

    def call():
        filtered = fm.particle_filter(
            MODELS[model](), y, n_particles, method=method, workers=workers, rng=rng
        )
        return filtered.log_likelihood

    return call


guided, auxiliary = (partial(filtering, method=method) for method in ("guided", "auxiliary"))


def smoothing(model, y, n_particles, n_moves=None):
    method = "mcmc" if n_moves else "exact"
    rng = np.random.default_rng(0)
    filtered = fm.particle_filter(MODELS[model](), y, n_particles, history=True, rng=rng)

    def call():
        smoothed = fm.smooth(
            filtered, n_particles, method=method, n_moves=n_moves, workers=1, rng=rng
        )
        return np.abs(smoothed.paths[:1000]).mean()

    return call


def resampling_weights(model, weights, n):
    rng = np.random.default_rng(0)
    return lambda: fm.sampling.resample(weights, n, workers=1, rng=rng)[n // 2]


PRIORS = {"mu": Normal(0, 2), "rho": Uniform(-1, 1), "sigma": Gamma(2, 0.5)}
START = {"mu": -1.02, "rho": 0.9702, "sigma": 0.178}


def pmmh(model, y, n_particles, n_steps, n_chains=1, executor=None):
    """The whole call, tracing included. With no burn-in, each step is one filter."""
    warnings.simplefilter("ignore", fm.ConvergenceWarning)
    rng, cov = np.random.default_rng(0), np.array([0.2, 0.4, 0.15]) ** 2
    options = {"x0": START, "n_chains": n_chains, "burn_in": 0, "cov": cov, "workers": 1}
    return lambda: fm.learning.pmmh(
        Volatility, y, PRIORS, n_steps, n_particles, executor=executor, rng=rng, **options
    ).mean["rho"]
