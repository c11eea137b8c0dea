"""The guided, auxiliary and resample-move filters."""

import math
import warnings

import numpy as np
import pytest
from helpers import Chain, Counts, ExactCounts, Model, Score, assert_mean
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import fermiac as fm
from fermiac.distributions import Bernoulli, Exponential, Gamma, LogNormal, Normal, Poisson, Uniform


class GuidedCounts(Counts):
    """Its proposals are rough, and reach outside the support."""

    def initial_proposal(self, y):
        return Gamma(1 + y, 1.0)

    def proposal(self, x, y, step):
        return fm.distributions.StudentT(3, (x + y) / 2, 1.5)


class LookingCounts(Counts):
    def lookahead(self, x, y, step):
        return -0.3 * abs(x - y)


class WalkingCounts(Counts):
    def move(self, x, step):
        return Normal(0.8 * x + 0.3, 0.5 * np.sqrt(x))


class EverythingCounts(GuidedCounts, LookingCounts, WalkingCounts):
    pass


FAMILY = [
    (GuidedCounts, {"method": "guided"}),
    (Counts, {"method": "auxiliary"}),
    (LookingCounts, {"method": "auxiliary", "ess_threshold": 1}),
    (GuidedCounts, {"method": "auxiliary"}),
    (Counts, {"n_moves": 3}),
    (WalkingCounts, {"n_moves": 5, "ess_threshold": 1}),
    (GuidedCounts, {"method": "guided", "n_moves": 2, "ess_threshold": 0.1}),
    (EverythingCounts, {"method": "auxiliary", "n_moves": 2, "ess_threshold": 0.8}),
]
every_filter = pytest.mark.parametrize(("kind", "options"), FAMILY)


@every_filter
def test_against_quadrature(rng, kind, options):
    log_likelihood, filtered, smoothed = ExactCounts.solution()
    runs = [
        fm.particle_filter(kind(), Counts.y, 20_000, history=True, rng=rng, **options)
        for _ in range(20)
    ]
    mean = filtered @ ExactCounts.grid
    assert_mean([np.exp(run.log_likelihood - log_likelihood) for run in runs], 1)
    assert_mean([run.mean for run in runs], mean)
    assert_mean([run.var for run in runs], filtered @ ExactCounts.grid**2 - mean**2)
    for method in ("mcmc", "ancestors"):
        means = [fm.smooth(run, 5000, method=method, rng=rng).mean for run in runs]
        assert_mean(means, smoothed @ ExactCounts.grid)


@every_filter
def test_the_same_bits_online_and_on_threads(tmp_path, kind, options):
    batch = fm.particle_filter(kind(), Counts.y, 1500, history=True, workers=2, rng=3, **options)
    tracker = fm.ParticleFilter(kind(), 1500, history=True, workers=1, rng=3, **options)
    for y in Counts.y:
        if tracker.n_steps == 3:
            with pytest.raises(ValueError, match="time index 3"):
                tracker.update(0.5)
            tracker.save(tmp_path / "filter")
            tracker = fm.ParticleFilter.load(tmp_path / "filter", kind())
        tracker.update(y)
    online = tracker.result()
    assert online.log_likelihood == batch.log_likelihood
    for name in ("mean", "ess", "resampled", "particles", "weights", "acceptance_rate"):
        np.testing.assert_array_equal(getattr(online, name), getattr(batch, name))
    np.testing.assert_array_equal(online.history.ancestors, batch.history.ancestors)
    np.testing.assert_allclose(batch.weights @ batch.particles, batch.mean[-1])


class GuidedChain(Chain):
    def initial_proposal(self, y):
        return Bernoulli(0.2)

    def proposal(self, x, y, step):
        return Bernoulli(0.3 + 0.5 * y - 0.1 * x)


class MisledChain(Chain):
    def lookahead(self, x, y, step):
        return 1.5 * (x != y)


class BlindChain(Chain):
    def lookahead(self, x, y, step):
        return np.where(x == 1, -np.inf, 0.0)


class FlippingChain(GuidedChain, MisledChain):
    def move(self, x, step):
        return Bernoulli(0.7 - 0.6 * x)


@pytest.mark.parametrize(
    ("kind", "options"),
    [
        (GuidedChain, {"method": "guided"}),
        (Chain, {"method": "auxiliary", "ess_threshold": 1, "resampling": "multinomial"}),
        (MisledChain, {"method": "auxiliary", "ess_threshold": 0.8, "resampling": "residual"}),
        (BlindChain, {"method": "auxiliary", "ess_threshold": 1, "resampling": "stratified"}),
        (Chain, {"n_moves": 2, "ess_threshold": 0.9}),
        (FlippingChain, {"method": "auxiliary", "n_moves": 1, "ess_threshold": 0.7}),
    ],
)
def test_the_likelihood_is_unbiased_with_four_particles(rng, kind, options):
    """One long series of independent repeats stands for many runs."""

    class Repeated(kind):
        def transition(self, x, step):
            return Bernoulli(np.where(step.index % 4 == 0, 0.4, self.moves[x, 1]))

    direct = [
        fm.particle_filter(kind(), [1, 0, 1], 4, rng=rng, **options).log_likelihood
        for _ in range(1500)
    ]
    assert_mean(np.exp(direct), 0.065742)
    y = np.tile([1, 0, 1, np.nan], 60_000)
    gains = fm.particle_filter(Repeated(), y, 4, rng=rng, **options).log_likelihood_increments
    assert_mean(np.exp(gains.reshape(-1, 4).sum(1)), 0.065742)


def optimal_walk(noise):
    shrink = 1 / (1 + noise**2)
    return Model(
        observation=lambda x, step: Normal(x, noise),
        initial_proposal=lambda y: Normal(shrink * y, noise * np.sqrt(shrink)),
        proposal=lambda x, y, step: Normal(x + shrink * (y - x), noise * np.sqrt(shrink)),
        lookahead=lambda x, y, step: Normal(x, np.sqrt(1 + noise**2)).logpdf(y),
    )


@given(st.lists(st.floats(-5, 5), min_size=1, max_size=6), st.floats(0.01, 3), st.integers(1, 600))
def test_a_fully_adapted_filter_has_equal_weights(y, noise, count):
    result = fm.particle_filter(optimal_walk(noise), y, count, method="auxiliary", ess_threshold=1)
    np.testing.assert_allclose(result.ess, count)
    first = stats.norm.logpdf(y[0], 0, math.hypot(1, noise))
    assert result.log_likelihood_increments[0] == pytest.approx(first)


@pytest.mark.parametrize("method", ["guided", "auxiliary"])
def test_missing_rows_and_entries(rng, method):
    runs = [
        fm.particle_filter(optimal_walk(1), [1, None, 2], 5000, method=method, rng=rng)
        for _ in range(20)
    ]
    assert_mean([[r.log_likelihood, r.mean[2], r.var[2]] for r in runs], [-3.382261, 11 / 7, 5 / 7])
    sensors = Model(proposal=lambda x, y, step: Normal(y.mean(), 1.0))
    y = [[1, np.nan], [np.nan, 2], [1, 1]]
    runs = [fm.particle_filter(sensors, y, 5000, method=method, rng=rng) for _ in range(20)]
    assert_mean([r.log_likelihood_increments[0] for r in runs], -1.515512)
    assert_mean([r.mean for r in runs], [0.5, 1.4, 23 / 21])


def test_the_default_lookahead_bounds_the_weights(rng):
    """A sharp observation of a wide transition is where a point guess misleads."""
    model = Model(observation=lambda x, step: Normal(x, 0.1))
    y = [0.0, 1.5, 0.5, 2.0]
    exact = fm.kalman_filter(fm.LinearGaussian(1, 1, 1, 0.01), y).log_likelihood
    plain, ahead = (
        [fm.particle_filter(model, y, 5000, method=m, rng=rng).log_likelihood for _ in range(60)]
        for m in ("bootstrap", "auxiliary")
    )
    assert_mean(np.exp(np.array(ahead) - exact), 1)
    assert np.var(ahead) < 10 * np.var(plain)


def test_parts_that_both_give_as_values(rng):
    def pair(x, speed):
        return {"place": x["place"] + x["speed"], "speed": speed}

    model = Model(
        lambda: {"place": Normal(), "speed": Normal()},
        lambda x, step: pair(x, Normal(x["speed"], 1.0)),
        lambda x, step: Normal(x["place"] + x["speed"], 1.0),
        proposal=lambda x, y, step: pair(x, Normal(x["speed"] + 0.3, 1.3)),
        move=lambda x, step: {"place": x["place"], "speed": Normal(x["speed"], 0.5)},
    )
    y = [0.5, 2.0, 4.0]
    exact = fm.kalman_filter(fm.LinearGaussian([[1, 1], [0, 1]], [0, 1], [1, 1], 1), y)
    runs = [
        fm.particle_filter(model, y, 9000, method="guided", n_moves=2, rng=rng) for _ in range(20)
    ]
    assert_mean([run.log_likelihood for run in runs], exact.log_likelihood)
    assert_mean([run.mean["speed"] for run in runs], exact.mean[:, 1])


@pytest.mark.parametrize("more", [{}, {"move": lambda x, step: Normal(x, 0.2)}])
def test_moves_restore_diversity(more):
    model = Model(observation=lambda x, step: Normal(x, 0.3), **more)
    result = fm.particle_filter(model, [1.0, 2.0], 2000, n_moves=30, history=True, rng=0)
    assert result.resampled.all()
    assert len(np.unique(result.particles)) > 1900 > 2 * result.ess[-1]
    np.testing.assert_allclose(result.weights, 1 / 2000)
    assert np.all((result.acceptance_rate > 0.1) & (result.acceptance_rate < 0.9))


def test_python_in_any_of_the_new_methods(rng):
    model = Model(
        proposal=lambda x, y, step: Normal(x + math.tanh(y - x), 1.0),
        lookahead=lambda x, y, step: -math.fabs(x - y) / 2,
        move=lambda x, step: Normal(x, 1.0 if x > 0 else 0.5),
    )
    means = []
    for _ in range(12):
        with pytest.warns(fm.SlowPathWarning) as caught:
            result = fm.particle_filter(
                model, [1, None, 2], 150, method="auxiliary", n_moves=1, ess_threshold=1, rng=rng
            )
        assert len(caught) == 1
        means.append(result.mean[-1])
    assert_mean(means, 11 / 7)


@pytest.mark.parametrize(
    ("methods", "options", "culprit", "message"),
    [
        ({"proposal": lambda x, y, step: Normal(np.log(2 - y), 1)}, {}, "proposal", "index 2"),
        ({"proposal": lambda x, y, step: Normal(x, 2 - y)}, {}, "proposal", "scale must"),
        (
            {
                "proposal": lambda x, y, step: Normal(x),
                "transition": lambda x, s: Normal(x, 1.5 - s.index),
            },
            {},
            "transition",
            "scale must.*index 2",
        ),
        ({"lookahead": lambda x, y, step: np.log(2 - y)}, {}, "lookahead", "NaN.*index 2"),
        ({"initial_proposal": lambda y: Normal(0, -y - 1)}, {}, "initial_proposal", "index 0"),
        ({"move": lambda x, step: Normal(x, 1.5 - step.index)}, {"n_moves": 1}, "move", "index 2"),
        (
            {
                "move": lambda x, step: LogNormal(0, 1),
                "observation": lambda x, s: Score(np.log(7 - x)),
            },
            {"n_moves": 20},
            "observation",
            "NaN",
        ),
        (
            {"observation": lambda x, step: Score(np.log(3.9 - x / (1 + step.index)))},
            {"n_moves": 2000},
            "observation",
            "NaN.*index 0",
        ),
    ],
)
def test_the_method_at_fault_is_named(methods, options, culprit, message):
    with pytest.raises(fm.ModelError, match=message) as caught:
        fm.particle_filter(
            Model(**methods), [0, 1, 3], 300, method="auxiliary", ess_threshold=1, rng=0, **options
        )
    assert caught.value.method == culprit


@pytest.mark.parametrize(
    ("methods", "options", "message"),
    [
        ({}, {"method": "guided"}, "needs Model to define proposal"),
        ({}, {"method": "auxiliary", "ess_threshold": 0}, "acts on resampling"),
        ({}, {"n_moves": -1}, "n_moves must be from 0"),
        ({"proposal": lambda x, y, s: y + Normal().sample()}, {"method": "guided"}, "densities of"),
        ({"proposal": lambda x, y, s: Poisson(2.0)}, {"method": "guided"}, "both must be discrete"),
        (
            {"proposal": lambda x, y, s: Normal([x, x])},
            {"method": "guided"},
            r"proposal\(\) returned",
        ),
        ({"proposal": lambda x, y, s: None}, {"method": "guided"}, "returned None"),
        (
            {
                "proposal": lambda x, y, s: Normal(x),
                "transition": lambda x, s: x + Normal().sample(),
            },
            {"method": "guided"},
            "bootstrap filter needs neither",
        ),
        (
            {"proposal": lambda x, y, s: Uniform(-9, -8), "transition": lambda x, s: Exponential()},
            {"method": "guided"},
            "proposals are impossible",
        ),
        ({"lookahead": lambda x, y, s: Normal(x)}, {"method": "auxiliary"}, "one log-weight"),
        ({"move": lambda x, s: x + Normal().sample()}, {"n_moves": 1}, "needs its own density"),
    ],
)
def test_what_cannot_work_is_refused(methods, options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        fm.particle_filter(Model(**methods), [0, 1], 50, **{"ess_threshold": 1, **options})


def test_explain_lists_each_stage():
    with warnings.catch_warnings(action="error"):
        explanation = fm.explain(EverythingCounts(), Counts.y, method="auxiliary", n_moves=1)
    assert explanation.slow == ()
    for name in ("initial_proposal", "proposal", "lookahead", "move", "transition", "observation"):
        assert f"{name}()" in explanation.text


def test_states_are_never_compared_by_a_noisy_likelihood():
    model = Model(
        observation=lambda x, step: Normal(x + Normal().sample(), 0.3),
        move=lambda x, step: Normal(x, 0.5),
    )
    with pytest.raises(ValueError, match=r"move\(\) needs the exact density of observation"):
        fm.particle_filter(model, [1.0, 2.0], n_moves=1)
    with pytest.raises(ValueError, match=r"^map_path needs the exact density of observation"):
        fm.map_path(fm.particle_filter(model, [1.0, 2.0], history=True, rng=0))


def test_a_missing_density_is_explained():
    def law(x, step):
        return Normal(x, float(step.dt))

    tied = Model(transition=law, proposal=lambda x, y, step: law(x, step))
    with pytest.raises(ValueError, match=r"guided filter needs.*scale of zero.*bootstrap"):
        fm.particle_filter(tied, [0.0, 0.0, 0.0], times=[0, 1, 1], method="guided")
    partly = Model(lambda: Normal([0.0, 0.0]), move=lambda x, step: [Normal(x[0]), x[1]])
    with pytest.raises(ValueError, match=r"move\(\) needs.*as a value.*whole keys"):
        fm.particle_filter(partly, [[0.0, 0.0]], n_moves=1)
    mixed = Model(lambda: Poisson(3.0), move=lambda x, step: Normal(x))
    with pytest.raises(TypeError, match="both must be discrete or both continuous"):
        fm.particle_filter(mixed, [0.0], n_moves=1)
