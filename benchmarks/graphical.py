"""Measure the graphical models beside pgmpy, pyAgrum and hmmlearn, for docs/performance.md.

    pip install ".[benchmark]"
    python benchmarks/graphical.py FOLDER   # with bnlearn's alarm.bif, andes.bif and link.bif

The contenders take turns on one core, and each figure is a median. Each gives all the variables of
every draw, and the answers are compared before anything is timed.
"""

import argparse
import logging
import warnings
from pathlib import Path

import numpy as np
import pyagrum
from hmmlearn import _hmmc
from report import describe_machine, header, pin_to_one_core, race, row, versions_of

from fermiac.graphical import HMM, read_network

with warnings.catch_warnings(action="ignore"):
    from pgmpy.readwrite import BIFReader
    from pgmpy.sampling import BayesianModelSampling

SIZE, STEPS = 100_000, 100_000
# pgmpy and pyAgrum have fixed costs too, which so many draws make small.
PEER_SIZE = 50_000
rng = np.random.default_rng(0)


def compare(work, calls, peer, target, counts=(1, 1), unit="ms"):
    ours, theirs = race(calls) / counts * {"ms": 1e3, "µs": 1e6, "ns": 1e9}[unit]
    shown = [f"{time:,.0f}" if time > 999 else f"{time:.3g}" for time in (ours, theirs)]
    row(work, f"{shown[0]} {unit}", f"{shown[1]} {unit} ({peer})", f"{theirs / ours:,.1f}x", target)


def findings(network):
    """Five variables with no children, in the states of one draw."""
    parents = {parent for each in network.parents.values() for parent in each}
    leaves, draw = [v for v in network.variables if v not in parents], network.sample(1, rng=0)
    return {leaf: str(draw[leaf][0]) for leaf in leaves[:5]}


def weighting_on(path):
    network, peer = read_network(path), BayesianModelSampling(BIFReader(path).get_model())
    evidence = findings(network)

    def ours():
        return network.sample(SIZE, evidence, method="likelihood_weighting", workers=1, rng=rng)

    def theirs():
        pairs = list(evidence.items())
        return peer.likelihood_weighted_sample(pairs, PEER_SIZE, show_progress=False, n_jobs=1)

    np.testing.assert_allclose(np.exp(ours().log_normalizer), theirs()["_weight"].mean(), 0.1)
    work = f"Likelihood weighting on `{path.stem}`, a draw"
    compare(work, [ours, theirs], "pgmpy", "200x", (SIZE, PEER_SIZE), "µs")


def weighting(folder):
    for name in ("alarm", "andes"):
        weighting_on(folder / f"{name}.bif")


def ancestral_on(path):
    network, peer = read_network(path), pyagrum.loadBN(str(path))
    generator = pyagrum.BNDatabaseGenerator(peer)
    calls = [
        lambda: network.sample(SIZE, workers=1, rng=rng),
        lambda: generator.drawSamples(PEER_SIZE),
    ]
    work = f"Ancestral sampling on `{path.stem}`, a draw"
    compare(work, calls, "pyAgrum", "50x", (SIZE, PEER_SIZE), "µs")


def ancestral(folder):
    for name in ("alarm", "andes"):
        ancestral_on(folder / f"{name}.bif")


def exact_given(network, peer, evidence, work):
    def theirs(engine):
        inference = engine(peer)
        inference.setNumberOfThreads(1)
        inference.setEvidence(evidence)
        inference.makeInference()
        return [inference.posterior(variable) for variable in network.variables]

    def ours():
        return network.query(None, evidence, method="exact")

    engines = (pyagrum.LazyPropagation, pyagrum.ShaferShenoyInference)
    for found, other in zip(ours().values(), theirs(engines[0]), strict=True):
        np.testing.assert_allclose(list(found.values()), other.toarray(), atol=1e-5)
    best = engines[race([lambda each=each: theirs(each) for each in engines], 1.0).argmin()]
    compare(work, [ours, lambda: theirs(best)], f"pyAgrum, {best.__name__}", "1x")


def exact(folder):
    network, peer = read_network(folder / "andes.bif"), pyagrum.loadBN(str(folder / "andes.bif"))
    exact_given(network, peer, {}, "All exact marginals of `andes`, planning included")
    exact_given(network, peer, findings(network), "The same, given five findings")


def forward_with(n_states, target):
    initial, transition = np.full(n_states, 1 / n_states), rng.dirichlet([1] * n_states, n_states)
    table, hmm = -0.5 * rng.normal(0, 2, (STEPS, n_states)) ** 2, HMM(initial, transition)
    # hmmlearn's compiled pass, as its models call it, but with none of their checks.
    calls = [
        lambda: hmm.filter(table).log_likelihood,
        lambda: _hmmc.forward_scaling(initial, transition, np.exp(table))[0],
    ]
    np.testing.assert_allclose(calls[0](), calls[1](), 1e-11)
    work = f"HMM forward pass, {n_states} states, a step"
    compare(work, calls, "hmmlearn", target, (STEPS, STEPS), "ns")


def forward(folder):
    forward_with(4, "2x")
    forward_with(32, "5x")


def reading(folder):
    path = folder / "link.bif"
    calls = [lambda: read_network(path), lambda: BIFReader(path).get_model()]
    compare("Reading `link.bif`", calls, "pgmpy", "20x")


def main():
    jobs = {job.__name__: job for job in (weighting, ancestral, exact, forward, reading)}
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    parser.add_argument("folder", type=Path)
    parser.add_argument("--only", nargs="+", choices=jobs, default=jobs)
    options = parser.parse_args()
    logging.disable(logging.WARNING)
    describe_machine(versions_of("numpy", "pgmpy", "pyagrum", "hmmlearn"))
    pin_to_one_core()
    header("graphical", "Work", "fermiac", "Peer", "Ratio", "Target")
    for name in options.only:
        jobs[name](options.folder)


if __name__ == "__main__":
    main()
