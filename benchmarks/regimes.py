"""Two switching models with three regimes, four states and two observed entries.

Each is (switches, transition matrices and covariances, observation matrices and covariances).
"""

import numpy as np

SWITCHES = np.array([[0.9, 0.05, 0.05], [0.15, 0.8, 0.05], [0.15, 0.05, 0.8]])


def manoeuvre():
    """A target at (x, y, vx, vy) that goes straight, or turns left or right."""
    moves = []
    for rate in (0.0, 0.2, -0.2):
        sine, cosine = np.sin(rate), np.cos(rate)
        along, across = (sine / rate, (1 - cosine) / rate) if rate else (1, 0)
        moves.append(
            [
                [1, 0, along, -across],
                [0, 1, across, along],
                [0, 0, cosine, -sine],
                [0, 0, sine, cosine],
            ]
        )
    cov = 0.01 * np.kron([[1 / 3, 1 / 2], [1 / 2, 1]], np.eye(2))
    return SWITCHES, *map(np.array, (moves, [cov] * 3, [np.eye(2, 4)] * 3, [np.eye(2)] * 3))


def dense():
    """Every entry of every matrix differs between the regimes."""
    rng = np.random.default_rng(0)
    roots = rng.normal(size=(3, 4, 4)) / 4, rng.normal(size=(3, 2, 2))
    move_covs, noise_covs = (
        root @ root.swapaxes(1, 2) + 0.3 * np.eye(len(root.T)) for root in roots
    )
    return (
        SWITCHES,
        rng.normal(size=(3, 4, 4)) / 3,
        move_covs,
        rng.normal(size=(3, 2, 4)),
        noise_covs,
    )


SWITCHING = {"manoeuvre": manoeuvre(), "dense": dense()}
