"""Time calls in turn, and print results as Markdown tables."""

import os
import platform
import re
import time
from importlib.metadata import version
from pathlib import Path

import numpy as np

import fermiac as fm


def race(calls, seconds=4.0, least_rounds=11):
    """The median time of each call. Quick ones are timed in runs of about a millisecond."""

    def timed(call, repeats):
        start = time.perf_counter()
        for _ in range(repeats):
            call()
        return (time.perf_counter() - start) / repeats

    lengths = [min(timed(call, 1) for _ in range(2)) for call in calls]
    repeats = [max(1, int(1e-3 / length)) for length in lengths]
    rounds = int(np.clip(seconds / np.dot(lengths, repeats), least_rounds, 201))
    times = [[timed(*each) for each in zip(calls, repeats, strict=True)] for _ in range(rounds)]
    return np.median(times, 0)


def pin_to_one_core():
    core = {max(os.sched_getaffinity(0))}
    for thread in os.listdir("/proc/self/task"):
        os.sched_setaffinity(int(thread), core)


_machine = []


def describe_machine(versions):
    """Note the hardware and the versions, which then go above every table."""
    text = Path("/proc/cpuinfo").read_text()
    name, family, model = (
        re.search(rf"^{field}\s*: (.*)|$\Z", text, re.MULTILINE)[1]
        for field in ("model name", "cpu family", "model")
    )
    kernels = fm.runtime_info().instruction_set
    _machine[:] = [
        f"{name} (family {family}, model {model}), {os.cpu_count()} cores, {kernels} kernels; "
        f"Python {platform.python_version()}, {', '.join(versions)}."
    ]


def versions_of(*packages):
    return [f"{name} {version(name)}" for name in packages]


def row(*cells):
    print(
        "| "
        + " | ".join(re.sub(r"(?<=\d)x\b", "\N{MULTIPLICATION SIGN}", str(cell)) for cell in cells)
        + " |",
        flush=True,
    )


def header(table, *cells):
    """Begin a table. `run.py` puts it in the manual, in the place of the one with the same name."""
    print(f"\n<!-- table: {table} -->\n*{_machine[0]}*\n")
    row(*cells)
    print("|---" * len(cells) + "|")
