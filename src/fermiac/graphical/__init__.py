"""Discrete graphical models: hidden Markov models, weighted paths, and networks.

A network keeps its tables end to end in a `Model`. Each call makes a `Problem` of that model, the
evidence and the variables wanted, which leaves out whatever cannot affect the answer. A method
turns a problem into a `Run` of draws, and one estimator turns any run into `Marginals`.
"""

from fermiac.graphical._bayesian import BayesianNetwork
from fermiac.graphical._dag import Paths, WeightedDAG
from fermiac.graphical._draws import Draws
from fermiac.graphical._files import read_evidence, read_network, write_network
from fermiac.graphical._hmm import HMM, HMMResult
from fermiac.graphical._marginals import Marginals
from fermiac.graphical._markov import MarkovNetwork
from fermiac.graphical._pgmpy import from_pgmpy

__all__ = [
    "HMM",
    "BayesianNetwork",
    "Draws",
    "HMMResult",
    "Marginals",
    "MarkovNetwork",
    "Paths",
    "WeightedDAG",
    "from_pgmpy",
    "read_evidence",
    "read_network",
    "write_network",
]
