import inspect
from functools import cache

import pytest
from bad_input import Call, assert_covers, assert_handles_bad_input

import fermiac as fm
from fermiac import learning
from fermiac.distributions import Normal

Y, TIMES = [0.3, -0.2, 0.5], [0.0, 1.0, 2.5]
PRIORS = {"drift": Normal(0.0, 1.0)}


class Drifting(fm.StateSpaceModel):
    def __init__(self, drift):
        self.drift = drift

    def initial(self):
        return Normal(0.0, 1.0)

    def transition(self, x, step):
        return Normal(x + self.drift, 1.0)

    def observation(self, x, step):
        return Normal(x, 1.0)


PROBLEM = {"model": Drifting, "y": Y, "n_particles": 8, "rng": 0}
CHAIN = PROBLEM | {
    "priors": PRIORS,
    "n_draws": 2,
    "x0": {"drift": 0.1},
    "n_chains": 1,
    "burn_in": 0,
}
POPULATION = PROBLEM | {"priors": PRIORS, "n_draws": 4, "n_chains": 2, "n_moves": 1}
SEARCH = PROBLEM | {"x0": {"drift": 0.1}, "n_iterations": 1}


@cache
def posterior():
    return learning.pmmh(**CHAIN, times=[-3.0, -2.0, -1.0])


@cache
def sequential():
    return learning.smc2(**POPULATION | {"y": Y[:2]})


@cache
def fit():
    return learning.maximum_likelihood(**SEARCH)


@cache
def profile():
    return fit().profile("drift", [-1e3, -1.0, 1.0, 1e3], rng=0)


def method(make, function):
    """A method of a result that is made when the test runs."""

    def call(**arguments):
        return function(make(), **arguments)

    _, *parameters = inspect.signature(function).parameters.values()
    call.__signature__ = inspect.Signature(parameters)
    return call


# A likelihood of zero has a standard error of NaN, which is what `nan` allows below.
LONG = ["burn_in", "thin"]
CALLS = {
    "learning.Fit.profile": Call(
        method(fit, learning.Fit.profile), name="drift", values=[0.0, 1.0], rng=0, nan=["values"]
    ),
    "learning.Posterior.forecast": Call(
        method(posterior, learning.Posterior.forecast), n_paths=1, times=TIMES
    ),
    "learning.Profile.confidence_interval": Call(
        method(profile, learning.Profile.confidence_interval)
    ),
    "learning.SequentialPosterior.update": Call(
        method(sequential, learning.SequentialPosterior.update), y=Y
    ),
    "learning.log_likelihoods": Call(
        learning.log_likelihoods,
        **PROBLEM,
        parameters={"drift": [0.0, 1.0]},
        n_runs=2,
        times=TIMES,
        nan=["y"],
    ),
    "learning.maximum_likelihood": Call(learning.maximum_likelihood, **SEARCH),
    "learning.particle_gibbs": Call(learning.particle_gibbs, **CHAIN, lengthy=LONG),
    "learning.pmmh": Call(learning.pmmh, **CHAIN, lengthy=LONG),
    "learning.smc2": Call(learning.smc2, **POPULATION),
    "learning.tempered_smc": Call(
        learning.tempered_smc,
        log_likelihood=lambda x: -x * x,
        prior=Normal(0.0, 1.0),
        n_draws=4,
        n_chains=2,
        n_moves=1,
        rng=0,
    ),
}


@pytest.mark.parametrize("name", CALLS)
def test_bad_input(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    assert_handles_bad_input(CALLS[name])


def test_every_callable_is_tried():
    assert_covers(CALLS, "learning")
