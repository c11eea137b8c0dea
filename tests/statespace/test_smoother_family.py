"""The rejection, marginal and two-filter smoothers, and the most probable path."""

import itertools
import math

import numpy as np
import pytest
from helpers import Chain, Counts, ExactCounts, Model, assert_frequencies, assert_mean
from scipy import stats

import fermiac as fm
from fermiac.distributions import (
    Exponential,
    Laplace,
    MultivariateNormal,
    Normal,
    StudentT,
    Uniform,
)


def filtered(model, y=(0.5, 1.0, 0.0), count=300, **options):
    return fm.particle_filter(model, y, count, history=True, **{"rng": 0, **options})


def backward_weights(result, log_move):
    """The marginal smoothing weights, by their definition."""
    x, weights = result.history.particles, result.history.weights
    marginals = [weights[-1]]
    for t in range(len(x) - 1, 0, -1):
        kernel = weights[t - 1][:, None] * np.exp(log_move(x[t - 1][:, None], x[t], t))
        marginals.insert(0, kernel / kernel.sum(0) @ marginals[0])
    return np.array(marginals)


@pytest.mark.parametrize("count", [1, 17, 600])
def test_marginal_weights_by_their_definition(instruction_set, count):
    result = filtered(Counts(), Counts.y, count, ess_threshold=0.9)
    smoothed = fm.smooth(result, method="marginal")
    exact = backward_weights(result, ExactCounts.log_move)
    found = [smoothed.weighted_sample(t).weights for t in range(6)]
    np.testing.assert_allclose(found, exact, rtol=1e-9, atol=1e-100)
    np.testing.assert_allclose(smoothed.mean, (exact * result.history.particles).sum(1))
    np.testing.assert_allclose(smoothed.expect(lambda x: x**2), smoothed.var + smoothed.mean**2)
    assert smoothed.paths is None


@pytest.mark.parametrize("log_bound", [None, 5.0, 50.0])
def test_rejection_follows_the_exact_kernel_however_loose_the_bound(rng, log_bound):
    model = Model(transition=lambda x, step: Laplace(0.5 * x + step.index, 0.4 + 0.3 * np.tanh(x)))
    result = filtered(model, [0.5, 1.0, 3.0], 700, rng=rng)
    paths = fm.smooth(result, 30_000, method="rejection", log_bound=log_bound, rng=rng).paths
    exact = backward_weights(
        result, lambda x, new, t: stats.laplace.logpdf(new, 0.5 * x + t, 0.4 + 0.3 * np.tanh(x))
    )
    for t, x in enumerate(result.history.particles):
        order = np.argsort(x)
        chosen = order[np.searchsorted(x[order], paths[:, t])]
        assert_frequencies(np.bincount(chosen, minlength=700), exact[t])


class BroadCounts(Counts):
    def backward_prior(self, step):
        return StudentT(3, 2.0 + 0.2 * step.index, 2.0)


@pytest.mark.parametrize(
    ("kind", "options"),
    [
        (Counts, {"method": "marginal"}),
        (Counts, {"method": "two-filter"}),
        (BroadCounts, {"method": "two-filter"}),
        (Counts, {"log_bound": 0.5}),
    ],
)
def test_against_quadrature(rng, kind, options):
    exact = ExactCounts.solution()[2]
    runs = [
        fm.smooth(filtered(kind(), Counts.y, 1000, rng=rng), rng=rng, **options) for _ in range(16)
    ]
    assert_mean([run.mean for run in runs], exact @ ExactCounts.grid)
    below = exact @ (ExactCounts.grid < 2)
    assert_mean([run.expect(lambda x: x < 2) for run in runs], below, slack=0.01)


@pytest.mark.parametrize("method", ["marginal", "two-filter", "rejection"])
def test_a_vector_state_against_kalman(rng, method):
    model = fm.LinearGaussian([[0.9, 0.4], [-0.2, 0.7]], [[1, 0.3], [0.3, 0.5]], np.eye(2), 1.0)
    y = [[1, 0], [np.nan, 2], [np.nan, np.nan], [2, -1]]
    runs = [fm.smooth(filtered(model, y, 1000, rng=rng), method=method, rng=rng) for _ in range(16)]
    exact = fm.kalman_smoother(model, y)
    assert_mean([run.mean for run in runs], exact.mean)
    assert_mean([run.var for run in runs], exact.var)


@pytest.mark.parametrize("method", ["marginal", "two-filter", "rejection"])
def test_an_integer_state_against_enumeration(rng, method):
    chain, paths = Chain(), np.array(list(itertools.product([0, 1], repeat=3)))
    joint = chain.start[paths[:, 0]] * chain.moves[paths[:, :-1], paths[:, 1:]].prod(1)
    joint *= stats.bernoulli.pmf([1, 0, 1], chain.emissions[paths]).prod(1)
    runs = [
        fm.smooth(filtered(chain, [1, 0, 1], 700, rng=rng), method=method, rng=rng)
        for _ in range(16)
    ]
    assert_mean([run.mean for run in runs], joint @ paths / joint.sum())


@pytest.mark.parametrize("method", ["marginal", "two-filter", "rejection"])
def test_threads_change_nothing(method):
    result = filtered(Model(), count=1100)
    one, two = (fm.smooth(result, method=method, workers=k, rng=1).mean for k in (1, 2))
    np.testing.assert_array_equal(one, two)


def test_the_backward_filter_reaches_where_the_forward_one_has_few_particles(rng):
    """The state jumped either before or after the row that is missing, with equal chances."""
    model = Model(
        lambda: Normal(0, 0.5),
        lambda x, step: StudentT(1, x, 0.02),
        lambda x, step: Normal(x, 0.5),
        backward_prior=lambda step: Uniform(-3, 11),
        proposal=lambda x, y, step: Normal(y, 0.5),
    )
    results = [filtered(model, [None, None, 8], 2000, method="guided", rng=rng) for _ in range(8)]
    jumped = [
        fm.smooth(each, method="two-filter", rng=rng).expect(lambda x: x > 4) for each in results
    ]
    assert_mean(np.array(jumped)[:, 1], 0.5)
    assert np.std(jumped, 0)[1] < 0.05


def test_the_most_probable_path_by_enumeration():
    result = filtered(Counts(), Counts.y[:5], 6, ess_threshold=0.8)
    paths = np.array(list(itertools.product(*result.history.particles)))
    joint = stats.gamma(3).logpdf(paths[:, 0]) + ExactCounts.log_weigh(paths[:, 0], 0)
    for t in range(1, 5):
        joint += ExactCounts.log_move(paths[:, t - 1], paths[:, t], t) + ExactCounts.log_weigh(
            paths[:, t], t
        )
    best = fm.map_path(result)
    np.testing.assert_array_equal(best.path, paths[joint.argmax()])
    assert best.log_density == pytest.approx(joint.max())


def test_the_most_probable_path_nears_the_kalman_mode():
    model = fm.LinearGaussian(0.8, 1.0, 1.0, 0.5)
    y = [1.0, -0.5, None, 2.0, 1.0]
    best = fm.map_path(filtered(model, y, 2500))
    np.testing.assert_allclose(best.path, fm.kalman_smoother(model, y).mean, atol=0.02)
    chain = fm.map_path(filtered(Chain(), [1, 0, 1], 50))
    assert chain.path.tolist() == [1, 1, 1]
    assert chain.log_density == pytest.approx(math.log(0.49843 * 0.065742), abs=1e-4)


def test_a_known_start_and_a_dict_state():
    model = Model(
        lambda: {"a": 0.0, "b": np.zeros(2)},
        lambda x, step: {"a": Exponential(1 + x["a"]), "b": MultivariateNormal(x["b"])},
        lambda x, step: Normal(x["a"] + x["b"][0]),
    )
    result = filtered(model)
    assert fm.map_path(result).path["b"].shape == (3, 2)
    for method in ("rejection", "marginal", "two-filter"):
        assert fm.smooth(result, method=method, rng=0).mean["a"][0] == 0


def test_a_slow_transition():
    result = filtered(Model(transition=lambda x, step: Normal(np.tanh(x))), count=20)
    with pytest.warns(fm.SlowPathWarning):
        slow = filtered(Model(transition=lambda x, step: Normal(math.tanh(x))), count=20)
    for each in (result, slow):
        exact = backward_weights(each, lambda x, new, t: stats.norm.logpdf(new, np.tanh(x)))
        with pytest.warns(fm.SlowPathWarning) if each is slow else np.errstate():
            mean = fm.smooth(each, method="marginal").mean
        np.testing.assert_allclose(mean, (exact * each.history.particles).sum(1))


@pytest.mark.parametrize("smoother", [fm.map_path, lambda f: fm.smooth(f, method="two-filter")])
def test_an_observation_changed_through_its_closure_is_refused(smoother):
    noise = np.ones(3)
    result = filtered(Model(observation=lambda x, step: Normal(x, noise[step.index])))
    noise[1] = 2
    with pytest.raises(ValueError, match=r"observation\(\) has changed.*time index 1"):
        smoother(result)


def test_a_guided_filter_notices_a_changed_transition():
    scale = [1.0]
    model = Model(
        transition=lambda x, s: Normal(x, scale[0]), proposal=lambda x, y, s: Normal(y, 2)
    )
    result = filtered(model, method="guided")
    scale[0] = 2.0
    with pytest.raises(ValueError, match=r"transition\(\) has changed"):
        fm.smooth(result)


SIMULATED = Model(transition=lambda x, step: x + Normal().sample())


@pytest.mark.parametrize(
    ("model", "options", "message"),
    [
        (Model(), {"log_bound": -1.5}, "above log_bound=-1.5"),
        (Model(), {"log_bound": np.inf}, "log_bound must be finite"),
        (Model(), {"log_bound": 0, "method": "mcmc"}, "log_bound belongs to"),
        (Model(), {"n_paths": 10, "method": "marginal"}, "takes no n_paths"),
        (Counts(), {"method": "rejection"}, "needs log_bound.*Gamma"),
        (SIMULATED, {"method": "marginal"}, "needs the density of the transition"),
        (SIMULATED, {"method": "two-filter"}, "needs the density of the transition"),
        (Model(backward_prior=lambda step: 0.0), {"method": "two-filter"}, "must return a distr"),
        (
            Model(lambda: Exponential(), backward_prior=lambda step: Uniform(-2, -1)),
            {"method": "two-filter"},
            "no state in common at time index 0",
        ),
    ],
)
def test_what_cannot_work_is_refused(model, options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        fm.smooth(filtered(model, [1, 2, 0]), **options)


def test_the_most_probable_path_needs_densities():
    with pytest.raises(ValueError, match="map_path needs the density of the transition"):
        fm.map_path(filtered(SIMULATED))
    with pytest.raises(ValueError, match=r"density of initial\(\)"):
        fm.map_path(filtered(Model(lambda: Normal().sample())))
