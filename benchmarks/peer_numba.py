"""Hand-written Numba filters: the loops that an expert would write for these models.

They draw from NumPy's ziggurat on SFC64, its fastest generator, keep the passes short so that
LLVM can vectorise them, allocate nothing in the loop and resample without branching. A state has
a row for each coordinate, and the number of rows is a compile-time constant.
"""

import math

import numpy as np
from numba import njit

HALF_LOG_TWO_PI = 0.5 * math.log(2 * math.pi)

inlined = njit(fastmath=True, error_model="numpy", inline="always")


@inlined
def exponentiate(log_weights, weights):
    """Fill the weights; return the log of their sum, that sum, and the ESS."""
    top = log_weights[0]
    for i in range(len(weights)):
        top = max(top, log_weights[i])
    for i in range(len(weights)):
        weights[i] = math.exp(log_weights[i] - top)
    total = squares = 0.0
    for i in range(len(weights)):
        total += weights[i]
        squares += weights[i] * weights[i]
    return top + math.log(total), total, total * total / squares


@inlined
def moments(x, weights, total):
    first = second = 0.0
    for i in range(len(x)):
        first += weights[i] * x[i]
        second += weights[i] * x[i] * x[i]
    return first / total, second / total - (first / total) ** 2


@inlined
def resample(x, out, rows, weights, total, slots, uniform):
    n = len(weights)
    slots[:] = 0
    position, factor = uniform, n / total
    for i in range(n):
        slots[np.uint64(position)] = i
        position += weights[i] * factor
    parent = np.uint32(0)
    for i in range(n):
        parent = max(parent, slots[i])
        for row in range(rows):
            out[row, i] = x[row, parent]


def make_filter(rows, n_normals, start, move, weigh, with_moments=True):
    """`weigh` adds to the log-weights, and returns the term that all particles share."""

    @njit(fastmath=True, error_model="numpy")
    def run(y, n, parameters, rng):
        x, spare, noise = np.empty((rows, n)), np.empty((rows, n)), np.empty((n_normals, n))
        weights, log_weights, slots = np.empty(n), np.zeros(n), np.empty(n + 2, np.uint32)
        means, variances = np.empty((len(y), rows)), np.empty((len(y), rows))
        log_likelihood, previous = 0.0, math.log(n)
        for t in range(len(y)):
            for row in range(n_normals):
                for i in range(n):
                    noise[row, i] = rng.standard_normal()
            if t == 0:
                start(x, noise, parameters)
            else:
                move(x, noise, t, parameters, rng)
            shared = weigh(x, y[t], log_weights, parameters)
            log_total, total, ess = exponentiate(log_weights, weights)
            for row in range(rows if with_moments else 0):
                means[t, row], variances[t, row] = moments(x[row], weights, total)
            log_likelihood += log_total - previous + shared
            previous = log_total
            if ess < 0.5 * n:
                resample(x, spare, rows, weights, total, slots, rng.random())
                x, spare = spare, x
                log_weights[:] = 0.0
                previous = math.log(n)
        return log_likelihood, means, variances

    return run


@inlined
def volatility_start(x, noise, parameters):
    mu, rho, sigma = parameters
    for i in range(x.shape[1]):
        x[0, i] = mu + sigma / math.sqrt(1 - rho * rho) * noise[0, i]


@inlined
def volatility_move(x, noise, t, parameters, rng):
    mu, rho, sigma = parameters
    for i in range(x.shape[1]):
        x[0, i] = mu + rho * (x[0, i] - mu) + sigma * noise[0, i]


@inlined
def volatility_weigh(x, y, log_weights, parameters):
    for i in range(x.shape[1]):
        log_weights[i] -= 0.5 * (x[0, i] + y * y * math.exp(-x[0, i]))
    return -HALF_LOG_TWO_PI


@inlined
def toy_start(x, noise, parameters):
    for i in range(x.shape[1]):
        x[0, i] = parameters[0] * noise[0, i]


@inlined
def toy_move(x, noise, t, parameters, rng):
    forcing = 8 * math.cos(1.2 * t)
    for i in range(x.shape[1]):
        old = x[0, i]
        x[0, i] = 0.5 * old + 25 * old / (1 + old * old) + forcing + parameters[0] * noise[0, i]


@inlined
def toy_weigh(x, y, log_weights, parameters):
    for i in range(x.shape[1]):
        log_weights[i] -= 0.5 * (y - x[0, i] * x[0, i] / 20) ** 2
    return -HALF_LOG_TWO_PI


@inlined
def bearings_start(x, noise, parameters):
    means, scales = (-0.05, 0.7, 0.001, -0.055), (0.1, 0.1, 0.005, 0.01)
    for row in range(4):
        for i in range(x.shape[1]):
            x[row, i] = means[row] + scales[row] * noise[row, i]


@inlined
def bearings_move(x, noise, t, parameters, rng):
    """The noise is the Cholesky factor of [[1/3, 1/2], [1/2, 1]] on each axis."""
    own, shared = parameters[0] / math.sqrt(3), parameters[0] * math.sqrt(0.75)
    for axis in range(2):
        for i in range(x.shape[1]):
            x[axis, i] += x[axis + 2, i] + own * noise[axis, i]
        for i in range(x.shape[1]):
            x[axis + 2, i] += shared * noise[axis, i] + 0.5 * parameters[0] * noise[axis + 2, i]


@inlined
def bearings_weigh(x, y, log_weights, parameters):
    for i in range(x.shape[1]):
        miss = y - math.atan2(x[1, i], x[0, i])
        miss -= 2 * math.pi * np.rint(miss / (2 * math.pi))
        log_weights[i] -= 0.5 * (miss / parameters[1]) ** 2
    return -HALF_LOG_TWO_PI - math.log(parameters[1])


RECIPROCALS = 1 / np.arange(1.0, 1000)


@inlined
def leavers(n, hazard, odds, rng):
    """Binomial(n, 1 - exp(-hazard)) by inversion, which here is faster than `rng.binomial`."""
    if n == 0:
        return 0.0
    mass, rest, k = math.exp(-hazard * n), rng.random(), 0
    while rest > mass and k < n:
        rest -= mass
        mass *= (n - k) * odds * RECIPROCALS[k]
        k += 1
    return float(k)


@inlined
def influenza_start(x, noise, parameters):
    x[0], x[1], x[2] = 762.0, 1.0, 0.0


@inlined
def influenza_move(x, noise, t, parameters, rng):
    contact, recovery, removal = parameters[0] / (12 * 763), parameters[1] / 12, parameters[2] / 12
    recovery_odds, removal_odds = math.expm1(recovery), math.expm1(removal)
    for i in range(x.shape[1]):
        susceptible, infected, in_bed = x[0, i], x[1, i], x[2, i]
        for _ in range(12):
            hazard, infections = contact * infected, 0.0
            if infected > 0:
                infections = leavers(susceptible, hazard, math.expm1(hazard), rng)
            recoveries = leavers(infected, recovery, recovery_odds, rng)
            susceptible -= infections
            infected += infections - recoveries
            in_bed += recoveries - leavers(in_bed, removal, removal_odds, rng)
        x[0, i], x[1, i], x[2, i] = susceptible, infected, in_bed


@inlined
def influenza_weigh(x, y, log_weights, parameters):
    if y < 0:
        return 0.0
    for i in range(x.shape[1]):
        mean = parameters[3] * x[2, i] + 1e-6
        log_weights[i] += y * math.log(mean) - mean
    return -math.lgamma(y + 1)


VOLATILITY = 1, 1, volatility_start, volatility_move, volatility_weigh
FILTERS = {
    "volatility": (make_filter(*VOLATILITY), (-1.02, 0.9702, 0.178)),
    "toy": (make_filter(1, 1, toy_start, toy_move, toy_weigh), (math.sqrt(10),)),
    "bearings": (make_filter(4, 4, bearings_start, bearings_move, bearings_weigh), (0.001, 0.05)),
    "influenza": (
        make_filter(3, 0, influenza_start, influenza_move, influenza_weigh),
        (3.65096, 2.09665, 0.332468, 0.97243),
    ),
}


def filtering(model, y, n_particles):
    run, parameters = FILTERS[model]
    rng = np.random.Generator(np.random.SFC64(0))
    y = np.nan_to_num(y, nan=-1.0)  # `fastmath` cannot see a NaN.
    return lambda: run(y, n_particles, parameters, rng)[0]


volatility_likelihood = make_filter(*VOLATILITY, with_moments=False)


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
