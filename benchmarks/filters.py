"""Measure the filters beside their peers, and print their tables in docs/performance.md.

    pip install ".[benchmark]"
    python -m venv .venv-particles && .venv-particles/bin/pip install particles "numpy<2"
    python benchmarks/run.py --particles-python .venv-particles/bin/python

Every contender runs in its own process. They take turns, and each figure is a median. Linux only.
"""

import argparse
import os
import subprocess
import sys
import tempfile
from contextlib import ExitStack
from importlib.metadata import version

import numpy as np
import ours
from contest import CORES, HERE, ONE_THREAD, Bench, compare
from report import describe_machine, header, row

PEERS = {"peer_numba": "Numba", "peer_jax": "JAX", "peer_particles": "particles"}
STEPS = {"volatility": 750, "toy": 100}


def filters(bench):
    header("Model", "Particles", "fermiac", *PEERS.values(), "Against the fastest", "Target")
    for model, target in (("volatility", 3), ("toy", 2.5)):
        for n in (10**3, 10**4, 10**5):
            seconds, answers = bench.race([(m, "filtering", model, n) for m in ("ours", *PEERS)])
            if np.ptp(answers) > 100 / np.sqrt(n):
                raise RuntimeError(f"the contenders' log-likelihoods disagree: {answers}")
            costs = (f"{1e9 * each / (n * STEPS[model]):.1f}" for each in seconds)
            row(model, f"{n:,}", *costs, f"{seconds[1:].min() / seconds[0]:.1f}x", f"{target}x")


def fixed_cost(bench):
    seconds, _ = bench.race([(m, "filtering", "toy", 1) for m in ("ours", "peer_numba")])
    compare("Fixed cost of a call: toy, one particle", seconds, "Numba")


def threads(bench):
    for model in STEPS:
        contenders = [("ours", "filtering", model, 10**5, workers) for workers in (2, 1)]
        seconds, _ = bench.race(contenders, cores=2)
        compare(f"Two threads, {model}, 100,000 particles", seconds, "one thread", 1.6)


def smoothing(bench):
    seconds, _ = bench.race([(m, "smoothing", "toy", 1000) for m in ("ours", "peer_particles")])
    compare("Exact backward simulation, toy, 1,000 particles and paths", seconds, "particles", 40)


def resampling(bench):
    contenders = [(m, "resampling_weights", "weights", 10**6) for m in ("ours", "peer_particles")]
    compare("Systematic resampling of 1,000,000 weights", bench.race(contenders)[0], "particles", 3)


def first_answer(bench):
    """The first call in a new process, after the imports."""
    modules, seconds = ("ours", "peer_numba", "peer_jax"), []
    for _ in range(5):
        with ExitStack() as stack:
            timers = [bench.start(stack, m, "filtering", "volatility", 1000) for m in modules]
            seconds.append([timer()[0] for timer in timers])
    own, *others = np.median(seconds, 0)
    for module, other in zip(modules[1:], others, strict=True):
        compare("First answer, volatility, 1,000 particles", (own, other), PEERS[module], 25)


def crowding(bench):
    """Four processes at once on two cores, each with two threads or with one."""
    code = (
        "import sys, time, ours; y = ours.Volatility().simulate(750, rng=0)[1]; "
        "call = ours.filtering('volatility', y, 10_000, int(sys.argv[1])); call(); "
        "start = time.perf_counter(); [call() for _ in range(8)]; "
        "print(time.perf_counter() - start)"
    )

    def crowd(workers):
        processes = [
            subprocess.Popen(
                [sys.executable, "-c", code, str(workers)],
                cwd=HERE,
                stdout=subprocess.PIPE,
                env=os.environ | ONE_THREAD,
                preexec_fn=lambda: os.sched_setaffinity(0, CORES[-2:]),
            )
            for _ in range(4)
        ]
        return np.mean([float(process.communicate()[0]) for process in processes])

    two, one = np.median([(crowd(2), crowd(1)) for _ in range(3)], 0)
    compare("Four processes of two threads on two cores", (two, one), "one thread each")


def memory(bench):
    code = (
        "import sys, ours; y = ours.Volatility().simulate(int(sys.argv[1]), rng=0)[1]; "
        "peak = lambda: int(open('/proc/self/status').read().split('VmHWM:')[1].split()[0]); "
        "before = peak(); ours.filtering('volatility', y, 10**7)(); "
        "print((peak() - before) * 1024 / 10**7)"
    )
    for n_steps in (25, 100):
        used = float(subprocess.check_output([sys.executable, "-c", code, str(n_steps)], cwd=HERE))
        row(
            f"Peak memory, 10,000,000 particles, {n_steps} steps",
            f"{used:.1f} B a particle",
            "",
            "",
            "64 B",
        )


def main():
    jobs = {
        job.__name__: job
        for job in (fixed_cost, threads, smoothing, resampling, first_answer, crowding, memory)
    }
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    parser.add_argument(
        "--particles-python", required=True, help="an interpreter that has particles"
    )
    parser.add_argument("--only", nargs="+", choices=["filters", *jobs], default=["filters", *jobs])
    options = parser.parse_args()

    code = "from importlib.metadata import version; print(version('particles'))"
    particles = subprocess.check_output([options.particles_python, "-c", code], text=True).strip()
    versions = [f"{name} {version(name)}" for name in ("numpy", "numba", "jax")]
    describe_machine([*versions, f"particles {particles}"])
    with tempfile.TemporaryDirectory() as folder:
        data = {name: ours.MODELS[name]().simulate(n, rng=0)[1] for name, n in STEPS.items()}
        weights = np.exp(np.random.default_rng(0).normal(size=10**6))
        bench = Bench(
            options.particles_python, folder, {**data, "weights": weights / weights.sum()}
        )
        if "filters" in options.only:
            filters(bench)
        if options.only != ["filters"]:
            header("Work", "fermiac", "Peer", "Ratio", "Target")
        for name, job in jobs.items():
            if name in options.only:
                job(bench)


if __name__ == "__main__":
    main()
