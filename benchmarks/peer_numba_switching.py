"""A hand-written Numba loop for a switching filter with four states and two observed entries.

The sizes are compile-time constants, so LLVM unrolls and vectorises each particle's algebra. It
uses the short form of the Kalman update, a closed-form inverse and the covariance's symmetry, and
skips the observation matrix where that only selects the first two states.
"""

import math

import numpy as np
from numba import njit
from peer_numba import HALF_LOG_TWO_PI, resample
from regimes import SWITCHING

N = 4


def make_filter(selects):
    @njit(fastmath=True, error_model="numpy")
    def run(y, count, start, thresholds, moves, move_covs, designs, noise_covs, rng):
        # A particle is its covariance, with the mean as one more row.
        old, new = np.zeros((count, N + 1, N)), np.zeros((count, N + 1, N))
        regimes, earlier = np.zeros(count, np.int64), np.zeros(count, np.int64)
        identity, parents = np.arange(count), np.arange(count)
        log_weights, weights, slots = (
            np.zeros(count),
            np.empty(count),
            np.empty(count + 2, np.uint32),
        )
        half, cross, gain = np.empty((N + 1, N)), np.empty((2, N)), np.empty((2, N))
        means, variances = np.zeros((len(y), N)), np.zeros((len(y), N))
        probabilities, transposed = np.zeros((len(y), len(moves))), moves.transpose(0, 2, 1).copy()
        log_likelihood, previous, source = 0.0, math.log(count), identity
        for t in range(len(y)):
            for i in range(count):
                parent, point = source[i], rng.random()
                k = 0
                for j in range(len(moves) - 1):
                    k += point >= (thresholds[earlier[parent], j] if t else start[j])
                regimes[i] = k
                if t:
                    for a in range(N + 1):
                        for b in range(N):
                            total = 0.0
                            for c in range(N):
                                total += old[parent, a, c] * transposed[k, c, b]
                            half[a, b] = total
                    for a in range(N):
                        new[i, N, a] = half[N, a]
                        for b in range(a + 1):
                            total = move_covs[k, a, b]
                            for c in range(N):
                                total += moves[k, a, c] * half[c, b]
                            new[i, a, b] = new[i, b, a] = total
                else:
                    for a in range(N):
                        new[i, a, a] = 1.0
                first, second = y[t, 0], y[t, 1]
                s00, s01, s11 = noise_covs[k, 0, 0], noise_covs[k, 0, 1], noise_covs[k, 1, 1]
                if selects:
                    for b in range(N):
                        cross[0, b], cross[1, b] = new[i, 0, b], new[i, 1, b]
                    s00, s01, s11 = s00 + cross[0, 0], s01 + cross[0, 1], s11 + cross[1, 1]
                    first, second = first - new[i, N, 0], second - new[i, N, 1]
                else:
                    for b in range(N):
                        upper = lower = 0.0
                        for c in range(N):
                            upper += designs[k, 0, c] * new[i, c, b]
                            lower += designs[k, 1, c] * new[i, c, b]
                        cross[0, b], cross[1, b] = upper, lower
                        s00 += upper * designs[k, 0, b]
                        s01 += upper * designs[k, 1, b]
                        s11 += lower * designs[k, 1, b]
                        first -= designs[k, 0, b] * new[i, N, b]
                        second -= designs[k, 1, b] * new[i, N, b]
                determinant = s00 * s11 - s01 * s01
                inverse = 1 / determinant
                for b in range(N):
                    gain[0, b] = (s11 * cross[0, b] - s01 * cross[1, b]) * inverse
                    gain[1, b] = (s00 * cross[1, b] - s01 * cross[0, b]) * inverse
                for a in range(N):
                    new[i, N, a] += gain[0, a] * first + gain[1, a] * second
                    for b in range(a + 1):
                        total = new[i, a, b] - gain[0, a] * cross[0, b] - gain[1, a] * cross[1, b]
                        new[i, a, b] = new[i, b, a] = total
                squares = s11 * first * first - 2 * s01 * first * second + s00 * second * second
                log_weights[i] -= 0.5 * (squares * inverse + math.log(determinant))
            top, total, squares = log_weights.max(), 0.0, 0.0
            for i in range(count):
                weight = weights[i] = math.exp(log_weights[i] - top)
                total, squares = total + weight, squares + weight * weight
                probabilities[t, regimes[i]] += weight
                for a in range(N):
                    means[t, a] += weight * new[i, N, a]
                    variances[t, a] += weight * (new[i, N, a] ** 2 + new[i, a, a])
            means[t] /= total
            probabilities[t] /= total
            variances[t] = variances[t] / total - means[t] ** 2
            log_likelihood += top + math.log(total) - previous - 2 * HALF_LOG_TWO_PI
            previous, source = top + math.log(total), identity
            if total * total < 0.5 * count * squares:
                resample(identity[None], parents[None], 1, weights, total, slots, rng.random())
                log_weights[:], previous, source = 0.0, math.log(count), parents
            old, new, regimes, earlier = new, old, earlier, regimes
        return log_likelihood, means, variances, probabilities

    return run


def filtering(model, y, n_particles):
    switches, *matrices = SWITCHING[model]
    start = np.linalg.matrix_power(switches, 1000)[0].cumsum()
    run = make_filter(bool((matrices[2] == np.eye(2, N)).all()))
    rng = np.random.Generator(np.random.SFC64(0))
    return lambda: run(y, n_particles, start, switches.cumsum(1), *matrices, rng)[0]
