"""Measure everything, and rewrite the tables and the chart of docs/performance.md.

    pip install ".[benchmark]"
    python -m venv .venv-particles && .venv-particles/bin/pip install particles "numpy<2"
    python benchmarks/run.py --particles-python .venv-particles/bin/python [--data FOLDER]

Each script also runs alone, and prints its tables. Those that need public data are left out unless
there is a folder of it, laid out as for the tests. Linux only.
"""

import argparse
import re
import subprocess
import sys
from pathlib import Path

import numpy as np
from matplotlib import pyplot

HERE = Path(__file__).parent
PAGE = HERE.parent / "docs" / "performance.md"
TABLE = re.compile(r"<!-- table: (\w+) -->\n.*\n\n(?:\|.*\n)+")
SCRIPTS = ["filters", "family", "sampling", "mcmc", "learning", "streams", "graphical", "slam"]


def arguments_for(script, options):
    """None if the script lacks its data."""
    folder = {"graphical": "networks/bnlearn", "slam": "slam"}.get(script)
    if folder:
        return options.data and [options.data / folder]
    needs_particles = script in ("filters", "family", "learning")
    return ["--particles-python", options.particles_python] * needs_particles


def rewrite(output):
    tables = {found[1]: found[0] for found in TABLE.finditer(output)}
    text = PAGE.read_text(encoding="utf-8")
    if missing := tables.keys() - set(TABLE.findall(text)):
        raise SystemExit(f"{PAGE.name} has no place for {sorted(missing)}")
    PAGE.write_text(TABLE.sub(lambda old: tables.get(old[1], old[0]), text), encoding="utf-8")


def draw_chart():
    """From the page's own table, so that the two cannot disagree."""
    tables = {found[1]: found[0] for found in TABLE.finditer(PAGE.read_text(encoding="utf-8"))}
    lines = tables["filters"].splitlines()
    names, _, *rows = ([cell.strip() for cell in line.split("|")[1:-1]] for line in lines[3:])
    rows = [row for row in rows if row[2] == "1"]
    times = np.array([[float(cell.replace(",", "")) for cell in row[3:7]] for row in rows])
    _, ax = pyplot.subplots(figsize=(7.5, 4.2), layout="constrained")
    for name, column, marker in zip(names[3:7], times.T, "osD^", strict=True):
        ax.plot(column, range(len(rows)), marker, label=name, ms=9 if name == "fermiac" else 6)
    ax.set_yticks(range(len(rows)), [f"{row[0]}, N = {row[1]}" for row in rows])
    ax.set(xscale="log", xlabel="nanoseconds for each particle and step, on one thread")
    ax.xaxis.set_major_formatter("{x:,g}")
    ax.invert_yaxis()
    ax.grid(color="0.9")
    ax.legend(ncols=4, loc="lower center", bbox_to_anchor=(0.5, 1), frameon=False)
    pyplot.savefig(PAGE.with_name("speed.png"), dpi=100)


def main():
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    parser.add_argument("--particles-python", required=True, help="one that has particles")
    parser.add_argument("--data", type=Path)
    parser.add_argument("--only", nargs="+", choices=[*SCRIPTS, "randomness"], default=SCRIPTS)
    options = parser.parse_args()
    for script in options.only:
        if (arguments := arguments_for(script, options)) is not None:
            command = [sys.executable, HERE / f"{script}.py", *arguments]
            output = subprocess.check_output(command, encoding="utf-8")
            print(output, flush=True)
            rewrite(output)
    draw_chart()


if __name__ == "__main__":
    main()
