"""The Nile's local level, with its exact likelihood and posterior, by Kalman and quadrature."""

import math
from functools import cache

import numpy as np
from scipy import optimize, stats

import fermiac as fm
from fermiac.distributions import LogNormal, Normal

NILE = fm.datasets.nile()[1].astype(float)
PRIORS = {"q": LogNormal(7, 1), "r": LogNormal(9.5, 0.7)}
BOUNDS = {"q": (0, None), "r": (0, None)}
START = {"q": 1500.0, "r": 15_000.0}


class Level(fm.StateSpaceModel):
    """Written with no thought of tracing."""

    def __init__(self, q, r=15_099.0):
        if q <= 0 or r <= 0:
            raise ValueError("variances must be positive")
        self.step_size, self.r = math.sqrt(q), r

    def initial(self):
        return Normal(1000, 200)

    def transition(self, x, step):
        return Normal(x, self.step_size)

    def observation(self, x, step):
        return Normal(x, math.sqrt(self.r))


def kalman(q, r, y=NILE):
    """The log-likelihood, and the last state's mean and variance, for arrays of parameters."""
    mean, var, total = 1000.0, 200.0**2 - q, 0.0
    for value in y:
        var = var + q
        if not np.isnan(value):
            total = total + stats.norm.logpdf(value, mean, np.sqrt(var + r))
            mean, var = mean + var / (var + r) * (value - mean), var * r / (var + r)
    return total, mean, var


class Exact:
    """The posterior on a grid of the parameters' logarithms."""

    def __init__(self, y=NILE):
        axes = np.linspace(1, 13, 140), np.linspace(6, 13, 140)
        self.logs = np.stack(np.meshgrid(*axes, indexing="ij"), -1)
        self.q, self.r = np.moveaxis(np.exp(self.logs), -1, 0)
        total, self.last_mean, self.last_var = kalman(self.q, self.r, y)
        total = total + stats.norm.logpdf(self.logs, [7, 9.5], [1, 0.7]).sum(-1)
        cell = np.prod([axis[1] - axis[0] for axis in axes])
        self.log_normalizer = np.logaddexp.reduce(total.ravel()) + np.log(cell)
        self.weights = np.exp(total - self.log_normalizer) * cell

    def mean(self, values):
        return np.tensordot(self.weights, values, 2)

    @property
    def moments(self):
        return self.mean(moments_of({"q": self.q, "r": self.r}))


def moments_of(draws):
    logs = np.log(np.stack([draws["q"], draws["r"]], -1)) - [7, 9.5]
    return np.concatenate([logs, logs**2], -1)


@cache
def exact():
    return Exact()


@cache
def maximum():
    """The largest log-likelihood, its parameters, and their standard errors."""

    def loss(logs):
        return -kalman(*np.exp(logs))[0]

    best = optimize.minimize(loss, [7, 9.5], method="Nelder-Mead", tol=1e-6)
    steps = 0.01 * np.eye(2)
    hessian = [
        [
            sum(a * b * loss(best.x + a * u + b * v) for a in (1, -1) for b in (1, -1)) / 4e-4
            for u in steps
        ]
        for v in steps
    ]
    return -best.fun, np.exp(best.x), np.exp(best.x) * np.sqrt(np.diag(np.linalg.inv(hessian)))
