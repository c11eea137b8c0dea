"""Time calls in turn, and print results as Markdown tables."""

import os
import platform
import time
from pathlib import Path

import numpy as np

import fermiac as fm


def race(calls, seconds=6.0):
    """The median time of each call. Quick ones are timed in runs of about a millisecond."""

    def timed(call, repeats):
        start = time.perf_counter()
        for _ in range(repeats):
            call()
        return (time.perf_counter() - start) / repeats

    lengths = [min(timed(call, 1) for _ in range(3)) for call in calls]
    repeats = [max(1, int(1e-3 / length)) for length in lengths]
    rounds = int(np.clip(seconds / np.dot(lengths, repeats), 11, 201))
    times = [[timed(*each) for each in zip(calls, repeats, strict=True)] for _ in range(rounds)]
    return np.median(times, 0)


def pin_to_one_core():
    core = {max(os.sched_getaffinity(0))}
    for thread in os.listdir("/proc/self/task"):
        os.sched_setaffinity(int(thread), core)


def describe_machine(versions):
    cpu = Path("/proc/cpuinfo").read_text().partition("model name")[2].split("\n")[0].strip("\t :")
    print(f"{cpu}, {len(os.sched_getaffinity(0))} cores, {fm.runtime_info().instruction_set}")
    print(f"Python {platform.python_version()}, {', '.join(versions)}")


def row(*cells):
    print("| " + " | ".join(map(str, cells)) + " |", flush=True)


def header(*cells):
    print()
    row(*cells)
    print("|---" * len(cells) + "|")
