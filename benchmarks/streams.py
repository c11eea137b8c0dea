"""Measure the online filter beside the batch call, and print the table of docs/performance.md.

    pip install ".[benchmark]"
    python benchmarks/streams.py

It compiles the Cython example of docs/embedding.md. Linux only.
"""

import importlib
import os
import re
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np
import ours
from report import describe_machine, header, race, row, versions_of

import fermiac as fm

N_PARTICLES, N_STEPS = 1000, 10_000
MANUAL = Path(__file__).parent.parent / "docs" / "embedding.md"


def compile_example(folder):
    code = re.search(r"```cython\n(.*?)```", MANUAL.read_text(encoding="utf-8"), re.DOTALL)[1]
    Path(folder, "tracking.pyx").write_text(code)
    subprocess.run(
        [sys.executable, "-m", "Cython.Build.Cythonize", "-q", "-3", "-i", "tracking.pyx"],
        cwd=folder,
        env=os.environ | {"CPATH": fm.get_include()},
        check=True,
        stdout=subprocess.DEVNULL,
    )
    sys.path.insert(0, folder)
    return importlib.import_module("tracking")


def resident_bytes():
    return int(Path("/proc/self/statm").read_text().split()[1]) * os.sysconf("SC_PAGE_SIZE")


def main():
    describe_machine(versions_of("numpy"))
    with tempfile.TemporaryDirectory() as folder:
        tracking = compile_example(folder)
    os.sched_setaffinity(0, {max(os.sched_getaffinity(0))})
    model = ours.Volatility()
    y = model.simulate(N_STEPS, rng=0)[1]

    def batch():
        return fm.particle_filter(model, y, N_PARTICLES, workers=1, rng=0).log_likelihood

    def from_python():
        tracker = fm.ParticleFilter(model, N_PARTICLES, workers=1, rng=0)
        for value in y:
            tracker.update(value)
        return tracker.log_likelihood

    calls = [batch, lambda: tracking.log_likelihood(model, y, 0), from_python]
    if len({call() for call in calls}) > 1:
        raise RuntimeError("the three ways disagree")
    header("streams", "Way", "µs a step", "Against the batch call", "Target")
    times = race(calls, 15.0)
    names = ["`particle_filter`", "`fm_filter_step` from Cython", "`update` from Python"]
    for name, seconds, target in zip(names, times, ["", "1.1x", "2x"], strict=True):
        row(name, f"{1e6 * seconds / N_STEPS:.1f}", f"{seconds / times[0]:.2f}x", target)

    tracker, sizes = fm.ParticleFilter(model, N_PARTICLES, workers=1, rng=0), []
    for _ in range(10**6 // N_STEPS):
        for value in y:
            tracker.update(value)
        sizes.append(resident_bytes())
    print(f"\nOver {tracker.n_steps:,} updates, resident memory varied by {np.ptp(sizes):,} bytes.")


if __name__ == "__main__":
    main()
