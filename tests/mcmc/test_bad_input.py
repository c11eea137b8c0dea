import functools
import warnings

import numpy as np
import pytest
from bad_input import Call, assert_covers, assert_handles_bad_input

import fermiac as fm
from fermiac import mcmc
from fermiac.distributions import Normal


def normal(x):
    """Of a state of any structure, or of none."""
    parts = x.values() if isinstance(x, dict) else [0.0 if x is None else x]
    return -sum(np.sum(part * part) for part in parts) / 2


def same(x, u):
    return x, u


def used(kind, use):
    """A class that only describes part of a run, followed by that run."""
    return functools.wraps(kind, updated=())(lambda **arguments: use(kind(**arguments)))


with warnings.catch_warnings(action="ignore", category=fm.ConvergenceWarning):
    CHAINS = mcmc.slice_sample(normal, 0.5, 20, n_chains=1, burn_in=0, rng=0)
DRAWS = [[0.1, 0.5, -0.3, 0.9, 0.2, -0.7], [0.3, -0.2, 0.8, -0.5, 0.4, 0.0]]
RUN = {"n_draws": 1, "n_chains": 1, "burn_in": 0, "rng": 0}
POINT = {"log_density": normal, "x0": [0.2, 0.4]}
LONG = ("burn_in", "thin")
MODELS = {"a": mcmc.Submodel(normal, 0.5), "b": mcmc.Submodel(normal, 0.5)}
JUMP = mcmc.Jump("a", "b", same, same)

CALLS = {
    "mcmc.metropolis_hastings": Call(
        mcmc.metropolis_hastings, **POINT, **RUN, cov=[1.0, 2.0], lengthy=LONG
    ),
    "mcmc.slice_sample": Call(
        mcmc.slice_sample, **POINT, **RUN, width=[1.0, 2.0], bounds=(-3, 3), lengthy=LONG
    ),
    "mcmc.nuts": Call(mcmc.nuts, **POINT, **RUN, inverse_mass=np.eye(2), lengthy=LONG),
    "mcmc.hmc": Call(mcmc.hmc, **POINT, **RUN, lengthy=(*LONG, "n_steps")),
    "mcmc.parallel_tempering": Call(mcmc.parallel_tempering, **POINT, **RUN, lengthy=LONG),
    "mcmc.simulated_annealing": Call(
        mcmc.simulated_annealing, **POINT, n_steps=4, n_chains=1, temperatures=[2.0, 1.0],
        rng=0, lengthy=("n_steps",),
    ),
    "mcmc.gibbs": Call(
        mcmc.gibbs, conditionals={"a": lambda s: Normal()}, x0={"a": 0.5}, **RUN, lengthy=LONG
    ),
    "mcmc.reversible_jump": Call(
        mcmc.reversible_jump, models=MODELS, jumps=[JUMP], **RUN, lengthy=LONG
    ),
    "mcmc.Starts": Call(
        used(mcmc.Starts, lambda x0: mcmc.slice_sample(normal, x0, **RUN | {"n_chains": 2})),
        points=[0.2, 0.4], words=("x0", "Starts"),
    ),
    "mcmc.Update": Call(
        used(mcmc.Update, lambda update: mcmc.gibbs([update], [0.5], **RUN)), log_density=normal
    ),
    "mcmc.Submodel": Call(
        used(mcmc.Submodel, lambda b: mcmc.reversible_jump(MODELS | {"b": b}, [JUMP], **RUN)),
        log_density=normal, x0=0.5, words=("jump",),
    ),
    "mcmc.Jump": Call(
        used(mcmc.Jump, lambda jump: mcmc.reversible_jump(MODELS, [jump], **RUN)),
        source="a", target="b", forward=same, backward=same,
    ),
    "mcmc.bridge_sampling": Call(mcmc.bridge_sampling, result=CHAINS, rng=0),
    "mcmc.gelfand_dey": Call(mcmc.gelfand_dey, result=CHAINS, rng=0),
    "mcmc.rhat": Call(mcmc.rhat, draws=DRAWS),
    "mcmc.ess": Call(mcmc.ess, draws=DRAWS),
    "mcmc.std_error": Call(mcmc.std_error, draws=DRAWS),
    # Too short a chain still has moments, beside diagnostics of NaN.
    "mcmc.summary": Call(mcmc.summary, draws=DRAWS, nan=("draws",)),
    "mcmc.Summary.__getitem__": Call(CHAINS.summary().__getitem__, name="x"),
    # The snapshot meets these methods of ChainResult first in a subclass.
    "learning.Posterior.expect": Call(CHAINS.expect, function=np.sin),
    "learning.Posterior.extend": Call(CHAINS.extend, n_draws=1),
    "learning.Posterior.quantile": Call(CHAINS.quantile, q=[0.1, 0.9]),
}  # fmt: skip


@pytest.mark.parametrize("name", CALLS)
def test_bad_input(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    assert_handles_bad_input(CALLS[name])


def test_every_callable_has_a_call():
    assert_covers(CALLS, "mcmc")
