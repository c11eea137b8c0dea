"""Feed the random streams to dieharder (a Debian package), and print the table of its verdicts.

    python benchmarks/randomness.py [--only SOURCE...] [--every-lag]

Each source gives 64-bit words as the library reads them, with the lanes interleaved. Every test of
`dieharder -a` gets fresh words, and a weak result gets more until it passes or fails (`-Y 1`). The
lagged sums are nine tenths of the battery's half hour, so by default they take only some lags.
"""

import argparse
import itertools
import subprocess
import sys
import tempfile
from collections import Counter
from contextlib import suppress

import numpy as np
from report import describe_machine, header, row

from fermiac._core.streams import RandomStream, neighbours, take_key

KEY, CHUNK = take_key(0), 2**17


def one_stream():
    stream = RandomStream(KEY)
    while True:
        yield stream.raw(CHUNK)


def neighbouring(part):
    count = CHUNK // 16
    return (neighbours(KEY, part, first, count) for first in itertools.count(0, count))


def neighbouring_seeds():
    """The streams of rng=0, 1, 2, ..., 64 at a time, with their words interleaved."""
    for first in itertools.count(0, 64):
        streams = [RandomStream(take_key(first + k)) for k in range(64)]
        yield np.stack([stream.raw(CHUNK // 8).reshape(-1, 16) for stream in streams], 1)


SOURCES = {
    "lanes": ("One stream, its lanes interleaved", one_stream),
    "seeds": ("Seeds 0, 1, 2, ..., 64 side by side", neighbouring_seeds),
    "steps": ("Consecutive steps, 16 words of each", lambda: neighbouring("step")),
    "blocks": ("Consecutive blocks, 16 words of each", lambda: neighbouring("block")),
}


def battery(lags):
    # Test 14, which dieharder marks "Do Not Use", fails its own AES generator too.
    plain = [*range(14), 15, 16, 17, 100, 101, 102, *range(204, 210)]
    sized = {200: range(1, 13), 201: range(2, 6), 202: range(2, 6), 203: lags}
    return [f"-d {test}" for test in plain] + [f"-d {t} -n {n}" for t in sized for n in sized[t]]


def verdicts(chunks, test):
    """The verdicts on each of a test's statistics, for each number of samples that it tried."""
    command = ["dieharder", "-g", "200", "-k", "2", "-Y", "1", *test.split()]
    with tempfile.TemporaryFile("w+") as log:
        options = {"stdin": subprocess.PIPE, "stdout": log, "pipesize": 2**20}
        with suppress(BrokenPipeError), subprocess.Popen(command, **options) as process:
            for chunk in chunks:
                process.stdin.write(chunk)
        log.seek(0)
        lines = [[cell.strip() for cell in line.split("|")] for line in log]
    rounds = {}
    for cells in (cells for cells in lines if cells[-1] in ("PASSED", "WEAK", "FAILED")):
        print(*cells, file=sys.stderr, flush=True)
        rounds.setdefault(cells[3], []).append(cells[-1])
    return list(rounds.values())


def main():
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    parser.add_argument("--only", nargs="+", choices=SOURCES, default=SOURCES)
    parser.add_argument("--every-lag", action="store_true")
    options = parser.parse_args()
    # In 32-bit words, lag 31 compares the same places in neighbouring streams.
    lags = range(33) if options.every_lag else (0, 1, 2, 3, 7, 15, 31)
    describe_machine(["dieharder 3.31"])
    header("randomness", "Source", "Lags", "Passed", "Weak at first", "Failed")
    for title, make in map(SOURCES.get, options.only):
        chunks, first, last = make(), Counter(), Counter()
        for test in battery(lags):
            rounds = verdicts(chunks, test)
            first.update(rounds[0])
            last.update(rounds[-1])
        row(title, len(lags), f"{last['PASSED']} of {last.total()}", first["WEAK"], last["FAILED"])


if __name__ == "__main__":
    main()
