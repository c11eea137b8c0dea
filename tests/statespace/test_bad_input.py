import ctypes
import inspect
from functools import cache

import numpy as np
import pytest
from bad_input import Call, assert_covers, assert_handles_bad_input
from helpers import Model

import fermiac as fm
from fermiac import models, statespace
from fermiac.capi import Callback
from fermiac.distributions import Normal

Y, TIMES, INPUTS = [0.3, -0.2, 0.5], [0.0, 1.0, 2.5], [0.1, 0.2, 0.3]
WALK = fm.LinearGaussian(1.0, 1.0, 1.0, 1.0)
PUSHED = fm.LinearGaussian(1.0, 1.0, 1.0, 1.0, input_matrix=1.0)
SWITCHING = fm.SwitchingLinear([[0.9, 0.1], [0.2, 0.8]], [WALK, WALK])
CONTROLS, READINGS = [(0.0, 1.0, 0.1)], [(0.0, 5.0, 0.0), (1.0, 4.0, 0.1)]


@Callback
def zeros(n, points, n_in, out, n_out, rng, user_data):
    ctypes.memset(out, 0, 8 * n * n_out)
    return n


def built(kind, use):
    """A function with the arguments of a class, which puts the instance to some use."""

    def call(**arguments):
        return use(kind(**arguments))

    call.__signature__ = inspect.signature(kind)
    return call


def method(make, name):
    """A method of an object that is made when the test runs."""

    def call(**arguments):
        return getattr(make(), name)(**arguments)

    call.__signature__ = inspect.signature(getattr(make(), name))
    return call


def compiled_model(initial, transition, observation_density, **options):
    return run_filter(fm.CompiledModel(initial, transition, observation_density, **options))


def simulate(model):
    return model.simulate(2, rng=0)


def run_filter(model):
    return fm.particle_filter(model, Y, 8, rng=0)


def drive(slam):
    return slam.update(CONTROLS, READINGS), slam.pose


def move(vehicle):
    return vehicle(np.zeros(3), fm.Step(input=np.array([1.0, 0.1])))


def follow(tracker):
    return [tracker.update(y) for y in Y], tracker.mean


@cache
def filtered():
    return fm.particle_filter(WALK, Y, 8, history=True, rng=0)


@cache
def smoothed():
    return fm.smooth(filtered(), 8, rng=0)


def tracker():
    tracker = fm.ParticleFilter(PUSHED, 8, lag=2, rng=0)
    tracker.update(0.1, time=-1.0, input=0.0)
    return tracker


def new_slam():
    return fm.FastSLAM(0.1, 0.1, 4, rng=0)


@cache
def mapped():
    drive(slam := new_slam())
    return slam


def load(path, model, additive=None, workers=None):
    fm.ParticleFilter(WALK, 8, rng=0).save("saved")
    return follow(fm.ParticleFilter.load(path, model, additive=additive, workers=workers))


SERIES = {"times": TIMES, "inputs": INPUTS}
CALLS = {
    # Its user_data goes straight to fermiac.compiled, and is tried there.
    "CompiledModel": Call(
        compiled_model,
        initial=zeros,
        transition=zeros,
        observation_density=zeros,
        state_shape=2,
        transition_density=zeros,
        observation=zeros,
        observation_shape=2,
    ),
    "CompiledModel.simulate": Call(PUSHED.simulate, n_steps=3, **SERIES),
    "ConditionallyLinear.simulate": Call(SWITCHING.simulate, n_steps=3),
    "FastSLAM": Call(
        built(fm.FastSLAM, drive), range_noise=0.1, bearing_noise=0.1, initial_pose=(0, 0, 0)
    ),
    "FastSLAM.landmarks": Call(method(mapped, "landmarks")),
    "FastSLAM.path": Call(method(mapped, "path")),
    "FastSLAM.update": Call(method(new_slam, "update"), controls=CONTROLS, readings=READINGS),
    "Linear": Call(
        built(fm.Linear, lambda law: law.given([1.0, 2.0]).sample(rng=0)),
        matrix=[[1.0, 0.0], [1.0, 1.0]],
        cov=[[1.0, 0.0], [0.0, 1.0]],
        offset=[0.0, 1.0],
    ),
    "Linear.given": Call(fm.Linear([1.0, 2.0], 1.0).given, z=[1.0, 2.0]),
    "LinearGaussian": Call(
        built(fm.LinearGaussian, lambda model: fm.kalman_smoother(model, Y, inputs=INPUTS)),
        transition_matrix=[[1.0, 1.0], [0.0, 1.0]],
        transition_cov=[[1.0, 0.0], [0.0, 1.0]],
        observation_matrix=[1.0, 0.0],
        observation_cov=1.0,
        initial_mean=[0.0, 0.0],
        input_matrix=[1.0, 0.0],
        # No one argument is to blame for that.
        words=["overflowed"],
    ),
    "ParticleFilter": Call(built(fm.ParticleFilter, follow), model=WALK, n_particles=8),
    "ParticleFilter.forecast": Call(method(cache(tracker), "forecast"), n_paths=4, **SERIES),
    "ParticleFilter.lagged_sample": Call(method(cache(tracker), "lagged_sample")),
    "ParticleFilter.load": Call(load, path="saved", model=WALK),
    "ParticleFilter.save": Call(method(cache(tracker), "save"), path="saved"),
    "ParticleFilter.update": Call(method(tracker, "update"), y=0.1, time=1.0, input=0.5),
    # It is a plain record, which holds whatever it is given.
    "Step": Call(fm.Step, nan=True),
    "SwitchingLinear": Call(
        built(fm.SwitchingLinear, run_filter),
        transition_probabilities=[[0.9, 0.1], [0.2, 0.8]],
        regimes=[WALK, WALK],
        initial_probabilities=[0.5, 0.5],
    ),
    "explain": Call(fm.explain, model=PUSHED, y=Y, **SERIES),
    "explain with no data": Call(fm.explain, model=WALK),
    "kalman_filter": Call(fm.kalman_filter, model=PUSHED, y=Y, inputs=INPUTS),
    "kalman_smoother": Call(fm.kalman_smoother, model=WALK, y=Y),
    "map_path": Call(fm.map_path, filtered=filtered()),
    "particle_filter": Call(fm.particle_filter, model=PUSHED, y=Y, n_particles=8, **SERIES),
    "particle_filter of regimes": Call(fm.particle_filter, model=SWITCHING, y=Y, n_particles=8),
    "smooth": Call(fm.smooth, filtered=filtered(), n_paths=8),
    "suggest_particles": Call(
        fm.suggest_particles,
        model=WALK,
        y=Y,
        n_runs=5,
        max_particles=100,
        rng=0,
        lengthy=["n_runs"],
    ),
    "models.BearingsOnly": Call(
        built(models.BearingsOnly, simulate), initial_mean=(1, 1, 0, 0), initial_scale=(1, 1, 1, 1)
    ),
    "models.NonlinearToy": Call(built(models.NonlinearToy, simulate)),
    "models.SIR": Call(built(models.SIR, simulate), n_substeps=1),
    "models.StochasticVolatility": Call(built(models.StochasticVolatility, simulate)),
    "statespace.Ackermann": Call(
        built(statespace.Ackermann, move), wheelbase=2.0, sensor_offset=(1.0, 0.5)
    ),
    "statespace.FilterResult.expect": Call(filtered().expect, function=np.square),
    "statespace.FilterResult.forecast": Call(filtered().forecast, n_steps=2, n_paths=4, rng=0),
    "statespace.FilterResult.quantile": Call(filtered().quantile, q=[0.1, 0.9]),
    "statespace.FilterResult.weighted_sample": Call(filtered().weighted_sample),
    "statespace.KalmanResult.quantile": Call(fm.kalman_filter(WALK, Y).quantile, q=[0.1, 0.9]),
    "statespace.SmoothResult.expect": Call(smoothed().expect, function=np.square),
    "statespace.SmoothResult.quantile": Call(smoothed().quantile, q=[0.1, 0.9]),
    "statespace.SmoothResult.weighted_sample": Call(smoothed().weighted_sample, index=0),
    "statespace.Unicycle": Call(built(statespace.Unicycle, move)),
}


@pytest.mark.parametrize("name", CALLS)
def test_bad_input(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    assert_handles_bad_input(CALLS[name])


def test_every_callable_is_tried():
    assert_covers(CALLS, "statespace", "models")


def test_the_largest_state_is_filtered():
    model = Model(lambda: np.arange(100_000.0), lambda x, step: x + 1, lambda x, step: Normal(x[0]))
    np.testing.assert_array_equal(fm.particle_filter(model, Y, 1).mean[-1], np.arange(2, 100_002))


@pytest.mark.parametrize(
    "start",
    [
        np.zeros(100_001),
        {"a": Normal(np.zeros(60_000)), "b": Normal(np.zeros(60_000))},
        Normal(np.zeros((5000, 1)), np.ones(5000)),
    ],
    ids=["values", "parts", "too many to draw"],
)
@pytest.mark.parametrize("use", [run_filter, simulate, fm.ParticleFilter, fm.explain])
def test_a_larger_state_is_refused(start, use):
    with pytest.raises(ValueError, match=r"state has [\d,]+ entries, and may have at most 100,000"):
        use(Model(lambda: start))


def test_other_sizes_past_their_limits():
    with pytest.raises(ValueError, match="a row of y has 1,000,001 entries"):
        fm.particle_filter(WALK, np.zeros((1, 1_000_001)))
    with pytest.raises(ValueError, match="observation_matrix has 1,001 entries"):
        fm.LinearGaussian(1.0, 1.0, np.ones(1001), 1.0)
    with pytest.raises(ValueError, match="transition_matrix has 1,001 entries"):
        fm.LinearGaussian(np.ones(1001), 1.0, np.ones(1001), 1.0)
    wide = fm.LinearGaussian(np.eye(101), 1.0, np.ones(101), 1.0)
    with pytest.raises(ValueError, match="linear part of the state has 101 entries"):
        run_filter(fm.SwitchingLinear([[1.0]], [wide]))


@pytest.mark.parametrize(
    "run",
    [
        lambda y: fm.particle_filter(WALK, y, rng=0),
        lambda y: list(map(fm.ParticleFilter(WALK, rng=0).update, y)),
    ],
    ids=["batch", "online"],
)
def test_weights_that_are_lost_to_rounding_are_warned_of(run):
    with pytest.warns(fm.WeightCollapseWarning, match="time index 1, .* rounding") as caught:
        run([0.0, 1e18, 0.0])
    assert len(caught) == 1


def test_a_sensor_needs_both_its_coordinates():
    with pytest.raises(ValueError, match=r"inputs must be \(east, north\)"):
        models.BearingsOnly().simulate(3, inputs=INPUTS)
