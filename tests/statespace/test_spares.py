"""A small run leaves its core for the next like it, which must not be able to tell."""

import io
import sys
import time
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass

import numpy as np
import pytest

import fermiac as fm
from fermiac import _runtime
from fermiac._trace.fingerprint import Recent
from fermiac.distributions import Normal, Uniform
from fermiac.statespace import _spares

pytestmark = pytest.mark.filterwarnings("ignore::fermiac.WeightCollapseWarning")
FIELDS = "log_likelihood_increments mean var probabilities ess resampled particles weights times"
N_STEPS = 7


@dataclass
class Pushed(fm.StateSpaceModel):
    """It reads every column of a step's row, and has two sensors."""

    pull: float = 0.8

    def initial(self):
        return Normal(0.0, 1.0)

    def transition(self, x, step):
        return Normal(self.pull * x + np.sin(step.time) + step.input, np.sqrt(step.dt))

    def proposal(self, x, y, step):
        return Normal((x + y[0]) / 2, 1.5)

    def observation(self, x, step):
        return Normal(x * np.array([1.0, -0.5]), 1.0)


class Branching(Pushed):
    def transition(self, x, step):
        return Normal(x + (2.0 if step.input > 0 else -1.0), 1.0)


class Fragile(Pushed):
    def transition(self, x, step):
        return Normal(x, step.input)

    def observation(self, x, step):
        return Uniform(x - 50, x + 50)


def switching(variance=4.0):
    regimes = [fm.LinearGaussian(0.9, v, [1, -0.5], 1.0, input_matrix=1) for v in (0.1, variance)]
    return fm.SwitchingLinear([[0.9, 0.1], [0.3, 0.7]], regimes)


def data(rng, gaps=()):
    y = rng.normal(size=(N_STEPS, 2))
    y.flat[list(gaps)] = np.nan
    times, inputs = rng.uniform(0.1, 2, N_STEPS).cumsum(), rng.normal(size=N_STEPS)
    return {"y": y, "times": times, "inputs": inputs, "rng": int(rng.integers(2**32))}


def contents(result):
    """A copy of all the numbers in a result."""
    parts = {name: getattr(result, name) for name in FIELDS.split()}
    parts |= {"log_likelihood": result.log_likelihood, "table": result._series.table}
    parts["sample"] = result.weighted_sample().samples
    return {
        name: {k: v.copy() for k, v in part.items()} if isinstance(part, dict) else np.copy(part)
        for name, part in parts.items()
    }


def fresh(model, **arguments):
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(_spares, "label_for", lambda *_: None)
        return contents(fm.particle_filter(model, **arguments))


@pytest.fixture
def reuses(monkeypatch):
    """Whether each run so far was served by a spare."""
    found, rerun = [], _spares.rerun

    def watched(label, *arguments):
        spare = rerun(label, *arguments)
        found.extend([spare is not None] * (label is not None))
        return spare

    monkeypatch.setattr(_spares, "_spares", Recent())
    monkeypatch.setattr(_spares, "rerun", watched)
    return found


@pytest.mark.parametrize("make", [Pushed, switching])
@pytest.mark.parametrize(
    "options",
    [
        {"n_particles": 37},
        {"n_particles": 700, "method": "guided", "resampling": "residual", "workers": 1},
        {"n_particles": 100, "method": "auxiliary", "resampling": "multinomial"},
        {"n_particles": 100, "resampling": "stratified", "ess_threshold": 1.0},
    ],
    ids=str,
)
def test_the_bits_are_those_of_a_fresh_run_and_stay_so(make, options, reuses, rng):
    """Some gaps differ only in which of a row's entries is missing."""
    models, runs = [make(), make(0.5)], []
    for gaps in [(), (0, 1, 6), (0, 1, 7), (4, 5, 12, 13)] * 2:
        for model in models:
            arguments = data(rng, gaps) | options
            expected = fresh(model, **arguments)
            runs.append((fm.particle_filter(model, **arguments), expected))
    assert all(reuses[8:])
    for result, expected in runs:
        np.testing.assert_equal(contents(result), expected)


def test_other_options_and_a_changed_model_get_cores_of_their_own(reuses, rng):
    model = Pushed()
    changes = [{}, {"n_particles": 51}, {"ess_threshold": 0.0}, {"resampling": "residual"}]
    for model.pull in (0.8, -0.3, 0.8):
        for options in changes:
            arguments = data(rng) | {"n_particles": 50} | options
            expected = fresh(model, **arguments)
            np.testing.assert_equal(contents(fm.particle_filter(model, **arguments)), expected)
    assert reuses == [False] * 8 + [True] * 4


def test_a_model_that_branches_on_the_data_is_never_reused(reuses, rng):
    for sign in (1, 1, 1, -1):
        arguments = data(rng) | {"inputs": np.full(N_STEPS, sign * 0.5)}
        expected = fresh(Branching(), **arguments)
        np.testing.assert_equal(contents(fm.particle_filter(Branching(), **arguments)), expected)
    assert reuses == [False] * 4


def test_writing_to_a_result_does_not_reach_the_next(reuses, rng):
    arguments = data(rng)
    expected = fresh(Pushed(), **arguments)
    for _ in range(3):
        result = fm.particle_filter(Pushed(), **arguments)
        np.testing.assert_equal(contents(result), expected)
        for name in set(FIELDS.split()) - {"probabilities"}:
            getattr(result, name)[...] = 0
    assert reuses == [False, True, True]


@pytest.mark.parametrize(
    ("name", "kind"), [("inputs", fm.ModelError), ("y", fm.ZeroLikelihoodError)]
)
def test_a_failure_is_reported_alike_and_spoils_nothing(name, kind, reuses, rng):
    good = data(rng) | {"inputs": np.ones(N_STEPS)}
    bad = good | {name: good[name].copy()}
    bad[name][4] = -1000
    with pytest.raises(kind) as first:
        fresh(Fragile(), **bad)
    expected = fresh(Fragile(), **good)
    for _ in range(2):
        for _ in range(2):
            np.testing.assert_equal(contents(fm.particle_filter(Fragile(), **good)), expected)
        assert reuses[-1]
        with pytest.raises(kind) as again:
            fm.particle_filter(Fragile(), **bad)
        assert (str(again.value), vars(again.value)) == (str(first.value), vars(first.value))


def test_threads_never_share_a_core(reuses, rng):
    calls = [data(rng) | {"n_particles": 4000, "workers": 1} for _ in range(12)]
    expected = [fresh(Pushed(), **arguments) for arguments in calls]
    with ThreadPoolExecutor(4) as pool:
        results = list(pool.map(lambda each: fm.particle_filter(Pushed(), **each), calls * 10))
    assert any(reuses)
    np.testing.assert_equal(list(map(contents, results)), expected * 10)


@pytest.mark.parametrize("first", [None, True])
def test_a_spare_shows_no_bar_of_an_earlier_call(first, reuses, rng, monkeypatch):
    arguments = data(rng)
    fresh(Pushed(), **arguments)
    monkeypatch.setattr(sys, "stderr", io.StringIO())
    monkeypatch.setitem(sys.modules, "tqdm", None)
    monkeypatch.setattr(_runtime, "_someone_is_watching", lambda: True)
    monkeypatch.setattr(_runtime, "PROGRESS_DELAY", 0.05)
    fm.particle_filter(Pushed(), **arguments, progress=first)
    before = sys.stderr.getvalue()
    for _ in range(2):
        # A team reports only so often.
        time.sleep(0.07)
        fm.particle_filter(Pushed(), **arguments, progress=False)
    assert reuses[-1]
    assert sys.stderr.getvalue() == before
