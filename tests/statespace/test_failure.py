import io
import math
import pickle
import sys
import warnings

import numpy as np
import pytest
from helpers import Model, Score

import fermiac as fm
from fermiac import _runtime
from fermiac.distributions import Bernoulli, MultivariateNormal, Normal, Poisson, Uniform

Y = [0.0] * 6


def failure(model, y=Y, **options):
    with pytest.raises(fm.ModelError) as caught:
        fm.particle_filter(model, y, 3000, rng=0, **options)
    return caught.value


@pytest.mark.parametrize("workers", [1, 3])
@pytest.mark.parametrize("threshold", [0, 1])
def test_a_nan_from_the_transition_names_it_and_the_state(workers, threshold):
    model = Model(transition=lambda x, step: np.where((step.index == 3) & (x > 1), np.nan, x))
    error = failure(model, workers=workers, ess_threshold=threshold)
    assert (error.method, error.index) == ("transition", 3)
    assert error.state > 1
    assert str(error) == f"transition() gave NaN at time index 3, given the state {error.state}"
    assert pickle.loads(pickle.dumps(error)).index == 3


def test_a_nan_is_caught_where_nothing_observes_it():
    model = Model(
        lambda: {"x": Normal(), "z": 1.0},
        lambda x, step: {"x": x["x"], "z": np.log(x["z"])},
        lambda x, step: Normal(x["x"]),
    )
    error = failure(model, [0, np.nan, np.nan, np.nan])
    assert (error.method, error.index, error.state["z"]) == ("transition", 3, -np.inf)


@pytest.mark.parametrize(
    ("model", "method", "message"),
    [
        (Model(initial=lambda: Normal(0, -1)), "initial", "scale is -1"),
        (Model(initial=lambda: np.sqrt(Normal(3).sample())), "initial", "gave NaN"),
        (Model(transition=lambda x, step: Normal(x, x + 2.5)), "transition", "scale is -"),
        (Model(transition=lambda x, step: Normal(np.sqrt(x))), "transition", "loc is nan"),
        (
            Model(transition=lambda x, step: 1.0 * Bernoulli(x / 5 + 0.5).sample()),
            "transition",
            "p is",
        ),
        (
            Model(transition=lambda x, step: 1.0 * (Poisson(x + 2.5).sample() > 0)),
            "transition",
            "mu is -",
        ),
        (Model(observation=lambda x, step: Normal(x, 3.5 - step.index)), "observation", "index 4"),
        (Model(observation=lambda x, step: Poisson(x)), "observation", "mu is -"),
        (Model(observation=lambda x, step: Score(np.log(x))), "observation", "NaN"),
        (Model(observation=lambda x, step: Score(np.inf)), "observation", "+inf"),
        (Model(observation=lambda x, step: Normal(x, 0)), "observation", "scale of zero"),
        (
            Model(observation=lambda x, step: x + Normal().sample()),
            "observation",
            "needs a density",
        ),
        (
            Model(observation=lambda x, step: MultivariateNormal([x], [[x + 2.5]])),
            "observation",
            "semidef",
        ),
    ],
)
def test_the_cause_is_named(model, method, message):
    error = failure(model)
    assert error.method == method
    assert f"{method}()" in str(error)
    assert message in str(error)


def test_the_slow_path_fails_in_the_same_way():
    with pytest.warns(fm.SlowPathWarning):
        error = failure(Model(transition=lambda x, step: Normal(x, math.tanh(x + 2.5))))
    assert (error.method, error.index) == ("transition", 1)
    assert error.state < -2.5


def test_a_particle_with_no_weight_may_misbehave():
    model = Model(
        transition=lambda x, step: np.sqrt(x), observation=lambda x, step: Bernoulli(x > -0.0)
    )
    filtered = fm.particle_filter(model, [1, 1, 1], ess_threshold=0, rng=0)
    alive = filtered.weights > 0
    assert np.isfinite(filtered.particles).all()
    assert filtered.mean[-1] == pytest.approx(filtered.particles[alive].mean())


def test_an_infinite_state_with_no_weight_leaves_the_moments_finite():
    model = Model(transition=lambda x, step: np.where(x > 1, np.inf, x))
    filtered = fm.particle_filter(model, [0, 0], rng=0)
    alive = filtered.weights > 0
    assert filtered.mean[-1] == pytest.approx(filtered.particles[alive] @ filtered.weights[alive])


def test_an_impossible_observation():
    model = Model(observation=lambda x, step: Uniform(x - 1, x + 1))
    with pytest.raises(fm.ZeroLikelihoodError, match=r"time index 2.*y\[2\] = 99\.0") as caught:
        fm.particle_filter(model, [0, 0, 99, 0], 2000, workers=2)
    assert caught.value.index == 2


def test_collapsed_weights_warn_once():
    with pytest.warns(
        fm.WeightCollapseWarning, match="2 of 4 steps, first at time index 1"
    ) as caught:
        fm.particle_filter(Model(), [0, 400, np.nan, -400], rng=0)
    assert len(caught) == 1
    assert caught[0].filename == __file__


@pytest.mark.parametrize(
    ("model", "y", "message"),
    [
        (Model, Y, r"instance, as in Model\(\)"),
        ("walk", Y, "has no initial"),
        (Model(initial=lambda: None), Y, "got None"),
        (Model(initial=lambda: {"a": {"b": 1}}), Y, r"the state\['a'\] must be a number"),
        (Model(initial=list), Y, "the state is empty"),
        (Model(transition=lambda x, step: None), Y, r"transition\(\) returned None"),
        (
            Model(transition=lambda x, step: [x, x]),
            Y,
            r"shape \(\), but transition\(\) returned shape \(2,\)",
        ),
        (Model(transition=lambda x, step: {"x": x}), Y, r"not a dict, but .* keys \['x'\]"),
        (Model(observation=lambda x, step: Normal([x, x])), Y, r"y has shape \(\).*shape \(2,\)"),
        (Model(observation=lambda x, step: Normal([[x], [x]])), [[0, 0]], r"shape \(2, 1\)"),
        (
            Model(observation=lambda x, step: {"a": Normal(x)}),
            {"a": Y, "b": Y},
            r"it has \['a', 'b'\]",
        ),
        (Model(), {"a": Y}, "must return a dict"),
    ],
)
def test_a_malformed_model_is_explained(model, y, message):
    with pytest.raises((ValueError, TypeError), match=message):
        fm.particle_filter(model, y)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"n_particles": 0}, "n_particles must be from 1"),
        ({"n_particles": 2.5}, "n_particles must be an integer"),
        ({"n_particles": 10**13}, "n_particles must be from 1"),
        ({"n_particles": 2 * 10**9, "history": True}, "GB of memory.*history=False"),
        ({"method": "unscented"}, "method must be one of 'bootstrap'"),
        ({"resampling": "fair"}, "resampling must be one of"),
        ({"ess_threshold": 1.5}, "ess_threshold must be from 0 to 1"),
        ({"ess_threshold": np.nan}, "ess_threshold must be from 0 to 1"),
        ({"workers": 0}, "workers must be from 1"),
        ({"history": "no"}, "history must be True or False"),
        ({"rng": -1}, "rng=-1"),
    ],
)
def test_bad_options_are_named(options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        fm.particle_filter(Model(), Y * 100, **options)


def test_summaries_need_history():
    filtered = fm.particle_filter(Model(), Y)
    for call in (
        lambda: filtered.quantile(0.5),
        lambda: filtered.expect(abs),
        lambda: fm.smooth(filtered),
    ):
        with pytest.raises(ValueError, match="history=True"):
            call()


class Terminal(io.StringIO):
    def isatty(self):
        return True


@pytest.mark.parametrize("has_tqdm", [True, False])
@pytest.mark.parametrize(
    ("stream", "delay", "progress", "shown"),
    [
        (Terminal, 0, None, True),
        (Terminal, 60, None, False),
        (Terminal, 0, False, False),
        (io.StringIO, 0, None, False),
        (io.StringIO, 60, True, True),
    ],
)
def test_progress_appears_for_a_long_run_that_is_watched(
    monkeypatch, has_tqdm, stream, delay, progress, shown
):
    monkeypatch.setattr(sys, "stderr", stream())
    monkeypatch.setattr(_runtime, "PROGRESS_DELAY", delay)
    if not has_tqdm:
        monkeypatch.setitem(sys.modules, "tqdm", None)
    with warnings.catch_warnings(action="error"):
        # With history, a run is never taken for one too brief to want a bar.
        fm.particle_filter(Model(), Y, history=True, progress=progress, rng=0)
    assert ("6/6" in sys.stderr.getvalue()) == shown


def test_an_integer_state_that_floats_cannot_hold_is_refused():
    model = Model(lambda: 2**53 - 3, lambda x, step: x + 1, lambda x, step: Normal())
    assert fm.particle_filter(model, [0.0] * 3, 5).particles[0] == 2**53 - 1
    with pytest.raises(fm.ModelError, match=r"under 2\*\*53.* at time index 3"):
        fm.particle_filter(model, [0.0] * 5, 5)
    guided = Model(
        lambda: Poisson(1.0), lambda x, step: Poisson(1.0),
        proposal=lambda x, y, step: Poisson(2.0**54),
    )  # fmt: skip
    with pytest.raises(fm.ModelError, match=r"proposal.*under 2\*\*53"):
        fm.particle_filter(guided, [0.0] * 2, 5, method="guided")


def test_a_column_without_its_frame_is_explained():
    named = Model(observation=lambda x, step: {"cases": Normal(x, 1.0)})
    with pytest.raises(ValueError, match=r"series.to_frame\(\)"):
        fm.particle_filter(named, [1.0, 2.0])
    warmed = Model(observation=lambda x, step: Normal(x + step.input["heat"], 1.0))
    with pytest.raises(IndexError, match=r"series.to_frame\(\)"):
        fm.particle_filter(warmed, [1.0, 2.0], inputs=[0.0, 1.0])


def test_forgotten_inputs_and_unreadable_dates_are_explained():
    with pytest.raises(TypeError, match="No inputs were given"):
        fm.particle_filter(Model(transition=lambda x, step: x + step.input["rain"]), [0.0, 1.0])
    with pytest.raises(TypeError, match="like 2020-01-31"):
        fm.particle_filter(Model(), [0.0, 1.0], times=["01/03/2020", "02/03/2020"])
    zoned = fm.particle_filter(
        Model(), [0.0, 1.0], times=["2020-01-01T00:00Z", "2020-01-01T06:00+02"]
    )
    assert np.diff(zoned.times) == np.timedelta64(4, "h")
