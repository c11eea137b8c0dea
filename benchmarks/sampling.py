"""Measure the samplers beside SciPy, vose and NumPy, and print the table of docs/performance.md.

    pip install ".[benchmark]"
    python benchmarks/sampling.py

The contenders take turns on one core, and each figure is a median. Where fermiac's time is to
include tracing, a constant in the function changes with each call, so that no tape is reused.
"""

import argparse
import itertools
import math

import numpy as np
import vose
from report import describe_machine, header, pin_to_one_core, race, row, versions_of
from scipy.stats import sampling as unuran

from fermiac import sampling
from fermiac.distributions import Cauchy, Gamma, Normal

SIZE = 10**6
SHAPE = 2.5
# The Cauchy that gives the tightest envelope of that gamma, and touches it at the mode.
MODE, WIDTH = SHAPE - 1, math.sqrt(2 * SHAPE - 1)
LOG_BOUND = MODE * math.log(MODE) - MODE + math.log(math.pi * WIDTH)
# NumPy is faster on pieces that fit the cache than on whole arrays, so both are timed.
PIECE = 2**14

rng = np.random.default_rng(0)
fresh = (1e-300 * k for k in itertools.count(1))


def compare(work, own, peers, target):
    ours, *theirs = race([own, *peers.values()])
    unit, scale = ("ms", 1e3) if ours > 5e-4 else ("µs", 1e6)
    shown = (f"{scale * t:,.1f} {unit} ({name})" for name, t in zip(peers, theirs, strict=True))
    row(work, f"{scale * ours:,.1f} {unit}", ", ".join(shown), f"{min(theirs) / ours:.1f}x", target)


def alias_of(count, target):
    weights = rng.random(count)
    weights /= weights.sum()
    table, walker = sampling.AliasTable(weights), vose.Sampler(weights, seed=0)
    urn = unuran.DiscreteAliasUrn(weights, random_state=rng)
    compare(
        f"Alias draws, {count:,} categories",
        lambda: table.sample(SIZE, workers=1, rng=rng),
        {"SciPy": lambda: urn.rvs(SIZE), "vose": lambda: walker.sample(k=SIZE)},
        target,
    )
    compare(
        "Its set-up",
        lambda: sampling.AliasTable(weights),
        {
            "SciPy": lambda: unuran.DiscreteAliasUrn(weights, random_state=rng),
            "vose": lambda: vose.Sampler(weights, seed=0),
        },
        "1x",
    )


def alias():
    alias_of(10**3, "5x")
    alias_of(10**6, "3x")


def one_draw_of(count):
    weights = rng.random(count)
    weights /= weights.sum()
    table = sampling.AliasTable(weights)
    compare(
        f"One draw from Python, {count:,} categories",
        lambda: table.sample(rng=rng),
        {"`choice`": lambda: rng.choice(count, p=weights)},
        "10x",
    )


def one_draw():
    one_draw_of(10)
    one_draw_of(1000)


def variates():
    compare(
        "Normal draws",
        lambda: Normal().sample(SIZE, rng=rng),
        {"NumPy": lambda: rng.standard_normal(SIZE)},
        "4x",
    )
    compare(
        "Gamma(2.5) draws",
        lambda: Gamma(SHAPE).sample(SIZE, rng=rng),
        {"NumPy": lambda: rng.standard_gamma(SHAPE, SIZE)},
        "2.5x",
    )


def inverse_cdf():
    class Density:
        def pdf(self, x):
            return x**MODE * math.exp(-x)

    def ours():
        offset = next(fresh)
        return sampling.InverseCDF(lambda x: MODE * np.log(x) - (x + offset), (0, np.inf))

    def theirs():
        return unuran.NumericalInversePolynomial(
            Density(), center=MODE, domain=(0, np.inf), u_resolution=1e-10, random_state=rng
        )

    table, peer = ours(), theirs()
    np.testing.assert_allclose(table.ppf([0.01, 0.9]), peer.ppf([0.01, 0.9]), 1e-7)
    compare(
        "Inverse CDF draws, gamma(2.5)",
        lambda: table.sample(SIZE, workers=1, rng=rng),
        {"SciPy": lambda: peer.rvs(SIZE)},
        "4x",
    )
    compare("Its set-up", ours, {"SciPy": theirs}, "1x")


def problem(new):
    """The gamma's log-density and its proposal; if `new`, neither has been traced yet."""
    zero, scale = (next(fresh), WIDTH * (1 + 1e-12 * rng.random())) if new else (0.0, WIDTH)
    return lambda x: np.where(x > zero, MODE * np.log(x) - x, -np.inf), Cauchy(MODE, scale)


def compare_warm_and_new(work, own, peer):
    peers = {"NumPy in pieces": lambda: peer(PIECE), "whole arrays": lambda: peer(SIZE)}
    compare(work, lambda: own(False), peers, "3x")
    compare("The same, with tracing", lambda: own(True), peers, "")


@np.errstate(all="ignore")
def numpy_proposals(count):
    """Cauchy draws, and their log-ratios. The tangent is faster than standard_cauchy."""
    z = np.tan(np.pi * (rng.random(count) - 0.5))
    x = MODE + WIDTH * z
    log_ratios = MODE * np.log(np.abs(x)) - x + np.log1p(z * z) + math.log(math.pi * WIDTH)
    return x, np.where(x > 0, log_ratios, -np.inf)


def rejection():
    def ours(new):
        return sampling.rejection_sample(*problem(new), LOG_BOUND, SIZE, workers=1, rng=rng).samples

    def theirs(piece):
        samples, done = np.empty(SIZE), 0
        while done < SIZE:
            count = min(piece, 2 * (SIZE - done) + 100)
            x, log_ratios = numpy_proposals(count)
            if log_ratios.max() > LOG_BOUND + 1e-9:
                raise ValueError("the bound is exceeded")
            kept = x.compress(np.log(rng.random(count)) < log_ratios - LOG_BOUND)[: SIZE - done]
            samples[done : done + len(kept)] = kept
            done += len(kept)
        return samples

    np.testing.assert_allclose([ours(False).mean(), theirs(PIECE).mean()], SHAPE, 0.01)
    compare_warm_and_new("Rejection, gamma from Cauchy", ours, theirs)


def importance():
    """Both sides give draws, weights, their effective size and the normaliser.

    Only fermiac also fits the weights' tail, as it always does.
    """

    def ours(new):
        sample = sampling.importance_sample(*problem(new), SIZE, workers=1, rng=rng)
        return sample.samples, sample.weights, sample.ess, sample.log_normalizer

    def theirs(piece):
        samples, weights = np.empty((2, SIZE))
        for start in range(0, SIZE, piece):
            part = slice(start, start + piece)
            samples[part], weights[part] = numpy_proposals(len(samples[part]))
        top = weights.max()
        weights -= top
        total = np.exp(weights, out=weights).sum()
        weights /= total
        return samples, weights, 1 / (weights @ weights), top + math.log(total / SIZE)

    np.testing.assert_allclose(ours(False)[2:], theirs(PIECE)[2:], 0.03)
    compare_warm_and_new("Importance sampling, the same pair", ours, theirs)


def main():
    jobs = (alias, variates, inverse_cdf, rejection, importance, one_draw)
    names = [job.__name__ for job in jobs]
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    parser.add_argument("--only", nargs="+", choices=names, default=names)
    options = parser.parse_args()
    describe_machine(versions_of("numpy", "scipy", "vose"))
    pin_to_one_core()
    header("sampling", "Work", "fermiac", "Peers", "Against the fastest", "Target")
    for job in jobs:
        if job.__name__ in options.only:
            job()


if __name__ == "__main__":
    main()
