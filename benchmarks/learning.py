"""Measure PMMH beside particles and Numba, and on a Dask cluster, for docs/performance.md.

pip install ".[benchmark]"
python benchmarks/learning.py --particles-python .venv-particles/bin/python
"""

import argparse
import tempfile
import time

import cloudpickle
import numpy as np
import ours
import regimes
from contest import Bench, Entry, compare
from distributed import Client, LocalCluster
from report import describe_machine, header, versions_of

import fermiac as fm
from fermiac.distributions import LogNormal, Uniform

RETURNS = ours.Volatility().simulate(750, rng=2)[1]
N_PARTICLES = 200


def iterations(bench):
    steps = {"ours": 2000, "peer_numba": 1000, "peer_particles": 20}
    seconds, means = bench.race(
        [Entry(each, "pmmh", "volatility", (N_PARTICLES, count)) for each, count in steps.items()],
        budget=30,
    )
    np.testing.assert_allclose(means, means[0], atol=0.03)
    own, numba, particles = seconds / list(steps.values())
    compare("A PMMH iteration", [own, particles], "particles", 50)
    compare("The same", [own, numba], "Numba", 2.5)


def cluster(n_steps=6000):
    for module in (ours, regimes):
        cloudpickle.register_pickle_by_value(module)
    options = {"threads_per_worker": 1, "host": "127.0.0.1", "dashboard_address": None}
    with (
        LocalCluster(n_workers=2, **options) as machines,
        Client(machines) as client,
    ):
        one = list(client.scheduler_info()["workers"])[:1]
        executors = client.get_executor(), client.get_executor(workers=one)
        ours.pmmh("", RETURNS, N_PARTICLES, 100, 2, executors[0])()
        calls = [ours.pmmh("", RETURNS, N_PARTICLES, n_steps, 2, each) for each in executors]
        seconds = np.zeros((3, 2))
        for turn, k in np.ndindex(seconds.shape):
            start = time.perf_counter()
            calls[k]()
            seconds[turn, k] = time.perf_counter() - start
    compare(f"Two chains of {n_steps:,} on two workers", np.median(seconds, 0), "one worker", 1.7)


def influenza(path):
    """King and Ionides's fit, which holds the rate of leaving bed at its observed value."""
    y = np.append(np.nan, np.genfromtxt(path, delimiter=",", names=True)["B"])
    rates = ["infection_rate", "recovery_rate"]
    scatter = dict.fromkeys(rates, LogNormal(0, 1)) | {"reporting": Uniform(0.5, 1)}
    bounds = dict.fromkeys(rates, (0, None)) | {"reporting": (0, 1)}
    start = time.perf_counter()
    fit = fm.learning.maximum_likelihood(
        fm.models.SIR, y, scatter, 10_000, bounds=bounds, n_iterations=50, rng=0
    )
    print(f"\nEight starts took {time.perf_counter() - start:.0f} s.\n{fit}")
    print(fm.learning.log_likelihoods(fm.models.SIR(**fit.parameters), y, None, 100_000, rng=1))


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--particles-python", help="an interpreter that has particles")
    parser.add_argument("--only", choices=["iterations", "cluster", "influenza"])
    parser.add_argument("--influenza", help="pomp's bsflu data, as a CSV file")
    options = parser.parse_args()
    describe_machine(versions_of("numpy", "numba", "distributed"))
    header("learning", "Work", "fermiac", "Peer", "Ratio", "Target")
    if options.particles_python and options.only in (None, "iterations"):
        with tempfile.TemporaryDirectory() as folder:
            iterations(Bench(options.particles_python, folder, {"volatility": RETURNS}))
    if options.only in (None, "cluster"):
        cluster()
    if options.influenza and options.only in (None, "influenza"):
        influenza(options.influenza)


if __name__ == "__main__":
    main()
