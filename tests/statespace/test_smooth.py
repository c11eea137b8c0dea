import itertools
import math
from functools import cache

import numpy as np
import pytest
from helpers import Chain, Model, assert_frequencies, assert_mean, grid_solution
from scipy import stats

import fermiac as fm
from fermiac.distributions import (
    Bernoulli,
    Distribution,
    Gamma,
    MultivariateNormal,
    Normal,
    Poisson,
)

METHODS = ["exact", "mcmc", "ancestors"]
every_method = pytest.mark.parametrize("method", METHODS)


def filtered(model, y=(0.5, 1.0, 0.0), count=300, **options):
    return fm.particle_filter(model, y, count, history=True, **{"rng": 0, **options})


@every_method
def test_one_step_draws_by_the_final_weights(rng, method):
    place = fm.vectorized(lambda anything: np.resize([0.9, 0.1], len(anything)))
    model = Model(lambda: place(0.0), observation=lambda x, step: Bernoulli(x))
    paths = fm.smooth(filtered(model, [1], 2), 20_000, method=method, rng=rng).paths
    assert_mean(paths[:, 0] == 0.9, 0.9)


@pytest.mark.parametrize(("method", "options"), [("exact", {}), ("mcmc", {"n_moves": 150})])
def test_backward_draws_follow_the_exact_backward_kernel(instruction_set, rng, method, options):
    """Given the particles, by a transition that is asymmetric and changes with time."""
    model = Model(transition=lambda x, step: Normal(0.5 * x + step.index, 1 + 0.3 * np.tanh(x)))
    result = filtered(model, [0.5, 1.0, 3.0], 700, rng=rng)
    x, weights = result.history.particles, result.history.weights
    paths = fm.smooth(result, 40_000, method=method, rng=rng, **options).paths
    marginal = weights[2]
    for t in (2, 1, 0):
        order = np.argsort(x[t])
        chosen = order[np.searchsorted(x[t][order], paths[:, t])]
        assert_frequencies(np.bincount(chosen, minlength=700), marginal)
        earlier = x[t - 1][:, None]
        kernel = weights[t - 1][:, None] * stats.norm.pdf(
            x[t], 0.5 * earlier + t, 1 + 0.3 * np.tanh(earlier)
        )
        marginal = kernel / kernel.sum(0) @ marginal


@every_method
def test_whole_paths_against_enumeration(rng, method):
    y, chain = [1, 0, 1], Chain()
    exact = []
    for path in itertools.product([0, 1], repeat=3):
        emitted = stats.bernoulli.pmf(y, chain.emissions[list(path)]).prod()
        exact.append(chain.start[path[0]] * chain.moves[path[:-1], path[1:]].prod() * emitted)
    found = []
    for _ in range(25):
        paths = fm.smooth(filtered(chain, y, 2000, rng=rng), 500, method=method, rng=rng).paths
        found.append(np.bincount(paths @ [4, 2, 1], minlength=8) / 500)
    assert_mean(found, np.array(exact) / sum(exact))


@cache
def skewed_problem():
    y, grid = [3, 0, 1, 7, np.nan, 2], np.linspace(0.004, 30, 1200)
    model = Model(
        lambda: Gamma(3, 1), lambda x, step: Gamma(4, (x + 1) / 6), lambda x, step: Poisson(x)
    )
    *_, exact = grid_solution(
        grid,
        stats.gamma(3).pdf,
        lambda x, new, t: stats.gamma.pdf(new, 4, scale=(x + 1) / 6),
        lambda x, t: 1 if np.isnan(y[t]) else stats.poisson.pmf(y[t], x),
        len(y),
    )
    return model, y, grid, exact


@every_method
def test_a_skewed_model_against_quadrature(rng, method):
    model, y, grid, exact = skewed_problem()
    runs = [
        fm.smooth(filtered(model, y, 4000, rng=rng), 400, method=method, rng=rng) for _ in range(30)
    ]
    assert_mean([run.mean for run in runs], exact @ grid)
    assert_mean([run.var + run.mean**2 for run in runs], exact @ grid**2)
    np.testing.assert_allclose(runs[0].expect(np.log), np.log(runs[0].paths).mean(0))
    expected = np.quantile(runs[0].paths, [0.1, 0.5], 0, method="inverted_cdf")
    np.testing.assert_array_equal(runs[0].quantile([0.1, 0.5]), expected)


@every_method
def test_the_same_bits_with_any_number_of_workers(method):
    model = Model(
        lambda: {"x": Normal(np.zeros(2)), "k": Poisson(1)},
        lambda x, step: {
            "x": MultivariateNormal(x["x"][::-1] * 0.8, 1 + x["k"]),
            "k": Poisson(1 + x["k"] / 3),
        },
        lambda x, step: Normal(x["x"][0]),
    )
    result = filtered(model, count=1500)
    first, *others = (fm.smooth(result, 2700, method=method, workers=n, rng=1) for n in (1, 2, 5))
    for other in others:
        np.testing.assert_equal(other.paths, first.paths)


@pytest.mark.parametrize("method", ["exact", "mcmc"])
def test_slow_and_branching_transitions_smooth_alike(method, monkeypatch):
    monkeypatch.setattr("fermiac.statespace._history.Record.check_unchanged", lambda *args: None)

    def fast(x, step):
        return Normal(np.where(step.index == 1, np.tanh(x), -x))

    def branching(x, step):
        return Normal(np.tanh(x) if step.index == 1 else -x)

    def slow(x, step):
        return Normal(math.tanh(x) if step.index == 1 else -x)

    result = filtered(Model(transition=fast), count=30)
    expected = fm.smooth(result, 20, method=method, rng=1).paths
    result.history._record.model.transition = branching
    np.testing.assert_array_equal(fm.smooth(result, 20, method=method, rng=1).paths, expected)
    result.history._record.model.transition = slow
    with pytest.warns(fm.SlowPathWarning):
        np.testing.assert_array_equal(fm.smooth(result, 20, method=method, rng=1).paths, expected)


def test_a_slow_model_is_smoothed_after_one_warning():
    with pytest.warns(fm.SlowPathWarning):
        result = filtered(Model(transition=lambda x, step: Normal(float(x))), count=40)
    with pytest.warns(fm.SlowPathWarning) as caught:
        assert fm.smooth(result, 10).method == "exact"
    assert len(caught) == 1


def test_auto_chooses_by_cost():
    assert fm.smooth(filtered(Model())).method == "exact"
    assert fm.smooth(filtered(Model(), count=100_000), 20_000).method == "mcmc"
    assert fm.smooth(filtered(Model()), n_moves=3).method == "mcmc"


def test_a_transition_that_ignores_the_past():
    result = filtered(Model(transition=lambda x, step: Normal()))
    assert fm.smooth(result, 10, rng=0).paths.shape == (10, 3)


class SampleOnly(Distribution):
    def sample(self, size=None, *, rng=None):
        return Normal().sample(size, rng=rng)


@pytest.mark.filterwarnings("ignore::fermiac.SlowPathWarning")
@pytest.mark.parametrize(
    "model",
    [
        Model(transition=lambda x, step: x + Normal().sample()),
        Model(transition=lambda x, step: Normal(x + Normal().sample())),
        Model(transition=lambda x, step: Normal(x + np.random.default_rng().normal())),
        Model(transition=lambda x, step: Normal(x, 0)),
        Model(transition=lambda x, step: Normal(x, step.index - 1)),
        Model(transition=lambda x, step: SampleOnly()),
        Model(transition=lambda x, step: Gamma(1e-4)),
        Model(
            lambda: Normal([0, 0]),
            lambda x, step: [Normal(x[0]), x[1]],
            lambda x, step: Normal(x[0]),
        ),
        Model(
            lambda: Normal([0, 0]),
            lambda x, step: MultivariateNormal(x, np.ones((2, 2)) * step.dt),
            lambda x, step: Normal(x[0]),
        ),
    ],
)
def test_a_model_with_no_density_is_sent_to_ancestor_tracing(model):
    result = filtered(model)
    assert fm.smooth(result).method == "ancestors"
    for method in ("exact", "mcmc"):
        with pytest.raises(ValueError, match=r"needs the density.*method='ancestors'"):
            fm.smooth(result, method=method)


@pytest.mark.parametrize("method", ["exact", "mcmc"])
@pytest.mark.parametrize(("log_density", "message"), [(np.nan, "NaN"), (-np.inf, "zero density")])
def test_a_broken_density_is_named(method, log_density, message):
    class Broken(SampleOnly):
        def logpdf(self, value):
            return log_density + value

    with pytest.raises(fm.ModelError, match=rf"transition\(\).*{message}.*time index 2"):
        fm.smooth(filtered(Model(transition=lambda x, step: Broken())), method=method)


def test_changing_the_model_after_filtering_does_not_reach_the_smoother():
    model = fm.models.StochasticVolatility()
    result = filtered(model)
    before = fm.smooth(result, rng=0).paths
    model.sigma = 5.0
    np.testing.assert_array_equal(fm.smooth(result, rng=0).paths, before)


@pytest.mark.parametrize("threshold", [0, 1])
def test_a_transition_changed_through_its_closure_is_refused(threshold):
    drifts = np.zeros(9)
    model = Model(transition=lambda x, step: Normal(x + drifts[step.index]))
    result = filtered(model, np.zeros(9), 700, ess_threshold=threshold)
    drifts[4] = 0.01
    with pytest.raises(ValueError, match="has changed since the filter ran, at time index 4"):
        fm.smooth(result)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"n_paths": 0}, "n_paths must be from 1"),
        ({"n_paths": 2 * 10**9}, "GB of memory"),
        ({"method": "forward"}, "method must be one of"),
        ({"method": "exact", "n_moves": 2}, "n_moves belongs to method='mcmc'"),
        ({"n_moves": 0}, "n_moves must be from 1"),
    ],
)
def test_bad_options_are_named(options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        fm.smooth(filtered(Model(), [0.0] * 100), **options)
