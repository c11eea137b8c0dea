"""A jitted JAX filter: one `scan`, float64, resampling under `cond`.

The systematic resampler scatters and takes a running sum, which on a CPU is faster than
the `searchsorted` that BlackJAX uses.
"""

import itertools
import math
from functools import partial

import jax
import jax.numpy as jnp

jax.config.update("jax_enable_x64", True)

HALF_LOG_TWO_PI = 0.5 * math.log(2 * math.pi)
MU, RHO, SIGMA = -1.02, 0.9702, 0.178


def normal(key, *shape):
    return jax.random.normal(key, shape)


def volatility_move(x, key, t):
    first = t == 0
    scale = jnp.where(first, SIGMA / math.sqrt(1 - RHO**2), SIGMA)
    return MU + jnp.where(first, 0, RHO) * (x - MU) + scale * normal(key, *x.shape)


def toy_move(x, key, t):
    mean = x / 2 + 25 * x / (1 + x * x) + 8 * jnp.cos(1.2 * t)
    return jnp.where(t == 0, 0, mean) + math.sqrt(10) * normal(key, *x.shape)


def bearings_move(x, key, t):
    noise = normal(key, *x.shape)
    means, scales = jnp.array([[-0.05, 0.7, 0.001, -0.055], [0.1, 0.1, 0.005, 0.01]])[..., None]
    places = x[:2] + x[2:] + 0.001 / math.sqrt(3) * noise[:2]
    speeds = x[2:] + 0.001 * math.sqrt(0.75) * noise[:2] + 0.0005 * noise[2:]
    return jnp.where(t == 0, means + scales * noise, jnp.concatenate([places, speeds]))


def bearings_weigh(x, y):
    miss = y - jnp.arctan2(x[1], x[0])
    miss -= 2 * math.pi * jnp.rint(miss / (2 * math.pi))
    return -0.5 * (miss / 0.05) ** 2 - math.log(0.05) - HALF_LOG_TWO_PI


def leavers(key, n, hazard):
    """Binomials by inversion, which here is many times faster than `jax.random.binomial`."""
    odds = jnp.expm1(hazard)

    def further(carry):
        k, rest, mass, count = carry
        mass *= (n - k) * odds / (k + 1)
        return k + 1, jnp.where(k < n, rest - mass, 0), mass, count + (rest > 0)

    mass = jnp.exp(-hazard * n)
    start = 0.0, jax.random.uniform(key, n.shape) - mass, mass, jnp.zeros_like(n)
    return jax.lax.while_loop(lambda carry: (carry[1] > 0).any(), further, start)[3]


def influenza_move(x, key, t):
    def substep(x, keys):
        infections = leavers(keys[0], x[0], 3.65096 / (12 * 763) * x[1])
        recoveries = leavers(keys[1], x[1], 2.09665 / 12)
        removals = leavers(keys[2], x[2], 0.332468 / 12)
        return x + jnp.stack([-infections, infections - recoveries, recoveries - removals]), None

    return jax.lax.cond(
        t == 0,
        lambda: jnp.broadcast_to(jnp.array([[762.0], [1], [0]]), x.shape),
        lambda: jax.lax.scan(substep, x, jax.random.split(key, (12, 3)))[0],
    )


def influenza_weigh(x, y):
    mean = 0.97243 * x[2] + 1e-6
    return jnp.where(jnp.isnan(y), 0, y * jnp.log(mean) - mean - jax.lax.lgamma(y + 1))


# The shape of a state, its move (which at time 0 is its start), and its log-weight.
MODELS = {
    "volatility": (
        (),
        volatility_move,
        lambda x, y: -0.5 * (x + y * y * jnp.exp(-x)) - HALF_LOG_TWO_PI,
    ),
    "toy": ((), toy_move, lambda x, y: -0.5 * (y - x * x / 20) ** 2 - HALF_LOG_TWO_PI),
    "bearings": ((4,), bearings_move, bearings_weigh),
    "influenza": ((3,), influenza_move, influenza_weigh),
}


@partial(jax.jit, static_argnums=(0, 2))
def run(model, y, n, key):
    shape, move, weigh = MODELS[model]

    def resample(x, log_weights, weights, key):
        slots = (jnp.cumsum(weights) * n + jax.random.uniform(key)).astype(jnp.int32)
        offspring_before = jnp.zeros(n, jnp.int32).at[slots].add(1, mode="drop")
        return x[..., jnp.minimum(jnp.cumsum(offspring_before), n - 1)], jnp.full(n, -math.log(n))

    def keep(x, log_weights, weights, key):
        return x, log_weights

    def step(carry, row):
        (x, log_weights), (t, y_t, keys) = carry, row
        x = move(x, keys[0], t)
        log_weights = log_weights + weigh(x, y_t)
        top = log_weights.max()
        weights = jnp.exp(log_weights - top)
        total = weights.sum()
        weights, increment = weights / total, top + jnp.log(total)
        mean = x @ weights
        variance = (x - mean[..., None]) ** 2 @ weights
        degenerate = 1 / (weights @ weights) < 0.5 * n
        carry = jax.lax.cond(
            degenerate, resample, keep, x, log_weights - increment, weights, keys[1]
        )
        return carry, (increment, mean, variance)

    rows = (jnp.arange(len(y)), y, jax.random.split(key, (len(y), 2)))
    _, (increments, means, variances) = jax.lax.scan(
        step, (jnp.zeros((*shape, n)), jnp.full(n, -math.log(n))), rows
    )
    return increments.sum(), means, variances


def filtering(model, y, n_particles):
    y, seeds = jnp.asarray(y), itertools.count()

    def call():
        key = jax.random.key(next(seeds))
        return float(jax.block_until_ready(run(model, y, n_particles, key))[0])

    return call
