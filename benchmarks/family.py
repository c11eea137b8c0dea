"""The guided, auxiliary and switching filters and the MCMC smoother, on one thread.

    python benchmarks/family.py --particles-python .venv-particles/bin/python

It prints their speed beside peers, their variance beside the bootstrap filter's at equal time, and
how single-run standard errors compare with the spread of repeated runs.
"""

import argparse
import tempfile
import time
import warnings

import numpy as np
import ours
from contest import Bench, compare, entries
from report import describe_machine, header, row, versions_of

import fermiac as fm

STEPS = {"volatility": 750, "toy": 100, "autoregression": 300, "manoeuvre": 200, "dense": 200}
DATA = {name: ours.MODELS[name]().simulate(n, rng=0)[1] for name, n in STEPS.items()}


def speed(bench):
    header("family", "Work", "fermiac", "Peer", "Ratio", "Target")
    numba = "peer_numba_switching"
    for work, peer, job, target in [
        ("Guided filter, volatility", "peer_particles", ("guided", "volatility", 10**4), 10),
        (
            "Guided filter, autoregression",
            "peer_particles",
            ("guided", "autoregression", 10**4),
            10,
        ),
        (
            "Auxiliary filter, the same",
            "peer_particles",
            ("auxiliary", "autoregression", 10**4),
            10,
        ),
        ("Switching filter, manoeuvre", numba, ("filtering", "manoeuvre", 10**4), 3),
        ("Switching filter, dense matrices", numba, ("filtering", "dense", 10**4), 3),
        ("MCMC backward sampler, toy, 1 move", "peer_particles", ("smoothing", "toy", 10**4, 1), 5),
        ("The same, 10 moves", "peer_particles", ("smoothing", "toy", 10**4, 10), 5),
    ]:
        seconds, answers = bench.race(entries(["ours", peer], *job), budget=5)
        if np.ptp(answers) > 0.5:
            raise RuntimeError(f"the contenders' answers disagree: {answers}")
        compare(work, seconds, "Numba" if peer == numba else "particles", target)


def variance_reduction(n_runs=200):
    """The variance falls as 1 / time, so the gain at equal time is a ratio of their products."""
    header(
        "variance",
        "Filter",
        "Model",
        "Variance",
        "Bootstrap's",
        "Time, against it",
        "Gain at equal time",
    )
    rng, manoeuvre = np.random.default_rng(0), ours.MODELS["manoeuvre"]()
    sharp, tracks = ours.Autoregression(), DATA["manoeuvre"][:100]
    for name, title, y, pair in [
        (
            "Guided",
            "autoregression",
            DATA["autoregression"],
            [(sharp, "guided"), (sharp, "bootstrap")],
        ),
        (
            "Auxiliary",
            "autoregression",
            DATA["autoregression"],
            [(sharp, "auxiliary"), (sharp, "bootstrap")],
        ),
        (
            "Rao-Blackwellised",
            "manoeuvre",
            tracks,
            [(manoeuvre, "bootstrap"), (manoeuvre.joint(), "bootstrap")],
        ),
        (
            "The same, guided",
            "manoeuvre",
            tracks,
            [(manoeuvre, "guided"), (manoeuvre.joint(), "bootstrap")],
        ),
    ]:
        logs, seconds = np.empty((2, n_runs, 2))
        for run, side in np.ndindex(n_runs, 2):
            (model, method), start = pair[side], time.perf_counter()
            filtered = fm.particle_filter(model, y, 5000, method=method, workers=1, rng=rng)
            logs[run, side], seconds[run, side] = (
                filtered.log_likelihood,
                time.perf_counter() - start,
            )
        (own, plain), cost = logs.var(0, ddof=1), np.divide(*np.median(seconds, 0))
        row(name, title, f"{own:.2g}", f"{plain:.2g}", f"{cost:.1f}x", f"{plain / own / cost:.1f}x")


def standard_errors(n_runs=300):
    header(
        "errors",
        "Model",
        "Particles",
        "Log-likelihood",
        "Runs within 30%",
        "Means",
        "Degenerate runs",
    )
    warnings.simplefilter("ignore", fm.ErrorBarWarning)
    rng = np.random.default_rng(0)
    for name, count in [
        ("volatility", 1000),
        ("volatility", 10**4),
        ("toy", 10**4),
        ("manoeuvre", 10**4),
    ]:
        model, y = ours.MODELS[name](), DATA[name]
        runs = [
            fm.particle_filter(model, y, count, std_errors=True, rng=rng) for _ in range(n_runs)
        ]
        errors = [run.std_errors for run in runs]
        ratios = np.array([e.log_likelihood for e in errors]) / np.std(
            [r.log_likelihood for r in runs]
        )
        means, claims = (
            [e.mean["linear"] if name == "manoeuvre" else e.mean for e in each]
            for each in (runs, errors)
        )
        # At first a switching model's particles are all alike.
        by_time = np.median(claims, 0)[2:] / np.std(means, 0)[2:]
        row(
            name, f"{count:,}", f"{np.median(ratios):.2f}", f"{np.mean(abs(ratios - 1) < 0.3):.0%}",
            f"{np.median(by_time):.2f} ({by_time.min():.2f} to {by_time.max():.2f})",
            f"{np.mean([each.degenerate for each in errors]):.0%}",
        )  # fmt: skip


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--particles-python", help="an interpreter that has particles")
    parser.add_argument("--only", choices=["speed", "variance", "errors"])
    options = parser.parse_args()
    describe_machine(versions_of("numpy", "numba"))
    if options.particles_python and options.only in (None, "speed"):
        with tempfile.TemporaryDirectory() as folder:
            speed(Bench(options.particles_python, folder, DATA))
    if options.only in (None, "variance"):
        variance_reduction()
    if options.only in (None, "errors"):
        standard_errors()


if __name__ == "__main__":
    main()
