"""What modellers type, as functions of four numbers."""

import copy
import math

import numpy as np
from scipy import linalg, special

MATRIX = np.array([[1.0, 2, -1, 0.5], [0.3, 1, 4, 2], [2, 0.1, 1, 1]])
SPARSE = np.array([[1, 0, 0.1, 0], [0, 1, 0, 0.1], [0, 0, 0, 0], [0, 0, 0, 1]])
WIDE = np.cos(np.arange(1200.0)).reshape(300, 4)
KNOTS = np.linspace(-2, 2, 21) ** 3 / 4
GRID = np.arange(10_000.0).reshape(100, 100)
RATES = [0.5, 2.0, 7.0]


def as_function(source):
    return eval(
        f"lambda x: ({source})",
        {"copy": copy, "math": math, "linalg": linalg, "special": special} | globals(),
    )


def in_numpy(function, points):
    with np.errstate(all="ignore"):
        return np.array([function(point.copy()) for point in points], float)


def regime(x):
    return (x[0] > 0).astype(int) + (x[1] > 0.5)


def filled_in(x):
    out = np.zeros(3)
    out[0] = x[1]
    out[1:] += x[2:]
    out[-1] *= 2
    return out


def through_views(x):
    y = x.copy()
    head, alias = y[:2], y
    head += 1
    alias[3] = y[0] * x[0]
    y.reshape(2, 2).T[0] -= head
    x[2] = 9
    return np.concatenate([y, head, x])


def counted(x):
    counts = np.zeros_like(x, dtype=int)
    counts[regime(x)] += 2
    counts[-1] = x[0] * 3
    return counts


def masked(x):
    x[x < 0] = 0.25
    return x


def rotated(x):
    c, s = np.cos(x[0]), np.sin(x[0])
    return np.array([[c, -s], [s, c]]) @ x[2:]


def unpacked(x):
    a, b, *rest = x
    return [a * b, sum(rest), len(x) + x.ndim + x.size + x.shape[0]]


def accumulated(x):
    total = np.array([x[0], 1.0])
    total += x[1]
    return total


def by_type(x):
    return x[0] * (2 if isinstance(x[0], float) and np.isscalar(x[0]) else 3) + isinstance(
        x, np.ndarray
    )


def spd(x):
    return np.outer(x, x) + np.eye(4)


FAST = [
    "x[0] + 2 * x[1] - x[2] / x[3], 1 / x[0], 3 - x[1], -x[2], +x[3]",
    "x**2 + x**3 + x**4 + x**-1 + x**-2 + x**0 + x**1 + x**7",
    "abs(x) ** 0.5 + abs(x) ** 1.7 + 2**x + abs(x[0]) ** x + np.square(x) + np.power(10, x)",
    "np.stack([x % 0.7, x % -2, x // 0.3, np.fmod(x, 0.4), *divmod(x, x[0])])",
    "np.stack([x < 0, x <= x[0], x > x[1], x >= 0, x == x[2], x != x[2]])",
    "((x > 0) & (x < 1)) + 2 * ((x < -1) | ~(x < 1)) + 4 * ((x > 0) ^ (x[0] > 0))",
    "(x > 0) + (x > 1), (x > 0) * (x > 1), np.logical_and(x, x > 1), np.logical_not(x > 0)",
    "np.where(x > 0, np.sqrt(x), -1) + np.select([x < -1, x < 1], [x, 2], 5)",
    "np.clip(x, -1, x[0]) + x.clip(min=0) + np.clip(x[1], None, 0.5) + np.heaviside(x, 0.5)",
    "np.minimum(x, 0.2) + np.maximum(x[0], x) + np.fmax(np.log(x), -1) + np.sign(x) * np.fabs(x)",
    "np.floor(x), np.ceil(x), np.trunc(x), np.round(x), np.round(x, 2), (9 * x).astype(int)",
    "round(x[0]), round(x[1], 1), (9 * x[0]).astype(int) // regime(x), regime(x) ** 5, -regime(x)",
    "np.exp(x), np.log(x), np.log1p(x), np.expm1(x), np.logaddexp(x, x[0]), np.sqrt(x)",
    "np.log(np.exp(x)), np.log(3 * np.exp(x)), 1 / (3 * np.exp(x)), np.sqrt(np.exp(x))",
    "np.log(np.sqrt(x)), np.log2(x), np.log10(x), np.exp2(x), np.nan_to_num(np.log(x))",
    "np.sin(x), np.cos(x), np.tan(x), np.arctan(x), np.arcsin(x), np.arccos(x), np.deg2rad(x)",
    "np.arctan2(x, x[::-1]), np.hypot(x, x[0]), np.tanh(x), np.sinh(x), np.cosh(x)",
    "special.expit(x), special.gammaln(x), special.erf(x), special.erfc(x), special.ndtr(x)",
    "special.log_ndtr(x), special.logit(x), special.xlogy(x > 0, x), special.log_expit(x)",
    "np.isnan(np.log(x)), np.isfinite(np.log(x)), np.isinf(1 / np.floor(x)), np.signbit(x)",
    "x[::-1], x[[3, 0, 0, 1]], np.roll(x, 1), x[None, :][0], x[...], np.tile(x[:2], 2)",
    "x.reshape(2, 2).T.ravel() + np.flip(x) + np.repeat(x[1:3], 2) + x[np.array([True] * 4)]",
    "np.array([x[0], 1, x[1] * x[2]]) * 2 + np.array([1, 2, 3])",
    "np.array([x[:2], x[2:]]) - x[0]",
    "np.array([x[0], 1.0], dtype=float), np.asarray(x[:2], dtype=float), np.full(2, x[3])",
    "np.exp(np.array([x[0], 1.0])), np.array([x[0], x[1]]) > 0, np.maximum(np.array([x[0], 0]), 0)",
    "np.sin(np.array([x[0], x[1]])) + np.asarray(x)[:2] + np.linalg.norm(np.array([x[0], x[1]]))",
    "np.stack([x, 2 * x], axis=1), np.column_stack([x, [1, 2, 3, 4]])",
    "np.concatenate([x[:1], [x[2], 5], np.zeros(2), x[4:]]), np.hstack([x, 1]), np.append(x, x[0])",
    "np.diag(x) + np.tril(np.outer(x, x)) + np.vstack([x] * 4) + np.multiply.outer(x, x)",
    "np.block([[x.reshape(2, 2), np.eye(2)]]) + np.split(x, 2)[1][:, None]",
    "MATRIX @ x, x[:3] @ MATRIX[:, 1:], np.dot(MATRIX, x), MATRIX.dot(x), np.inner(MATRIX, x)",
    "SPARSE @ x, x @ SPARSE, SPARSE @ np.array([x[0], x[1], 1, x[3]]), (SPARSE @ spd(x))[0]",
    "x @ x, np.sum(np.tanh(WIDE @ x)), (WIDE @ x) @ WIDE[:, 0], np.vdot(x, x), np.trace(spd(x))",
    "np.einsum('ij,j->i', MATRIX, x), np.cross(x[:3], x[1:]), np.diff(x), np.cumsum(x)[1:]",
    "x.sum(), sum(x), np.prod(x), x.mean(), x.var(), np.std(x, ddof=1), x.max(), np.min(x)",
    "np.sum(x > 0), np.any(x > 1), (x > -1).all(), x.argmax(), np.argmin(x)",
    "np.polyval(RATES, x[0]), np.average(x, weights=[1, 2, 3, 4]), np.count_nonzero(x > 0)",
    "np.sum(MATRIX * x, axis=1), (MATRIX * x).max(0)[1:], np.logaddexp.reduce(MATRIX * x, 1)",
    "[np.linalg.norm(x, order) for order in (None, 1, 2, 3, np.inf, -np.inf, 0)]",
    "np.linalg.norm(MATRIX - x, axis=1) + np.linalg.norm(MATRIX * x)",
    "np.linalg.cholesky(spd(x)) + np.linalg.inv(spd(x)[::-1]) + np.linalg.det(spd(x)[::-1])",
    "np.linalg.solve(spd(x), x) + np.linalg.solve(spd(MATRIX[0]), x)",
    "np.interp(x, KNOTS, np.cos(KNOTS)), np.interp(x, [0, 1], [3, 5], left=-1, right=x[0])",
    "np.interp(x[0], [-1, 0, 1, 2], x), np.interp(x[0], [0.2, 0.5], [1, 3], period=1)",
    "np.searchsorted(KNOTS, x), np.searchsorted(KNOTS, np.round(x), 'right')",
    "np.searchsorted(KNOTS, np.round(x)), np.searchsorted([0, 1], np.round(x))",
    "np.digitize(x, [0, 1]), np.digitize(np.round(x), [0, 1], right=True)",
    "x[regime(x)], x[-regime(x)], RATES[regime(x)], (1, 5, x[3])[regime(x) - 1]",
    "MATRIX[regime(x)] * x + MATRIX[:, regime(x)].sum() + MATRIX[regime(x), regime(-x)]",
    "np.ones(3)[regime(x)], np.log(MATRIX + 2)[regime(x)][0], np.choose(regime(x), RATES)",
    "[np.sin, np.cos, lambda v: v * v][regime(x)](x) * RATES[regime(-x)]",
    "GRID[np.clip(x * 30, -99, 99).astype(int), 7] + GRID[..., (x[0] * 9).astype(int)][:4]",
    "GRID[(x[:2] * 9).astype(int)[:, None], (x * 5).astype(int)]",
    "copy.deepcopy(x) * math.sqrt(2) + np.ones_like(x) + np.full_like(x, x[0]) + x[0].item()",
    *(f"{name}(x)" for name in "filled_in through_views counted masked rotated unpacked".split()),
    "np.exp([x[0], 0]), np.maximum([x[0], x[1]], 0), np.concatenate([[x[0]], np.zeros(1)])",
    "np.max([x[0], 0]), np.take(MATRIX, regime(x)), np.linalg.norm([x[0], 1]), np.add.reduce(x)",
    "special.softmax(x) + special.logsumexp([x[0], 1]) + special.expit([x[0], 1, 2, 3])",
    "np.interp(0.5, [0, 1, 2, 3], x) + np.interp(0.5, KNOTS, KNOTS * x[0])",
    "np.clip(x, 0, 1, out=x) + x",
    "2 * MATRIX[0, np.where(x[0] > 0, 1, 1)], np.interp(np.where(x[0] > 0, 1, 1), KNOTS, KNOTS)",
    "[[1, 2], [3], [4, 5]][2 * (x[0] > 0)][1]",
    "accumulated(x) + by_type(x)",
    "np.bincount((x > 0) * 2, minlength=4), np.bincount([0, 3, 3, 1], x), np.cumsum(x[::-1] ** 2)",
    "np.bincount(regime(x) * (x > 0), x * x, 3) + np.diff(x) + np.diff(x, 2, prepend=0)",
    "np.sort(x), np.sort(x.reshape(2, 2), 0).ravel(), np.sort(np.outer(x, x[:3]), None)[3:7]",
    "np.sort(np.where(x > 0, np.nan, x))[0], np.nansum(np.where(x > 0, np.nan, x))",
    "np.sort(x[:1]), np.sort(x[:2] > 0)[1:]",
    "*np.linalg.slogdet(x.reshape(2, 2)), np.linalg.slogdet(np.outer(x, x) + np.eye(4)).logabsdet",
    "special.log_softmax(x) + special.logsumexp(x, b=[1, 0, 2, 3]) + special.logsumexp(1, b=x * x)",
    "special.logsumexp(MATRIX * x, 1, x * x), special.log_softmax(MATRIX * x, 0)[:, 0]",
    "linalg.solve_triangular(np.eye(4) + np.outer(x, abs(x)) ** 2, x * SPARSE[:, :2].T.sum(0))",
    "linalg.solve_triangular(linalg.cholesky(np.outer(x, x) + np.eye(4), True), MATRIX.T, 1, True)",
    "linalg.cho_solve(linalg.cho_factor(np.outer(x, x) + np.eye(4)), MATRIX[0] * x)",
    "linalg.cho_solve((MATRIX[:, :3], True), x[:3]), linalg.solve_triangular(MATRIX[:, 1:], x[1:])",
    "np.sqrt(np.arange(4) / (1 + x * x))",
    "np.where([0, 1, 1], (MATRIX * [[np.nan], [1], [1]]) @ x, 0)",
    "np.copysign(x, x[0]) + x.reshape(2, 2).cumsum(0).ravel()",
    "np.cumsum(WIDE @ x)[::50], np.bincount(np.arange(300) % 6, np.sin(WIDE @ x))",
    "np.sum((WIDE * x[0]) @ np.outer(x, x[:2]), 0), np.sum(x[np.arange(300) % 3] * WIDE.T[:2], 1)",
]
