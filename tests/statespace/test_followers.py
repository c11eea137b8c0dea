"""Standard errors, fixed-lag smoothing and additive functionals."""

import math
import pickle
import warnings

import numpy as np
import pytest
from helpers import Counts, ExactCounts, Model, assert_mean
from hypothesis import given
from hypothesis import strategies as st

import fermiac as fm
from fermiac.distributions import Normal, StudentT, Uniform

VOLATILITY = fm.models.StochasticVolatility()
RETURNS = VOLATILITY.simulate(400, rng=0)[1]


def products(previous, x, y, step):
    if previous is None:
        return 0.0
    return {"lagged": previous * x * step.index, "misses": [np.nan_to_num(y - x), 1]}


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"resampling": "multinomial", "ess_threshold": 1},
        {"method": "auxiliary", "resampling": "residual"},
        {"n_moves": 1, "resampling": "stratified", "ess_threshold": 0.8},
    ],
)
def test_standard_errors_match_the_spread_of_repeated_runs(rng, options):
    with warnings.catch_warnings(action="ignore", category=fm.ErrorBarWarning):
        runs = [
            fm.particle_filter(VOLATILITY, RETURNS[:150], 1000, std_errors=True, rng=rng, **options)
            for _ in range(300)
        ]
    for name in ("log_likelihood", "mean"):
        spread = np.std([getattr(run, name) for run in runs], 0)
        claimed = np.sqrt(np.mean([getattr(run.std_errors, name) ** 2 for run in runs], 0))
        np.testing.assert_allclose(claimed, spread, rtol=0.3)


def test_standard_errors_of_one_step_are_those_of_importance_sampling():
    result = fm.particle_filter(Model(), [2.0], 5000, std_errors=True, rng=0)
    weights, errors = result.weights, result.std_errors
    assert errors.log_likelihood == pytest.approx(np.linalg.norm(weights - 1 / 5000))
    parts = weights * (result.particles - result.mean[0])
    assert errors.mean[0] == pytest.approx(np.linalg.norm(parts), rel=1e-3)
    assert errors.n_families[0] == pytest.approx(result.ess[0])


def test_a_long_series_keeps_its_families():
    y = VOLATILITY.simulate(5000, rng=1)[1]
    assert not fm.particle_filter(VOLATILITY, y, 5000, std_errors=True, rng=0).std_errors.degenerate


def test_a_state_that_never_forgets_degenerates():
    model = Model(
        lambda: Normal([0.0, 0.0]),
        lambda x, step: [x[0], Normal()],
        lambda x, step: Normal(x[1] + 0.01 * x[0]),
    )
    with pytest.warns(fm.ErrorBarWarning, match="genealogy degenerated at time index"):
        result = fm.particle_filter(model, np.zeros(3000), 500, std_errors=True, rng=0)
    assert result.std_errors.degenerate
    tracker = fm.ParticleFilter(model, 500, std_errors=True, rng=0)
    for _ in range(3000):
        tracker.update(0.0)
    with pytest.warns(fm.ErrorBarWarning, match="by time index 2999"):
        assert tracker.std_errors.degenerate


def test_the_suggested_number_gives_the_wanted_variance(rng):
    count = fm.suggest_particles(VOLATILITY, RETURNS[:200], 0.04, n_runs=300, rng=rng)
    logs = [
        fm.particle_filter(VOLATILITY, RETURNS[:200], count, rng=rng).log_likelihood
        for _ in range(300)
    ]
    assert abs(math.log(np.var(logs) / 0.04)) < 5 * math.sqrt(4 / 300)
    needle = Model(observation=lambda x, step: Uniform(x, x + 1e-9))
    with pytest.raises(fm.BudgetError, match="max_particles=1,000"):
        fm.suggest_particles(needle, [0.0], max_particles=1000, rng=rng)


@given(
    lag=st.integers(1, 14),
    n_steps=st.integers(1, 12),
    count=st.sampled_from([1, 9, 530]),
    n_moves=st.integers(0, 1),
)
def test_a_fixed_lag_weighs_the_ancestors(lag, n_steps, count, n_moves):
    model = Model(lambda: Normal([0.0, 1.0]), observation=lambda x, step: Normal(x.sum(), 2.0))
    options = {"lag": lag, "n_moves": n_moves, "ess_threshold": 0.7, "rng": 0}
    result = fm.particle_filter(model, np.arange(n_steps), count, history=True, **options)
    history, tracker = result.history, fm.ParticleFilter(model, count, **options)

    def ancestors(now, then):
        index = np.arange(count)
        for t in range(now, then, -1):
            index = history.ancestors[t, index]
        return history.particles[then, index]

    for t in range(n_steps):
        now = min(t + lag, n_steps - 1)
        states, weights = ancestors(now, t), history.weights[now]
        np.testing.assert_allclose(result.lagged.mean[t], weights @ states, atol=1e-12)
        spread = weights @ (states - weights @ states) ** 2
        np.testing.assert_allclose(result.lagged.var[t], spread, atol=1e-12)
        tracker.update(t)
        oldest = ancestors(t, max(0, t - lag))
        np.testing.assert_allclose(tracker.lagged.mean, history.weights[t] @ oldest, atol=1e-12)
        np.testing.assert_array_equal(tracker.lagged_sample().samples, oldest)
        np.testing.assert_array_equal(tracker.lagged_sample(1).samples, ancestors(t, max(0, t - 1)))


def test_a_fixed_lag_against_quadrature(rng):
    exact = [ExactCounts.solution(min(t + 3, 6))[2][t] @ ExactCounts.grid for t in range(6)]
    runs = [fm.particle_filter(Counts(), Counts.y, 20_000, lag=2, rng=rng) for _ in range(20)]
    assert_mean([run.lagged.mean for run in runs], exact)


@pytest.mark.parametrize(
    "options", [{}, {"method": "auxiliary", "n_moves": 1, "additive_moves": 1}]
)
def test_additive_functionals_against_quadrature(rng, options):
    _, filtered, smoothed = ExactCounts.solution()
    grid, expected = ExactCounts.grid, np.zeros(3)
    for t in range(1, 6):
        joint = filtered[t - 1][:, None] * np.exp(ExactCounts.log_move(grid[:, None], grid, t))
        joint *= smoothed[t] / joint.sum(0)
        expected += t * grid @ joint @ grid, np.nan_to_num(Counts.y[t] - smoothed[t] @ grid), 1
    runs = [
        fm.particle_filter(
            Counts(), Counts.y, 10_000, additive=products, rng=rng, **options
        ).additive
        for _ in range(20)
    ]
    assert_mean([[run["lagged"][-1], *run["misses"][-1]] for run in runs], expected, slack=1e-9)
    np.testing.assert_allclose(runs[0]["misses"][:, 1], np.arange(6), atol=1e-9)


def test_the_error_of_an_additive_functional_stays_small(rng):
    """On the genealogy alone, its spread would near that of one path."""
    model = fm.LinearGaussian(0.7, 1.0, 1.0, 1.0)
    y = model.simulate(2000, rng=0)[1]
    exact = fm.kalman_smoother(model, y)
    with warnings.catch_warnings(action="ignore", category=fm.WeightCollapseWarning):
        sums = [
            fm.particle_filter(model, y, 300, additive=lambda _, x, y, step: x, rng=rng).additive[
                -1
            ]
            for _ in range(20)
        ]
    assert_mean(sums, exact.mean.sum())
    assert np.std(sums) < 0.25 * math.sqrt(2000 / (1 + 0.3**2))


@pytest.mark.parametrize("history", [False, True])
def test_the_same_bits_online_on_threads_and_from_a_file(tmp_path, history):
    options = {"std_errors": True, "lag": 3, "additive": products, "history": history, "rng": 1}
    y = np.where(np.arange(40) % 7 == 0, np.nan, RETURNS[:40])
    batch = fm.particle_filter(VOLATILITY, y, 1200, ess_threshold=1, workers=2, **options)
    tracker = fm.ParticleFilter(VOLATILITY, 1200, ess_threshold=1, workers=1, **options)
    for t, value in enumerate(y):
        if t == 11:
            with pytest.raises(fm.ZeroLikelihoodError):
                tracker.update(1e200)
            tracker.save(tmp_path / "filter")
            with pytest.raises(ValueError, match="so load needs it"):
                fm.ParticleFilter.load(tmp_path / "filter", VOLATILITY)
            tracker = fm.ParticleFilter.load(tmp_path / "filter", VOLATILITY, additive=products)
        elif t == 22:
            tracker = pickle.loads(pickle.dumps(tracker))
        tracker.update(value)
        assert tracker.additive["lagged"] == batch.additive["lagged"][t]
        assert tracker.std_errors.mean == batch.std_errors.mean[t]
    assert tracker.std_errors.log_likelihood == batch.std_errors.log_likelihood
    assert tracker.lagged.mean == pytest.approx(batch.lagged.mean[-4], rel=1e-12)
    plain = fm.particle_filter(VOLATILITY, y, 1200, ess_threshold=1, rng=1)
    assert plain.log_likelihood == batch.log_likelihood
    assert plain.std_errors is plain.lagged is plain.additive is plain.acceptance_rate is None
    if history:
        np.testing.assert_array_equal(tracker.result().lagged.mean, batch.lagged.mean)


def test_a_failed_term_leaves_the_filter_as_it_was():
    options = {"additive": lambda previous, x, y, step: np.log(y) * x, "lag": 1, "rng": 0}
    tracker = fm.ParticleFilter(Model(), **options)
    tracker.update(1.0)
    with pytest.raises(fm.ModelError, match=r"additive\(\) gave NaN.* time index 1"):
        tracker.update(-1.0)
    tracker.update(2.0)
    assert tracker.additive == fm.particle_filter(Model(), [1.0, 2.0], **options).additive[-1]


def test_python_in_an_additive_function(rng):
    def positive(previous, x, y, step):
        return 1.0 if x > 0.5 else 0.0

    with pytest.warns(fm.SlowPathWarning, match="additive"):
        slow = fm.particle_filter(Model(), [1.0], 600, additive=positive, rng=rng)
    assert slow.additive[0] == pytest.approx(slow.weights @ (slow.particles > 0.5))


@pytest.mark.parametrize(
    ("model", "options", "message"),
    [
        (Model(), {"lag": 0}, "lag must be from 1"),
        (Model(), {"lag": 10**9}, "and lag=1000000000 would need"),
        (Model(), {"additive": 3}, "additive must be a function"),
        (Model(), {"additive_moves": 3}, "no effect without additive"),
        (Model(), {"additive": lambda previous, x, y, step: previous * x}, "None for the previous"),
        (Model(), {"std_errors": "yes"}, "std_errors must be True or False"),
        (
            Model(transition=lambda x, step: x + StudentT(3).sample()),
            {"additive": lambda previous, x, y, step: x},
            "additive needs the density of the transition",
        ),
    ],
)
def test_what_cannot_work_is_refused(model, options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        fm.particle_filter(model, [0.0, 1.0], 100, **options)
