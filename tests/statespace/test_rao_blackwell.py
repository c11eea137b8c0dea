"""Conditionally linear and switching models."""

import itertools
import math
import pickle

import numpy as np
import pytest
from helpers import assert_mean
from hypothesis import example, given, settings
from hypothesis import strategies as st
from scipy import stats
from scipy.linalg import block_diag

import fermiac as fm
from fermiac.distributions import Bernoulli, Categorical, MultivariateNormal, Normal

SWITCHES, START = np.array([[0.7, 0.3, 0.0], [0.1, 0.6, 0.3], [0.5, 0.1, 0.4]]), [0.2, 0.3, 0.5]
Y = np.array([[0.5, 1.0], [2.0, np.nan], [np.nan, np.nan], [-1.0, 3.0], [0.0, 1.0]])


def random_regime(seed, n=2, m=2):
    rng = np.random.default_rng(seed)

    def cov(size):
        root = rng.normal(size=(size, size))
        return root @ root.T / size + 0.3 * np.eye(size)

    return fm.LinearGaussian(
        rng.normal(size=(n, n)) / math.sqrt(2 * n), cov(n), rng.normal(size=(m, n)), cov(m),
        rng.normal(size=n), cov(n), transition_offset=rng.normal(size=n),
        observation_offset=rng.normal(size=m),
    )  # fmt: skip


REGIMES = [random_regime(seed) for seed in range(3)]
SWITCHING = fm.SwitchingLinear(SWITCHES, REGIMES, START)


def condition_jointly(models, y):
    """The data's density and the states' moments, from one large normal distribution."""
    n, length = len(models[0].initial_mean), len(models)
    mean, cov = np.zeros((length, n)), np.zeros((length, n, length, n))
    mean[0], cov[0, :, 0] = models[0].initial_mean, models[0].initial_cov
    for t, model in enumerate(models[1:], 1):
        matrix = model.transition_matrix
        mean[t] = matrix @ mean[t - 1] + model.transition_offset
        cov[t] = np.tensordot(matrix, cov[t - 1], 1)
        cov[:, :, t] = cov[:, :, t - 1] @ matrix.T
        cov[t, :, t] += model.transition_cov
    mean, cov, seen = mean.ravel(), cov.reshape(length * n, -1), ~np.isnan(y).ravel()
    design = block_diag(*(model.observation_matrix for model in models))[seen]
    noise = block_diag(*(model.observation_cov for model in models))[seen][:, seen]
    miss = (y - [model.observation_offset for model in models]).ravel()[seen] - design @ mean
    spread = design @ cov @ design.T + noise
    gain = np.linalg.solve(spread, design @ cov).T
    var = np.diagonal(cov - gain @ design @ cov)
    level = stats.multivariate_normal.logpdf(miss, cov=spread)
    return level, (mean + gain @ miss).reshape(length, n), var.reshape(length, n)


def enumerate_regimes(y):
    """The log-likelihood, and the smoothed probabilities, means and variances."""
    paths = np.array(list(itertools.product(range(3), repeat=len(y))))
    levels, means, variances = map(
        np.array, zip(*(condition_jointly([REGIMES[k] for k in p], y) for p in paths), strict=True)
    )
    joint = np.take(START, paths[:, 0]) * SWITCHES[paths[:, :-1], paths[:, 1:]].prod(1)
    joint *= np.exp(levels)
    shares = joint / joint.sum()
    mean, squares = np.tensordot(shares, means, 1), np.tensordot(shares, variances + means**2, 1)
    return math.log(joint.sum()), np.tensordot(shares, np.eye(3)[paths], 1), mean, squares - mean**2


@pytest.fixture(scope="module")
def exact():
    return [enumerate_regimes(Y[: t + 1]) for t in range(len(Y))]


class ByHand(fm.ConditionallyLinear):
    """The same model, as a user would write it."""

    def __init__(self):
        self.switches, self.regimes = SWITCHES, REGIMES
        self.matrices = np.array([each.transition_matrix for each in REGIMES])

    def initial(self):
        return {"regime": Categorical(START)}

    def transition(self, u, step):
        return {"regime": Categorical(self.switches[u["regime"]])}

    def proposal(self, u, y, step):
        return {"regime": Categorical([1, 2, 1 + y[0] ** 2])}

    def linear_initial(self, u):
        own = self.regimes[u["regime"]]
        return MultivariateNormal(own.initial_mean, own.initial_cov)

    def linear_transition(self, previous, u, step):
        own = self.regimes[u["regime"]]
        return fm.Linear(self.matrices[u["regime"]], own.transition_cov, own.transition_offset)

    def observation(self, u, step):
        own = self.regimes[u["regime"]]
        return fm.Linear(own.observation_matrix, own.observation_cov, own.observation_offset)


@pytest.mark.parametrize(
    ("model", "options"),
    [
        (SWITCHING, {}),
        (SWITCHING, {"method": "guided"}),
        (SWITCHING, {"method": "auxiliary", "ess_threshold": 1}),
        (SWITCHING, {"n_moves": 2, "ess_threshold": 1}),
        (SWITCHING.joint(), {}),
        (ByHand(), {}),
        (ByHand(), {"method": "auxiliary"}),
        (ByHand().joint(), {}),
    ],
)
def test_filtering_against_enumeration(rng, exact, model, options):
    runs = [fm.particle_filter(model, Y, 20_000, rng=rng, **options) for _ in range(12)]
    probabilities, mean, var = (np.array([each[k][-1] for each in exact]) for k in (1, 2, 3))
    assert_mean([math.exp(run.log_likelihood - exact[-1][0]) for run in runs], 1)
    assert_mean([run.mean["regime"] for run in runs], probabilities @ range(3))
    assert_mean([run.mean["linear"] for run in runs], mean)
    assert_mean([run.var["linear"] for run in runs], var)
    if model is SWITCHING:
        assert_mean([run.probabilities for run in runs], probabilities, slack=1e-4)


@pytest.mark.parametrize(
    ("method", "options"),
    [("exact", {}), ("mcmc", {}), ("ancestors", {}), ("rejection", {"log_bound": 1.0})],
)
def test_smoothing_against_enumeration(rng, exact, method, options):
    runs = []
    for _ in range(12):
        filtered = fm.particle_filter(SWITCHING, Y, 1500, method="guided", history=True, rng=rng)
        runs.append(fm.smooth(filtered, 700, method=method, rng=rng, **options))
    _, probabilities, mean, var = exact[-1]
    assert_mean([run.probabilities for run in runs], probabilities, slack=2e-3)
    assert_mean([run.mean["linear"] for run in runs], mean)
    assert_mean([run.var["linear"] for run in runs], var)
    assert runs[0].paths["regime"].dtype == np.int64


def test_summaries_include_each_particles_own_spread(rng, exact):
    runs = [fm.particle_filter(SWITCHING, Y, 5000, history=True, lag=4, rng=rng) for _ in range(12)]
    mean, var = (np.array([each[k][-1] for each in exact]) for k in (2, 3))
    assert_mean([run.expect(lambda x: x["linear"] ** 2) for run in runs], var + mean**2)
    assert_mean([run.weighted_sample().var["linear"] for run in runs], var[-1])
    assert_mean([run.lagged.probabilities for run in runs], exact[-1][1], slack=1e-3)
    assert runs[0].lagged.mean.keys() == {"regime"}


def test_all_that_a_particle_carries_moves_with_it():
    result = fm.particle_filter(SWITCHING, Y, 9, ess_threshold=1, history=True, rng=0)
    history, index, regimes = result.history, np.arange(9), []
    for t in range(len(Y) - 1, -1, -1):
        regimes.insert(0, history.particles["regime"][t, index])
        index = history.ancestors[t, index]
    for k, path in enumerate(np.transpose(regimes)):
        _, mean, var = condition_jointly([REGIMES[each] for each in path], Y)
        np.testing.assert_allclose(result.particles["linear"][k], mean[-1])
        np.testing.assert_allclose(np.diagonal(result.particles["linear_cov"][k]), var[-1])


@settings(max_examples=12)
@given(st.sampled_from([1, 2, 5, 12]), st.integers(1, 4), st.integers(0, 100))
@example(7, 12, 0)
def test_one_regime_is_the_kalman_filter(n, m, seed):
    model, rng = random_regime(seed, n, m), np.random.default_rng(seed)
    y = np.where(rng.random((4, m)) < 0.3, np.nan, rng.normal(size=(4, m)))
    y[1, 0] = 1.0
    result = fm.particle_filter(fm.SwitchingLinear([[1]], [model]), y, 3)
    level, mean, var = condition_jointly([model] * 4, y)
    assert result.log_likelihood == pytest.approx(level)
    np.testing.assert_allclose(result.mean["linear"][-1], mean[-1], atol=1e-10)
    np.testing.assert_allclose(result.var["linear"][-1], var[-1])


@pytest.mark.parametrize("method", ["bootstrap", "guided", "auxiliary"])
def test_the_likelihood_is_unbiased_with_four_particles(rng, method):
    """At these two readings the regimes' densities are in the proportions of a small chain's."""
    regimes = []
    for chance in (0.1, 0.8):
        mean = 0.5 + math.log(chance / (1 - chance)) * 0.25
        regimes.append(fm.LinearGaussian(0, 0.1, 1, 0.15, mean, 0.1, transition_offset=mean))
    model = fm.SwitchingLinear([[0.7, 0.3], [0.2, 0.8]], regimes, [0.6, 0.4])
    paths = np.array(list(itertools.product([0, 1], repeat=3)))
    means = np.array([each.initial_mean for each in regimes])[paths]
    priors = np.take([0.6, 0.4], paths[:, 0]) * model._table[paths[:, :-1], paths[:, 1:]].prod(1)
    runs = [fm.particle_filter(model, [1, 0, 1], 4, method=method, rng=rng) for _ in range(500)]
    expected = priors @ stats.norm.pdf([1, 0, 1], means, 0.5).prod(1)
    assert_mean([math.exp(run.log_likelihood) for run in runs], expected)


class Idle(fm.ConditionallyLinear):
    """A linear part that the data say nothing of."""

    def initial(self):
        return Bernoulli(0.4)

    def transition(self, u, step):
        return Bernoulli(0.3 + 0.5 * u)

    def linear_initial(self, u):
        return Normal(0.0, 1.0)

    def linear_transition(self, previous, u, step):
        return fm.Linear(1.0, 1.0, u - previous)

    def observation(self, u, step):
        return Bernoulli(0.1 + 0.7 * u)


def test_an_observation_of_the_sampled_part_alone(rng):
    runs = [fm.particle_filter(Idle(), [1, 0, 1], 4, history=True, rng=rng) for _ in range(800)]
    assert_mean([math.exp(run.log_likelihood) for run in runs], 0.065742)
    np.testing.assert_array_equal(runs[0].particles["linear_cov"], 3)


class Coupled(fm.ConditionallyLinear):
    """A position that is sampled, though its linear speed drives it."""

    def initial(self):
        return Normal(0.0, 1.0)

    def transition(self, u, step):
        return fm.Linear(1.0, 0.3, u)

    def proposal(self, u, y, step):
        return Normal((u + y) / 2, 1.5)

    def linear_initial(self, u):
        return Normal(0.5, 1.0)

    def linear_transition(self, previous, u, step):
        return fm.Linear(0.9, 0.2, -0.3 * previous)

    def observation(self, u, step):
        return fm.Linear(0.5, 0.5, u)


@pytest.mark.parametrize("method", ["bootstrap", "guided", "auxiliary"])
def test_a_sampled_part_that_depends_on_the_linear_one(rng, method):
    y = [0.3, 1.5, None, 2.0, 1.0]
    whole = fm.LinearGaussian([[1, 1], [-0.3, 0.9]], [0.3, 0.2], [1, 0.5], 0.5, [0, 0.5])
    runs = [
        fm.particle_filter(Coupled(), y, 4000, method=method, history=True, rng=rng)
        for _ in range(12)
    ]
    smoothed = [fm.smooth(run, 2000, method="mcmc", rng=rng) for run in runs]
    assert_mean([r.log_likelihood for r in runs], fm.kalman_filter(whole, y).log_likelihood)
    for found, exact in (
        (runs, fm.kalman_filter(whole, y)),
        (smoothed, fm.kalman_smoother(whole, y)),
    ):
        for k, key in enumerate(["sampled", "linear"]):
            assert_mean([each.mean[key] for each in found], exact.mean[:, k])
            assert_mean([each.var[key] for each in found], exact.var[:, k])


def test_stable_over_a_long_series_from_a_vague_start():
    model = fm.LinearGaussian(
        [[1, 1, 0.5], [0, 1, 1], [0, 0, 1]], [0, 0, 1e-12], [1, 0, 0], 1e-4, initial_cov=1e6
    )
    y = np.random.default_rng(0).normal(0, 1e-2, 100_000)
    result = fm.particle_filter(fm.SwitchingLinear([[0.5, 0.5]] * 2, [model] * 2), y, 2, rng=0)
    exact = fm.kalman_filter(model, y)
    assert result.log_likelihood == pytest.approx(exact.log_likelihood, rel=1e-9)
    np.testing.assert_allclose(result.var["linear"][100:], exact.var[100:], rtol=1e-6)
    assert np.linalg.eigvalsh(result.particles["linear_cov"]).min() > 0
    vague = fm.SwitchingLinear([[1]], [fm.LinearGaussian(1, 0, [1, 1], 1, initial_cov=1e18)])
    result = fm.particle_filter(vague, [[1, 3]], 2)
    np.testing.assert_allclose([result.mean["linear"], result.var["linear"]], [[2], [0.5]])
    jolted = fm.LinearGaussian([[0.5, 0.2], [0.1, 0.9]], 1e18, np.eye(2), 1)
    result = fm.particle_filter(fm.SwitchingLinear([[1]], [jolted]), [[0, 0], [1, 3]], 2)
    np.testing.assert_allclose(
        [result.mean["linear"][1], result.var["linear"][1]], [[1, 3], [1, 1]]
    )


def test_singular_noise_smooths_along_the_ancestors(rng):
    model = fm.LinearGaussian(
        [[0.5, 0.3], [1, 0]], [1, 0], [1, 0], 0.0, initial_cov=[[2, 1], [1, 2]]
    )
    y = [0.3, 1.0, None, -1.0, 0.5]
    filtered = fm.particle_filter(fm.SwitchingLinear([[1]], [model]), y, 20, history=True, rng=rng)
    smoothed, exact = fm.smooth(filtered, 20_000, rng=rng), fm.kalman_smoother(model, y)
    assert filtered.log_likelihood == pytest.approx(exact.log_likelihood)
    assert smoothed.method == "ancestors"
    assert_mean(smoothed.paths["linear"], exact.mean, slack=1e-9)
    assert_mean((smoothed.paths["linear"] - exact.mean) ** 2, exact.var, slack=1e-9)


def test_online_saved_and_forecast(tmp_path, rng):
    options = {"method": "auxiliary", "std_errors": True, "rng": 2}
    batch = fm.particle_filter(SWITCHING, Y, 3000, workers=2, **options)
    tracker = fm.ParticleFilter(SWITCHING, 3000, workers=1, **options)
    for y in Y:
        tracker.update(y)
        tracker.save(tmp_path / "filter")
        tracker = pickle.loads(pickle.dumps(fm.ParticleFilter.load(tmp_path / "filter", SWITCHING)))
    assert tracker.log_likelihood == batch.log_likelihood
    np.testing.assert_array_equal(tracker.probabilities, batch.probabilities[-1])
    np.testing.assert_array_equal(tracker.var["linear"], batch.var["linear"][-1])
    np.testing.assert_array_equal(
        tracker.std_errors.mean["linear"], batch.std_errors.mean["linear"][-1]
    )
    ahead = tracker.forecast(1, 50_000, rng=rng).states["linear"][:, 0]
    tracker.update(None)
    assert_mean(ahead, tracker.mean["linear"], slack=5 * tracker.std_errors.mean["linear"])
    np.testing.assert_allclose(ahead.var(0), tracker.var["linear"], rtol=0.15)


def test_inputs_and_the_stationary_start():
    pushed = fm.LinearGaussian(1, 1, 1, 1, input_matrix=2.0)
    model = fm.SwitchingLinear([[0.9, 0.1], [0.3, 0.7]], [pushed, fm.LinearGaussian(1, 1, 1, 1)])
    result = fm.particle_filter(model, [None, None], 100_000, inputs=[0, 5], rng=0)
    np.testing.assert_allclose(result.probabilities, [[0.75, 0.25]] * 2, atol=0.01)
    assert result.mean["linear"][1] == pytest.approx(10 * result.probabilities[1, 0])
    states, y = model.simulate(20_000, inputs=np.zeros(20_000), rng=0)
    assert abs(states["regime"].mean() - 0.25) < 0.03
    assert_mean((y - states["linear"]) ** 2, 1)


def test_python_in_a_conditionally_linear_model(rng):
    class Slow(Idle):
        def observation(self, u, step):
            return fm.Linear(1.0, 2.0 if u == 1 else 2.0 + 0 * math.exp(u))

        def linear_transition(self, previous, u, step):
            return fm.Linear(1.0, 1.0)

    with pytest.warns(fm.SlowPathWarning):
        result = fm.particle_filter(Slow(), [1.0, None, 2.0], 5, rng=rng)
    exact = fm.kalman_filter(fm.LinearGaussian(1, 1, 1, 2), [1.0, None, 2.0])
    assert result.log_likelihood == pytest.approx(exact.log_likelihood)


def changed(**methods):
    return type("Changed", (Coupled,), {k: staticmethod(v) for k, v in methods.items()})()


@pytest.mark.parametrize(
    ("model", "options", "message"),
    [
        (
            changed(observation=lambda u, step: fm.Linear(0.0, 0.0)),
            {},
            r"observation\(\) gave a singular",
        ),
        (changed(observation=lambda u, step: fm.Linear([1, 1], 1.0)), {}, "describes 2 entries"),
        (changed(observation=lambda u, step: fm.Linear(np.eye(2), 1.0)), {}, "must have 1 columns"),
        (
            changed(linear_transition=lambda p, u, step: fm.Linear(1.0, u)),
            {},
            r"linear_transition\(\) is invalid",
        ),
        (changed(linear_transition=lambda p, u, step: Normal()), {}, "must return a Linear"),
        (changed(linear_initial=lambda u: 0.0), {}, "one Normal or MultivariateNormal"),
        (changed(initial=lambda: {"linear": 0.0}), {}, "may not have the key 'linear'"),
        (changed(move=lambda x, step: Normal(x)), {"n_moves": 1}, "cannot use move"),
        (Coupled(), {"additive": lambda *_: 0}, "carry Kalman filters"),
        (Idle(), {"method": "guided"}, "define proposal"),
    ],
)
def test_what_cannot_work_is_refused(model, options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        fm.particle_filter(model, [1.0, 0.0], 50, rng=0, **options)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (([[1]], []), "non-empty list"),
        (([[1]], [Idle()]), r"regimes\[0\] must be a LinearGaussian"),
        (([[1]], REGIMES), r"must have shape \(3, 3\)"),
        ((SWITCHES.T, REGIMES), r"transition_probabilities\[0\] must sum to 1.* 1.3"),
        ((np.eye(3), REGIMES), "more than one stationary"),
        ((SWITCHES, REGIMES, [2, -1, 0]), r"initial_probabilities must be from 0 to 1, but has -1"),
        ((SWITCHES, [*REGIMES[:2], random_regime(0, 3)]), "must have one shape"),
    ],
)
def test_bad_switching_models(arguments, message):
    with pytest.raises((TypeError, ValueError), match=message):
        fm.SwitchingLinear(*arguments)


def test_smoothers_that_need_plain_states_are_refused():
    filtered = fm.particle_filter(SWITCHING, Y, 50, history=True, rng=0)
    for smoother in (fm.map_path, lambda each: fm.smooth(each, method="marginal")):
        with pytest.raises(TypeError, match="carry Kalman filters"):
            smoother(filtered)


@pytest.mark.parametrize("vague", [1e6, 1e12, 1e16])
def test_an_exact_sum_leaves_the_variance_of_its_sharper_term(vague):
    regime = fm.LinearGaussian(
        np.eye(2), np.eye(2), [[1.0, 1.0]], [[0.0]], initial_cov=np.diag([vague, 1.0])
    )
    filtered = fm.particle_filter(fm.SwitchingLinear([[1.0]], [regime]), [[1.0]], 4, rng=0)
    np.testing.assert_allclose(filtered.var["linear"], vague / (vague + 1), rtol=1e-6)


class Jolted(fm.ConditionallyLinear):
    def initial(self):
        return Normal()

    def transition(self, u, step):
        return Normal()

    def linear_initial(self, u):
        return Normal()

    def linear_transition(self, previous, u, step):
        return fm.Linear(1.0, 0.01, offset=Normal().sample())

    def observation(self, u, step):
        return fm.Linear(1.0, 0.3)


@pytest.mark.parametrize("method", ["auto", "ancestors"])
def test_a_draw_that_particles_forget_cannot_be_smoothed(method):
    filtered = fm.particle_filter(Jolted(), [0.0, 1.0, 0.5], history=True, rng=0)
    with pytest.raises(ValueError, match="make that draw an entry of the sampled part"):
        fm.smooth(filtered, method=method)


def test_mistakes_are_named():
    class Sensors(Jolted):
        def observation(self, u, step):
            return {"a": fm.Linear(1.0, 0.3)}

    with pytest.raises(TypeError, match=r"observation\(\) may return one Linear"):
        fm.particle_filter(Sensors(), {"a": [0.0]})
    jumpy = fm.LinearGaussian([[1e200, 2], [3, 4]], 1, [1, 1], 1)
    with pytest.raises(fm.ModelError, match=r"overflowed at time index 1") as caught:
        fm.particle_filter(fm.SwitchingLinear([[1.0]], [jumpy]), [0.0, 0.0])
    assert list(caught.value.state) == ["regime", "linear"]
    steered = fm.SwitchingLinear([[1.0]], [fm.LinearGaussian(1, 1, 1, 1, input_matrix=1.0)])
    with pytest.raises(ValueError, match=r"inputs must be finite.*time index 1"):
        fm.particle_filter(steered, [0.0, 0.0], inputs=[0.0, np.nan])
