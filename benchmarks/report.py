"""Print results as Markdown tables."""

import os
import platform
from pathlib import Path

import fermiac as fm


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
