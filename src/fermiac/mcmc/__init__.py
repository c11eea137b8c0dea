"""Markov chain Monte Carlo for log-densities written in plain NumPy.

A `Space` describes the state, and each of the user's functions becomes a `Routine`: a tape of one
point. A `Method` is a way to move one point under one density, and a `Sampler` puts methods and
routines together into a kernel for each chain. One runner serves them all.
"""

from fermiac.mcmc._annealing import AnnealingResult, simulated_annealing
from fermiac.mcmc._diagnostics import ess, rhat, std_error
from fermiac.mcmc._evidence import Evidence, bridge_sampling, gelfand_dey
from fermiac.mcmc._gibbs import Update, gibbs
from fermiac.mcmc._hamiltonian import hmc, nuts
from fermiac.mcmc._jump import Jump
from fermiac.mcmc._metropolis import metropolis_hastings
from fermiac.mcmc._result import ChainResult
from fermiac.mcmc._reversible_jump import JumpResult, Submodel, reversible_jump
from fermiac.mcmc._slice import slice_sample
from fermiac.mcmc._space import Starts
from fermiac.mcmc._summary import Summary, summary
from fermiac.mcmc._tempering import parallel_tempering

__all__ = [
    "AnnealingResult",
    "ChainResult",
    "Evidence",
    "Jump",
    "JumpResult",
    "Starts",
    "Submodel",
    "Summary",
    "Update",
    "bridge_sampling",
    "ess",
    "gelfand_dey",
    "gibbs",
    "hmc",
    "metropolis_hastings",
    "nuts",
    "parallel_tempering",
    "reversible_jump",
    "rhat",
    "simulated_annealing",
    "slice_sample",
    "std_error",
    "summary",
]
