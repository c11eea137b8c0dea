"""Run everything that takes an executor, on models defined in __main__, and compare the bits."""

import os
import signal
import sys
import threading
import time
import warnings
from concurrent.futures import ProcessPoolExecutor
from dataclasses import dataclass
from multiprocessing import get_context

import numpy as np

import fermiac as fm
from fermiac import learning
from fermiac.distributions import LogNormal, Normal

NILE, PRIORS = fm.datasets.nile()[1], {"q": LogNormal(7, 1)}


@dataclass
class Level(fm.StateSpaceModel):
    q: float

    def initial(self):
        return Normal(1000, 200)

    def transition(self, x, step):
        return Normal(x, np.sqrt(self.q))

    def observation(self, x, step):
        return Normal(x, 123)


def everything(executor):
    options, short = {"executor": executor, "rng": 1}, (Level, NILE[:12])
    chains = {"n_chains": 2, "burn_in": 30, **options}
    fit = learning.maximum_likelihood(
        *short, PRIORS, 50, bounds={"q": (0, None)}, n_starts=3, n_iterations=5, **options
    )
    tempered = learning.tempered_smc(lambda x: -9 * x * x, Normal(), 200, n_chains=2, **options)
    return [
        fm.mcmc.nuts(lambda x: x - np.exp(x), 0.0, 30, **chains).extend(9, executor=executor).draws,
        learning.pmmh(*short, PRIORS, 30, keep_paths=True, **chains).paths,
        learning.particle_gibbs(*short, PRIORS, 5, 4, **chains).draws["q"],
        learning.log_likelihoods(*short, {"q": [500.0, 900.0]}, **options).runs,
        learning.log_likelihoods(Level(700.0), NILE, **options).runs,
        fit.trace["q"],
        fit.profile("q", [500.0, 900.0], **options).log_likelihood,
        learning.smc2(*short, PRIORS, 30, 20, n_chains=1, **options).draws["q"],
        tempered.draws,
    ]


def assert_same(found, expected):
    for ours, theirs in zip(found, expected, strict=True):
        np.testing.assert_array_equal(ours, theirs)


def count_threads():
    return len(os.listdir("/proc/self/task")) if os.path.exists("/proc/self/task") else 0


def on_processes():
    with ProcessPoolExecutor(1, get_context("spawn")) as pool:
        learning.log_likelihoods(Level(700.0), NILE, executor=pool)
        before = pool.submit(count_threads).result()
        assert_same(everything(pool), everything(None))
        learning.log_likelihoods(Level(700.0), NILE[:9], None, 200_000, n_runs=2, executor=pool)
        learning.tempered_smc(lambda x: -x * x, Normal(), 50_000, n_chains=1, executor=pool)
        assert pool.submit(count_threads).result() == before


def on_dask():
    from distributed import Client, LocalCluster

    def long_run(executor):
        options = {"x0": {"q": 900.0}, "n_chains": 2, "burn_in": 100, "rng": 2}
        return [
            learning.pmmh(Level, NILE, PRIORS, 2500, 200, executor=executor, **options).draws["q"]
        ]

    settings = {"host": "127.0.0.1", "dashboard_address": None, "silence_logs": 50}
    with (
        LocalCluster(n_workers=2, threads_per_worker=1, **settings) as cluster,
        Client(cluster) as client,
    ):
        assert_same(everything(client.get_executor()), everything(None))
        pids, killed = client.run(os.getpid), []

        def kill_a_busy_worker():
            time.sleep(0.2)
            while not (busy := [each for each, tasks in client.processing().items() if tasks]):
                time.sleep(0.01)
            os.kill(pids[busy[0]], signal.SIGKILL)
            killed.append(busy[0])

        threading.Thread(target=kill_a_busy_worker, daemon=True).start()
        found = long_run(client.get_executor())
        assert killed
    assert_same(found, long_run(None))


if __name__ == "__main__":
    warnings.simplefilter("ignore", fm.ConvergenceWarning)
    {"processes": on_processes, "dask": on_dask}[sys.argv[1]]()
    print("same")
