"""The bootstrap filter beside its peers, its scaling, and the work around it.

    python benchmarks/filters.py --particles-python .venv-particles/bin/python

Every contender runs in its own process. They take turns, and each figure is a median.
"""

import argparse
import dataclasses
import operator
import os
import subprocess
import sys
import tempfile
import time
import timeit
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack

import numpy as np
import ours
from contest import CORES, HERE, ONE_THREAD, Bench, Entry, compare, entries
from report import describe_machine, header, race, row, versions_of

import fermiac as fm
from fermiac._core.machine import Machine
from fermiac._core.schedule import Schedule
from fermiac._runtime import working
from fermiac._trace.graph import RANDOM, Graph
from fermiac._trace.lower import lower

PEERS = {"peer_numba": "Numba", "peer_jax": "JAX", "peer_particles": "particles"}
STEPS = {"volatility": 750, "toy": 100, "bearings": 100, "influenza": 15}
# The targets on one thread and on two.
CASES = [
    ("volatility", 100, [3]),
    ("volatility", 10**3, [5]),
    *(("volatility", 10**k, [5, 9]) for k in (4, 5, 6)),
    ("toy", 10**3, [2.5]),
    *(("toy", 10**k, [4, 7]) for k in (4, 5, 6)),
    ("bearings", 10**4, [4]),
    ("influenza", 10**4, [2.5]),
]
HAS_AVX512 = fm.runtime_info().instruction_set == "avx512"


def filters(bench):
    """Of the peers only JAX can use a second core. Many particles get a shorter series."""
    held = ["Held to AVX2"] * HAS_AVX512
    names = "fermiac", *PEERS.values(), "Against the fastest", "Target", *held, "Target on AVX2"
    header("filters", "Model", "Particles", "Threads", *names)
    for model, count, targets in CASES:
        n_rows = min(STEPS[model], max(100, 10**7 // count))
        lines = [
            [
                Entry("ours", "filtering", model, (count, cores), cores, n_rows),
                *(
                    Entry(peer, "filtering", model, (count,), cores if "jax" in peer else 1, n_rows)
                    for peer in PEERS
                ),
                *[Entry("ours", "filtering", model, (count, cores), cores, n_rows, "avx2")]
                * HAS_AVX512,
            ]
            for cores in range(1, len(targets) + 1)
        ]
        field = list(dict.fromkeys(entry for line in lines for entry in line))
        seconds, answers = bench.race(field)
        if np.ptp(answers) > (300 if model == "influenza" else 100) / np.sqrt(count):
            raise RuntimeError(f"the contenders' log-likelihoods disagree: {answers}")
        for cores, (line, target) in enumerate(zip(lines, targets, strict=True), 1):
            costs = 1e9 * seconds[[field.index(entry) for entry in line]] / (count * n_rows)
            ratios = [f"{costs[1:4].min() / own:.1f}x" for own in (costs[0], *costs[4:])]
            shown = [f"{cost:,.1f}" for cost in costs[:4]]
            row(model, f"{count:,}", cores, *shown, ratios[0], f"{target}x", *ratios[1:],
                f"{target * 2 / 3:.1f}x")  # fmt: skip


def floor_call(lanes=512, repeats=2000):
    """One normal draw and two `exp` for each lane, many times over and all in the cache."""
    graph = Graph()
    draw = graph.node("normal", (), 1, 0, RANDOM)
    tape = lower(graph, graph.apply("exp", graph.apply("exp", draw)))
    machine = Machine(dataclasses.replace(tape, main=tape.main * repeats), 1)
    schedule, states = Schedule(np.zeros((20, 1)), lambda index: (machine, None)), np.zeros(lanes)

    def call():
        with working(1) as team:
            schedule.along(np.array([0]), states[None, None], lanes, 1, (0, 0), team)

    return call, lanes * repeats


def import_seconds(statements):
    """In a new process, with NumPy's own import included."""
    code = "import time; start = time.perf_counter(); {}; print(time.perf_counter() - start)"
    rounds = [
        [float(subprocess.check_output([sys.executable, "-c", code.format(s)])) for s in statements]
        for _ in range(11)
    ]
    return np.median(rounds, 0)


def limits(bench):
    header("limits", "Volatility model, one thread", "Measured", "Against", "Ratio", "At most")

    def report(work, own, other, against, target, unit="ns"):
        row(
            work,
            f"{own:,.2f} {unit}",
            f"{other:,.2f} {unit} ({against})",
            f"{own / other:.2f}x",
            target,
        )

    y = ours.Volatility().simulate(10**5, rng=0)[1]
    floor, size = floor_call()
    own, least = (
        race([ours.filtering("volatility", y[:750], 10**4), floor], 3) / [7.5e6, size] * 1e9
    )
    report("A particle and step, N = 10,000", own, least, "one normal and two `exp`", "1.3x")

    calls = [ours.filtering("volatility", y[:50], count) for count in (10**7, 10**5)]
    large, small = race(calls, 0, 3) / [50e7, 50e5] * 1e9
    report("The same, N = 10,000,000", large, small, "N = 100,000", "1.5x")

    calls = [ours.filtering("volatility", y[:n_rows], 1000) for n_rows in (10**5, 10**3)]
    long, short = race(calls, 0, 7) / [10**5, 10**3] * 1e6
    report("A step of 1,000 particles, 100,000 steps", long, short, "1,000 steps", "1.1x", "µs")

    call, rounds = ours.filtering("volatility", y[:25], 10**6), []
    for _ in range(5):
        time.sleep(4)
        rounds.append(timeit.repeat(call, number=1, repeat=2))
    cold, warm = np.median(rounds, 0) / 25e6 * 1e9
    report("N = 1,000,000 and 25 steps, after a pause", cold, warm, "straight after that", "")

    pair = [ours.filtering("volatility", y[:750], 10**4) for _ in range(2)]
    with ThreadPoolExecutor(2) as pool:
        both, one = race([lambda: list(pool.map(operator.call, pair)), pair[0]], 10) / 7.5e6 * 1e9
    report("N = 10,000, with another filter on the other core", both, one, "alone", "")

    statements = ["numpy", "numpy, fermiac", "fermiac; fermiac.particle_filter"]
    numpy, bare, used = 1e3 * import_seconds([f"import {each}" for each in statements])
    report("`import numpy, fermiac`", bare, numpy, "`import numpy`", "1.5x", "ms")
    report("The same, and loading the filters", used, numpy, "`import numpy`", "", "ms")


def fixed_cost(bench):
    seconds, _ = bench.race(entries(["ours", "peer_numba"], "filtering", "toy", 1), 2)
    compare("Fixed cost of a call: toy, one particle", seconds, "Numba")


def new_parameters(bench):
    """A model is traced again whenever a parameter changes."""
    for name, model, parameter in [
        ("volatility", fm.models.StochasticVolatility, "rho"),
        ("influenza", fm.models.SIR, "reporting"),
    ]:

        def call(model=model, parameter=parameter):
            value = 0.9 + time.perf_counter() % 0.01
            fm.particle_filter(model(**{parameter: value}), [np.nan, 1.0], 100)

        row(
            f"Tracing for a new parameter value, {name}",
            f"{1e3 * race([call], 1)[0]:.1f} ms",
            "",
            "",
            "",
        )


def smoothing(bench):
    contenders = entries(["ours", "peer_particles"], "smoothing", "toy", 1000)
    seconds, _ = bench.race([each._replace(n_rows=20) for each in contenders])
    compare("Exact backward simulation, toy, 1,000 particles and paths", seconds, "particles", 40)


def resampling(bench):
    contenders = entries(["ours", "peer_particles"], "resampling_weights", "weights", 10**6)
    compare("Systematic resampling of 1,000,000 weights", bench.race(contenders)[0], "particles", 3)


def first_answer(bench):
    """The first call in a new process, after the imports."""
    modules, seconds = ("ours", "peer_numba", "peer_jax"), []
    for _ in range(3):
        with ExitStack() as stack:
            contenders = entries(modules, "filtering", "volatility", 1000)
            seconds.append([timer()[0] for timer in [bench.start(stack, e) for e in contenders]])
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
    used = float(subprocess.check_output([sys.executable, "-c", code, "25"], cwd=HERE))
    row("Peak memory, 10,000,000 particles", f"{used:.1f} B a particle", "", "", "64 B")


def other(bench):
    header("other", "Work", "fermiac", "Peer", "Ratio", "Target")
    for job in (first_answer, fixed_cost, new_parameters, smoothing, resampling, crowding, memory):
        job(bench)


def main():
    jobs = {job.__name__: job for job in (filters, limits, other)}
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    parser.add_argument("--particles-python", required=True, help="one that has particles")
    parser.add_argument("--only", nargs="+", choices=jobs, default=jobs)
    options = parser.parse_args()
    data = {name: ours.MODELS[name]().simulate(n, rng=0)[1] for name, n in STEPS.items()}
    weights = np.exp(np.random.default_rng(0).normal(size=10**6))
    # A simulated outbreak often dies out at once, which would be no work to filter.
    outbreaks = (fm.models.SIR().simulate(STEPS["influenza"], rng=seed)[1] for seed in range(99))
    outbreak = next(counts for counts in outbreaks if counts.max() > 250)
    data |= {"influenza": np.append(np.nan, outbreak[1:]), "weights": weights / weights.sum()}
    with tempfile.TemporaryDirectory() as folder:
        bench = Bench(options.particles_python, folder, data)
        describe_machine([*versions_of("numpy", "numba", "jax"), bench.particles_version()])
        for name in options.only:
            jobs[name](bench)


if __name__ == "__main__":
    main()
