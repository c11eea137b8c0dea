import copy
import math
import multiprocessing
import pickle
import threading
import tracemalloc
from concurrent.futures import ProcessPoolExecutor

import numpy as np
import pandas as pd
import pytest
from helpers import Chain, Model, assert_mean, assert_uniform
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import fermiac as fm
from fermiac.distributions import MultivariateNormal, Normal, Poisson

pytestmark = pytest.mark.filterwarnings("ignore::fermiac.WeightCollapseWarning")
Y = np.cumsum(np.cos(np.arange(24.0) ** 2))
PAIRS = np.where(np.arange(48).reshape(24, 2) % 7 < 2, np.nan, Y[:, None] + [0, 0.5])
DATES = pd.to_datetime("2020-01-01") + pd.to_timedelta(np.arange(24) ** 2, "h")
TIMED = Model(transition=lambda x, step: Normal(x + np.sin(step.time), np.sqrt(step.dt)))
# A model, y, and the batch call's times and inputs.
RUNS = {
    "volatility": (fm.models.StochasticVolatility(), Y, {}),
    "integers": (Chain(), (Y > 0).astype(int).tolist(), {}),
    "counts and a late start": (fm.models.SIR(), [None, 1, 6, 26, None, 222], {}),
    "gaps": (
        Model(observation=lambda x, step: MultivariateNormal([x, x], [[2, 1], [1, 3]])),
        PAIRS,
        {},
    ),
    "dicts": (
        Model(observation=lambda x, step: {"a": Normal(x), "b": Poisson(np.exp(x / 9))}),
        [{"a": 1.0, "b": 2}, {"b": 1, "a": 0.5}, {"b": 3}, {"a": 2, "b": None}],
        {},
    ),
    "numbers": (TIMED, Y, {"times": np.arange(24) ** 1.3}),
    "nanoseconds": (TIMED, Y, {"times": 2**60 + np.arange(24)}),
    "dates": (TIMED, Y, {"times": DATES}),
    "inputs that turn real": (
        Model(transition=lambda x, step: Normal(x + step.input)),
        Y[:5],
        {"inputs": [0, 1, 0.5, 2, -1]},
    ),
    "a state that turns real": (Model(initial=lambda: 0), Y, {}),
    "branches": (
        Model(transition=lambda x, step: Normal(x, 3.0 if step.index % 3 == 2 else 0.5)),
        Y,
        {},
    ),
    "vectorized": (
        Model(observation=lambda x, step: Normal(fm.vectorized(np.cbrt)(x))),
        [None, *Y[:3], None, 1.0],
        {},
    ),
}


def feed(tracker, y, extra, rows):
    increments = []
    for k in rows:
        keywords = {name[:-1]: values[k] for name, values in extra.items()}
        increments.append(tracker.update(y[k], **keywords))
    return increments


def assert_same(tracker, batch):
    np.testing.assert_equal(tracker.log_likelihood, batch.log_likelihood)
    np.testing.assert_equal(tracker.particles, batch.particles)
    np.testing.assert_array_equal(tracker.weights, batch.weights)
    assert tracker.ess == batch.ess[-1]


@pytest.mark.parametrize("history", [False, True])
@pytest.mark.parametrize("name", RUNS)
def test_the_bits_are_the_batch_calls_through_a_file_and_a_copy(name, history, tmp_path):
    model, y, extra = RUNS[name]
    batch = fm.particle_filter(model, y, 1100, history=True, workers=1, rng=4, **extra)
    tracker, half = fm.ParticleFilter(model, 1100, history=history, workers=2, rng=4), len(y) // 2
    increments = feed(tracker, y, extra, range(half))
    tracker.save(tmp_path / "filter")
    for twin in (fm.ParticleFilter.load(tmp_path / "filter", model), copy.copy(tracker), tracker):
        rest = feed(twin, y, extra, range(half, len(y)))
        assert increments + rest == batch.log_likelihood_increments.tolist()
        assert_same(twin, batch)
        if history:
            result = twin.result()
            for field in ("mean", "var", "ess", "resampled", "times"):
                np.testing.assert_equal(getattr(result, field), getattr(batch, field))
            paths = (fm.smooth(each, 9, rng=1).paths for each in (result, batch))
            np.testing.assert_equal(*paths)


@given(
    st.lists(st.none() | st.floats(-3, 3), min_size=1, max_size=12),
    st.sampled_from(["systematic", "stratified", "residual", "multinomial"]),
    st.sampled_from([0, 0.7, 1]),
    st.integers(1, 600),
)
def test_any_options(y, resampling, threshold, count):
    options = {"resampling": resampling, "ess_threshold": threshold, "rng": count}
    model = fm.models.NonlinearToy()
    tracker, batch = (
        fm.ParticleFilter(model, count, **options),
        fm.particle_filter(model, y, count, **options),
    )
    feed(tracker, y, {}, range(len(y)))
    assert_same(tracker, batch)
    assert (tracker.mean, tracker.var, tracker.n_steps) == (batch.mean[-1], batch.var[-1], len(y))


def test_rows_of_frames():
    frame = pd.DataFrame({"a": Y[:4], "b": [1, 0, 2, 1]})
    model = Model(
        transition=lambda x, step: Normal(x + step.input["b"]),
        observation=lambda x, step: {"a": Normal(x), "b": Poisson(2.0)},
    )
    batch = fm.particle_filter(model, frame, 100, inputs=frame, rng=0)
    for rows in (
        [row for _, row in frame.iterrows()],
        [frame.iloc[[k]] for k in range(4)],
        frame.to_dict("records"),
        list(frame.itertuples(index=False)),
        frame.to_records(index=False),
    ):
        tracker = fm.ParticleFilter(model, 100, rng=0)
        feed(tracker, rows, {"inputs": rows}, range(4))
        assert_same(tracker, batch)


def test_columns_are_matched_by_name():
    model = Model(observation=lambda x, step: Normal(np.stack([x, 2 * x]), 1.0))
    frame = pd.DataFrame({"near": [1.0, 2.0], "far": [3.0, 5.0]})
    online = fm.ParticleFilter(model, rng=0)
    online.update(frame.iloc[0])
    with pytest.raises(ValueError, match=r"y\['far'\] is inf"):
        online.update(frame.iloc[1] * [1, np.inf])
    online.update(frame.iloc[1, ::-1])
    assert online.log_likelihood == fm.particle_filter(model, frame, rng=0).log_likelihood


def test_an_update_that_raises_changes_nothing():
    def observation(x, step):
        if step.input == 9:
            raise KeyboardInterrupt
        return fm.distributions.Uniform(x - 50, x + 50 * step.input) if step.input else Normal(x)

    model = Model(observation=observation)
    tracker = fm.ParticleFilter(model, 700, rng=0)
    with pytest.raises(ValueError, match="shape"):
        fm.ParticleFilter(RUNS["gaps"][0]).update([1.0, 2, 3])
    for k, y in enumerate(Y[:6]):
        for error, message, options in [
            (fm.ZeroLikelihoodError, rf"y\[{k}\] = 999", {"y": 999.0, "input": 1}),
            (fm.ModelError, f"time index {k}", {"y": 0.0, "input": -5}),
            (KeyboardInterrupt, None, {"y": 0.0, "input": 9}),
            (ValueError, "must be finite", {"y": np.inf, "input": 0}),
            (TypeError, "must hold numbers", {"y": "1", "input": 0}),
        ]:
            with pytest.raises(error, match=message):
                tracker.update(**options)
        tracker.update(y, input=0)
    assert_same(tracker, fm.particle_filter(model, Y[:6], 700, inputs=[0] * 6, rng=0))


def test_a_refused_first_row_does_not_fix_the_form():
    tracker = fm.ParticleFilter(RUNS["gaps"][0], rng=0)
    with pytest.raises(ValueError, match="shape"):
        tracker.update([1.0, 2, 3])
    assert math.isfinite(tracker.update([1.0, 2]))


def test_rows_must_be_alike():
    tracker = fm.ParticleFilter(Model(), 50)
    with pytest.raises(ValueError, match="before its first update"):
        _ = tracker.mean
    tracker.update(1.0, time=5)
    for options, message in [
        ({"y": [1.0, 2.0], "time": 6}, r"y has had shape \(\), but this one has shape \(2,\)"),
        ({"y": 1.0}, "time must be given always or never"),
        ({"y": 1.0, "time": 4.5}, "must not decrease"),
        ({"y": 1.0, "time": np.nan}, "no time may be missing"),
        ({"y": 1.0, "time": "2020-01-01"}, "times so far were like 5"),
        ({"y": 1.0, "time": 6, "input": 1}, "input must be given always or never"),
    ]:
        with pytest.raises(ValueError, match=message):
            tracker.update(**options)
    with pytest.raises(ValueError, match="history=True"):
        tracker.result()
    assert tracker.n_steps == 1


def test_one_update_at_a_time():
    inside, done = threading.Event(), threading.Event()

    @fm.vectorized
    def wait(x):
        if len(x) == 50:
            inside.set()
            done.wait(10)
        return x

    tracker = fm.ParticleFilter(Model(observation=lambda x, step: Normal(wait(x))), 50)
    thread = threading.Thread(target=tracker.update, args=[0.0])
    thread.start()
    inside.wait(10)
    with pytest.raises(RuntimeError, match="one at a time"):
        tracker.update(0.0)
    done.set()
    thread.join()
    assert tracker.n_steps == 1


def test_the_model_is_copied_and_can_be_replaced(rng):
    model = fm.models.StochasticVolatility()
    tracker = fm.ParticleFilter(model, 5000, rng=rng)
    model.mu = 50.0
    tracker.update(None)
    assert abs(tracker.mean + 1.02) < 0.1
    tracker.model = fm.models.StochasticVolatility(mu=9, rho=0)
    tracker.update(None)
    assert abs(tracker.mean - 9) < 0.1
    with pytest.raises(ValueError, match=r"states have shape \(\), but this model's"):
        tracker.model = fm.models.SIR()


def test_a_global_changed_midway_does_not_reach_later_runs():
    noise = [0.2]
    model = Model(transition=lambda x, step: Normal(x + 0.125, noise[0]))
    tracker = fm.ParticleFilter(model, 100, rng=1)
    tracker.update(0.1)
    noise[0] = 50.0
    tracker.update(None)
    noise[0] = 0.2
    assert fm.particle_filter(model, [0.1, None], 100, rng=1).var[1] < 2


def test_one_warning_of_collapse():
    tracker = fm.ParticleFilter(Model(), 1000, rng=0)
    tracker.update(0.0)
    with pytest.warns(fm.WeightCollapseWarning, match="at time index 1") as caught:
        feed(tracker, [500.0, -500.0], {}, range(2))
    assert len(caught) == 1


def test_forecasts_against_the_kalman_filter(rng):
    tracker = fm.ParticleFilter(
        Model(transition=lambda x, step: Normal(x + step.index)), 200_000, rng=rng
    )
    assert_uniform(stats.norm.cdf(tracker.forecast(1, 3000, rng=rng).states[:, 0]))
    tracker.update(1.0)
    before = tracker.particles
    forecast = tracker.forecast(3, 3000, rng=rng)
    assert forecast.times.tolist() == [1, 2, 3]
    assert_uniform(stats.norm(6.5, np.sqrt(3.5)).cdf(forecast.states[:, 2]))
    assert_uniform(stats.norm(1.5, np.sqrt(2.5)).cdf(forecast.observations[:, 0]))
    assert_mean((forecast.observations - forecast.states) ** 2, 1)
    np.testing.assert_array_equal(tracker.particles, before)


def test_forecasts_with_dates_and_failures():
    model = Model(transition=lambda x, step: step.time + 100 * step.dt + np.sqrt(step.input))
    tracker = fm.ParticleFilter(model, 10)
    tracker.update(None, time="2021-03-01", input=0)
    tracker.update(None, time="2021-03-03", input=0)
    days = ["2021-03-04", "2021-03-09"]
    assert tracker.forecast(2, 1, times=days, inputs=[0, 4]).states.tolist() == [[103, 510]]
    with pytest.raises(fm.ModelError, match=r"transition\(\) gave NaN at time index 3"):
        tracker.forecast(2, times=days, inputs=[0, -4])
    with pytest.raises(ValueError, match=r"has had shape \(\), but this one has shape \(2,\)"):
        tracker.forecast(times=days, inputs=np.eye(2))
    with pytest.raises(ValueError, match="times must be given always or never"):
        tracker.forecast(2, inputs=[0, 0])


def _go_on(tracker):
    feed(tracker, Y, {}, range(10, 24))
    return tracker


def test_pickling_between_processes():
    model = fm.models.StochasticVolatility()
    tracker = pickle.loads(pickle.dumps(fm.ParticleFilter(model, 900, rng=1)))
    feed(tracker, Y, {}, range(10))
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        assert_same(
            pool.submit(_go_on, tracker).result(60), fm.particle_filter(model, Y, 900, rng=1)
        )


def test_memory_is_flat():
    tracker = fm.ParticleFilter(fm.models.StochasticVolatility(), 16, rng=0)
    feed(tracker, Y, {}, range(24))
    tracemalloc.start()
    for _ in range(50_000):
        tracker.update(0.3)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 10_000


def test_a_forecast_has_a_step_for_each_row_of_its_inputs():
    tracker = fm.ParticleFilter(fm.LinearGaussian(1, 0, 1, 1, 0, 0, input_matrix=1), 5, rng=0)
    tracker.update(0.0, input=0.0)
    ahead = tracker.forecast(n_paths=1, inputs=[1.0, 2.0, 4.0])
    assert (ahead.states.tolist(), ahead.times.tolist()) == ([[1, 3, 7]], [1, 2, 3])


def test_a_batch_result_forecasts_as_the_online_filter_does():
    model = Model(transition=lambda x, step: Normal(x + step.input * step.dt, 1.0))
    y, times, inputs = [0.3, None, 2.0], [0.0, 0.5, 2.0], [1.0, 2.0, -1.0]
    filtered = fm.particle_filter(model, y, 300, times=times, inputs=inputs, history=True, rng=0)
    tracker = fm.ParticleFilter(model, 300, rng=0)
    for value, time, drift in zip(y, times, inputs, strict=True):
        tracker.update(value, time=time, input=drift)
    ahead = {"times": [3.0, 7.0], "inputs": [0.5, 3.0], "rng": 1}
    found, expected = filtered.forecast(**ahead), tracker.forecast(**ahead)
    np.testing.assert_array_equal(found.observations, expected.observations)
    assert_mean(found.states[:, 1], filtered.mean[-1] + 0.5 + 12)
    with pytest.raises(ValueError, match="history=True"):
        fm.particle_filter(Model(), y).forecast()
