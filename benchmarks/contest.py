"""Race contenders that each run in a process of their own, pinned to the same cores. Linux only."""

import os
import subprocess
import sys
from contextlib import ExitStack
from pathlib import Path
from typing import NamedTuple

import numpy as np
from report import row

HERE = Path(__file__).parent
CORES = sorted(os.sched_getaffinity(0))
ONE_THREAD = dict.fromkeys(["OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "NUMBA_NUM_THREADS"], "1")


class Entry(NamedTuple):
    """`module.job(model, data, *numbers)` gives the call to time, on the first `n_rows` of data."""

    module: str
    job: str
    model: str
    numbers: tuple
    cores: int = 1
    n_rows: int = 2**62
    kernels: str = ""


def entries(modules, job, model, *numbers):
    return [Entry(module, job, model, numbers) for module in modules]


class Bench:
    """`data` has an array for each model's name."""

    def __init__(self, particles_python, folder, data):
        self.particles_python, self.folder = os.path.abspath(particles_python), Path(folder)
        for name, array in data.items():
            np.save(self.folder / name, array)

    def particles_version(self):
        code = "from importlib.metadata import version; print('particles', version('particles'))"
        return subprocess.check_output([self.particles_python, "-c", code], text=True).strip()

    def start(self, stack, entry):
        """Start a contender, and return a function that times one of its calls."""
        module, job, model, numbers, cores, n_rows, kernels = entry
        python = self.particles_python if module == "peer_particles" else sys.executable
        arguments = module, job, model, self.folder / f"{model}.npy", n_rows, *numbers
        process = subprocess.Popen(
            [python, HERE / "worker.py", *map(str, arguments)],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            text=True,
            env=os.environ | ONE_THREAD | ({"FERMIAC_SIMD": kernels} if kernels else {}),
            preexec_fn=lambda: os.sched_setaffinity(0, CORES[-cores:]),
        )
        stack.enter_context(process)
        if process.stdout.readline() != "ready\n":
            raise RuntimeError(f"{module} did not start")

        def time_one():
            print(file=process.stdin, flush=True)
            return tuple(map(float, process.stdout.readline().split()))

        return time_one

    def race(self, contenders, budget=12.0):
        """Median seconds and answers, after a warm-up.

        A turn is a few calls in a row if they are short, as in a user's loop.
        """
        with ExitStack() as stack:
            timers = [self.start(stack, each) for each in contenders]
            lengths = [[timer(), timer()][1][0] for timer in timers]
            repeats = [int(np.clip(0.05 / length, 1, 10)) for length in lengths]
            rounds = int(np.clip(budget / np.dot(lengths, repeats), 5, 31))
            results = [[] for _ in timers]
            for _ in range(rounds):
                for timer, repeat, result in zip(timers, repeats, results, strict=True):
                    result += [timer() for _ in range(repeat)]
        return np.array([np.median(result, 0) for result in results]).T


def compare(work, seconds, peer, target=None):
    ratio = f"{seconds[1] / seconds[0]:.3g}x"
    row(
        work,
        f"{1e3 * seconds[0]:,.2f} ms",
        f"{1e3 * seconds[1]:,.2f} ms ({peer})",
        ratio,
        f"{target}x" if target else "",
    )
