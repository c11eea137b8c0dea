import numpy as np
import pytest
from helpers import assert_mean, assert_uniform, grid_solution
from scipy import stats

import fermiac as fm
from fermiac import models

every_model = pytest.mark.parametrize(
    "model",
    [
        models.StochasticVolatility(),
        models.NonlinearToy(),
        models.BearingsOnly(),
        models.SIR(),
        models.LinearGaussian([[1, 1], [0, 1]], [0, 1], np.eye(2), 1),
    ],
    ids=lambda model: type(model).__name__,
)


@every_model
def test_every_model_runs_at_vector_speed(model):
    assert fm.explain(model).slow == ()


@every_model
def test_every_model_is_traced_only_once(model, monkeypatch):
    _, y = model.simulate(3, rng=0)
    first = fm.particle_filter(model, y, 8, history=True, rng=0)
    monkeypatch.setattr("fermiac.statespace._stage.trace", None)
    assert fm.particle_filter(model, y, 8, rng=0).log_likelihood == first.log_likelihood


def test_the_toy_model_against_quadrature(rng):
    y, grid = [0.4, 3.1, 9.0, 0.2, 6.5], np.linspace(-35, 35, 1000)
    log_likelihood, exact, smoothed = grid_solution(
        grid,
        stats.norm(0, np.sqrt(10)).pdf,
        lambda x, new, t: stats.norm.pdf(
            new, x / 2 + 25 * x / (1 + x**2) + 8 * np.cos(1.2 * t), np.sqrt(10)
        ),
        lambda x, t: stats.norm.pdf(y[t], x**2 / 20),
        len(y),
    )
    runs = [
        fm.particle_filter(models.NonlinearToy(), y, 20_000, history=True, rng=rng)
        for _ in range(25)
    ]
    assert_mean([run.log_likelihood for run in runs], log_likelihood)
    assert_mean([run.mean for run in runs], exact @ grid)
    assert_mean([fm.smooth(run, 300, rng=rng).mean for run in runs], smoothed @ grid)


def test_bearings_only_dynamics_and_sensor(rng):
    times, sensor = rng.exponential(size=20_000).cumsum(), rng.normal(size=(20_000, 2))
    x, y = models.BearingsOnly().simulate(20_000, times=times, inputs=sensor, rng=rng)
    dt = np.diff(times)[:, None]
    kick = np.diff(x[:, 2:], axis=0) / (0.001 * np.sqrt(dt))
    drift = (np.diff(x[:, :2], axis=0) - x[:-1, 2:] * dt) / (0.001 * dt**1.5)
    assert_mean(
        np.c_[kick**2, drift**2, kick * drift, kick.prod(1)], [1, 1, 1 / 3, 1 / 3, 0.5, 0.5, 0]
    )
    east, north = (x[:, :2] - sensor).T
    assert_uniform(stats.norm.cdf(np.angle(np.exp(1j * y) / (east + 1j * north)), 0, 0.05))


def test_a_bearing_wraps_around():
    model = models.BearingsOnly(initial_mean=(-1, 0, 0, 0))
    first, second = (fm.particle_filter(model, [angle], rng=0) for angle in (np.pi, -np.pi))
    assert first.log_likelihood == pytest.approx(second.log_likelihood)
    assert first.ess[0] > 400


def test_sir_first_substep_and_conservation(rng):
    model = models.SIR(initial_infected=100, n_substeps=1, removal_rate=0)
    x = fm.particle_filter(model, [np.nan] * 2, 50_000, times=[0, 0.25], rng=rng).particles
    assert (x["S"] + x["I"] + x["R"] == 763).all()
    assert_mean(x["S"], 663 * np.exp(-0.25 * 3.65096 * 100 / 763))
    assert_mean(x["R"], 100 * (1 - np.exp(-0.25 * 2.09665)))


def test_a_volatility_that_is_not_stationary_is_refused():
    with pytest.raises(ValueError, match="rho must be between"):
        fm.particle_filter(models.StochasticVolatility(rho=1.0), [0.0])
