"""Hand-written Numba filters: the loops that an expert would write for these two models.

They draw from NumPy's ziggurat on SFC64, its fastest generator, keep the passes short so that
LLVM can vectorise them, allocate nothing in the loop and resample without branching.
"""

import math

import numpy as np
from numba import njit

HALF_LOG_TWO_PI = 0.5 * math.log(2 * math.pi)


@njit(fastmath=True, inline="always")
def summarise(x, log_weights, weights):
    """Fill the weights; return the log of their sum, that sum, the ESS, mean and variance."""
    top = log_weights[0]
    for i in range(len(x)):
        top = max(top, log_weights[i])
    for i in range(len(x)):
        weights[i] = math.exp(log_weights[i] - top)
    total = squares = first = second = 0.0
    for i in range(len(x)):
        total += weights[i]
        squares += weights[i] * weights[i]
        first += weights[i] * x[i]
        second += weights[i] * x[i] * x[i]
    mean = first / total
    return top + math.log(total), total, total * total / squares, mean, second / total - mean**2


@njit(fastmath=True, inline="always")
def resample(x, out, weights, total, slots, uniform):
    n = len(x)
    slots[:] = 0
    position, factor = uniform, n / total
    for i in range(n):
        slots[np.uint64(position)] = i
        position += weights[i] * factor
    parent = np.uint32(0)
    for i in range(n):
        parent = max(parent, slots[i])
        out[i] = x[parent]


def make_filter(start, move, weigh, with_moments=True):
    @njit(fastmath=True, error_model="numpy")
    def run(y, n, parameters, rng):
        x, spare, weights, noise = np.empty(n), np.empty(n), np.empty(n), np.empty(n)
        log_weights, slots = np.zeros(n), np.empty(n + 2, np.uint32)
        means, variances = np.empty(len(y)), np.empty(len(y))
        log_likelihood, previous = 0.0, math.log(n)
        for t in range(len(y)):
            for i in range(n):
                noise[i] = rng.standard_normal()
            if t == 0:
                start(x, noise, parameters)
            else:
                move(x, noise, t, parameters)
            weigh(x, y[t], log_weights)
            log_total, total, ess, mean, variance = summarise(x, log_weights, weights)
            if with_moments:
                means[t], variances[t] = mean, variance
            log_likelihood += log_total - previous - HALF_LOG_TWO_PI
            previous = log_total
            if ess < 0.5 * n:
                resample(x, spare, weights, total, slots, rng.random())
                x, spare = spare, x
                log_weights[:] = 0.0
                previous = math.log(n)
        return log_likelihood, means, variances

    return run


@njit(fastmath=True, inline="always")
def volatility_start(x, noise, parameters):
    mu, rho, sigma = parameters
    for i in range(len(x)):
        x[i] = mu + sigma / math.sqrt(1 - rho * rho) * noise[i]


@njit(fastmath=True, inline="always")
def volatility_move(x, noise, t, parameters):
    mu, rho, sigma = parameters
    for i in range(len(x)):
        x[i] = mu + rho * (x[i] - mu) + sigma * noise[i]


@njit(fastmath=True, inline="always")
def volatility_weigh(x, y, log_weights):
    for i in range(len(x)):
        log_weights[i] -= 0.5 * (x[i] + y * y * math.exp(-x[i]))


@njit(fastmath=True, inline="always")
def toy_start(x, noise, parameters):
    for i in range(len(x)):
        x[i] = parameters[0] * noise[i]


@njit(fastmath=True, inline="always")
def toy_move(x, noise, t, parameters):
    forcing = 8 * math.cos(1.2 * t)
    for i in range(len(x)):
        x[i] = 0.5 * x[i] + 25 * x[i] / (1 + x[i] * x[i]) + forcing + parameters[0] * noise[i]


@njit(fastmath=True, inline="always")
def toy_weigh(x, y, log_weights):
    for i in range(len(x)):
        log_weights[i] -= 0.5 * (y - x[i] * x[i] / 20) ** 2


FILTERS = {
    "volatility": (
        make_filter(volatility_start, volatility_move, volatility_weigh),
        (-1.02, 0.9702, 0.178),
    ),
    "toy": (make_filter(toy_start, toy_move, toy_weigh), (math.sqrt(10),)),
}


def filtering(model, y, n_particles):
    run, parameters = FILTERS[model]
    rng = np.random.Generator(np.random.SFC64(0))
    return lambda: run(y, n_particles, parameters, rng)[0]


volatility_likelihood = make_filter(volatility_start, volatility_move, volatility_weigh, False)


@njit(fastmath=True, error_model="numpy")
def volatility_chain(y, n, n_steps, rng):
    """A walk on (mu, atanh rho, log sigma), with the priors of ours.py and steps tuned by hand."""
    steps, draws = np.array([0.2, 0.2, 0.15]), np.empty((n_steps, 3))
    point, trial, level = np.array([-1.02, 2.09, -1.73]), np.empty(3), -1e300
    for step in range(n_steps):
        for k in range(3):
            trial[k] = point[k] + steps[k] * rng.standard_normal()
        mu, rho, sigma = trial[0], math.tanh(trial[1]), math.exp(trial[2])
        new = -mu * mu / 8 + math.log(1 - rho * rho) + 2 * trial[2] - sigma / 0.5
        new += volatility_likelihood(y, n, (mu, rho, sigma), rng)[0]
        if math.log(rng.random()) < new - level:
            point[:], level = trial, new
        draws[step] = point
    return draws


def pmmh(model, y, n_particles, n_steps):
    rng = np.random.Generator(np.random.SFC64(0))
    return lambda: np.tanh(volatility_chain(y, n_particles, n_steps, rng)[:, 1]).mean()
