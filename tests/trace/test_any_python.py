"""Code that resists tracing still gives the right answer, and says what is slow."""

import functools
import math
import random
import warnings
from dataclasses import dataclass

import numpy as np
import pytest
from helpers import Chain, Model, assert_mean, assert_uniform
from scipy import linalg, stats

import fermiac as fm
from fermiac._trace.fingerprint import fingerprint
from fermiac.distributions import Categorical, Distribution, MultivariateNormal, Normal, Poisson

GENERATOR = np.random.default_rng(1)
GAIN = 1.0
SETTINGS = {"gain": 1.0}


def moved(transition, count=300, **options):
    """The states before and after one step."""
    model = Model(transition=transition)
    history = fm.particle_filter(model, [np.nan] * 2, count, history=True, rng=0, **options).history
    return history.particles


def slowly(run):
    with pytest.warns(fm.SlowPathWarning) as caught:
        result = run()
    assert len(caught) == 1
    assert caught[0].filename == __file__
    return result, str(caught[0].message)


def branch(x, step):
    if x > 0:
        return x * 2
    return x - 1


def scalar_maths(x, step):
    return math.exp(x)


def builtin_max(x, step):
    return max(x, 0.3)


def swallows(x, step):
    try:
        return math.floor(100 * math.erf(x)) if x > 2 else x
    except BaseException:
        return x


def inspects(x, step):
    return x + 1 if type(x) is np.float64 else x


def foreign(x, step):
    return stats.norm.cdf(x)


def loops(x, step):
    return x + sum(range(np.floor(abs(x) * 3).astype(int)))


def by_text(x, step):
    return x + len(f"{x:.0f}")


@pytest.mark.parametrize(
    ("function", "quoted", "advice"),
    [
        (branch, "if x > 0:", "np.where"),
        (scalar_maths, "return math.exp(x)", "np.exp for math.exp"),
        (builtin_max, "return max(x, 0.3)", "np.maximum"),
        (swallows, "if x > 2 else x", "np.where"),
        (inspects, "def inspects", "tests types"),
        (foreign, "return stats.norm.cdf(x)", "vectorized"),
        (loops, "sum(range(", "vectorized"),
        (by_text, "return x + len(", "vectorized"),
    ],
)
def test_point_by_point_after_one_warning(function, quoted, advice):
    (before, after), message = slowly(lambda: moved(function, workers=2))
    assert "transition()" in message
    assert quoted in message
    assert advice in message
    np.testing.assert_array_equal(after, [function(x, None) for x in before])


@pytest.mark.parametrize(
    "uniform",
    [
        lambda: np.random.rand(),  # noqa: NPY002
        lambda: random.random(),
        lambda: GENERATOR.random(),
        lambda: np.random.default_rng().random(),
        lambda: stats.uniform.rvs(),
    ],
)
def test_foreign_random_numbers_are_not_frozen_into_a_trace(uniform):
    """The jump is so rare that a comparison with a plain call would not show it."""
    (before, after), message = slowly(lambda: moved(lambda x, step: x + (uniform() < 0.02), 3000))
    assert "random" in message
    assert_mean(after - before, 0.02)


def test_the_slow_path_is_reproducible_and_right(rng):
    model = Model(transition=lambda x, step: Normal(float(x), 1.0))
    y = [1.0, np.nan, 2.0]
    runs = [
        slowly(lambda w=w: fm.particle_filter(model, y, 600, workers=w, rng=3))[0] for w in (1, 5)
    ]
    assert runs[0].log_likelihood == runs[1].log_likelihood
    with warnings.catch_warnings(action="ignore"):
        likelihoods = [
            np.exp(fm.particle_filter(model, y, 60, rng=rng).log_likelihood) for _ in range(50)
        ]
    assert_mean(likelihoods, np.exp(-3.382261))


def test_an_observation_that_is_invalid_before_the_data_start_stays_fast():
    model = Model(lambda: -3.0, lambda x, step: x + 1, lambda x, step: Poisson(x))
    assert fm.particle_filter(model, [np.nan] * 5 + [0]).log_likelihood == pytest.approx(-2)


def test_frozen_scipy_distributions(rng):
    model = Model(initial=lambda: stats.gamma(2.0), observation=lambda x, step: stats.poisson(x))
    filtered, message = slowly(lambda: fm.particle_filter(model, [3], 400, rng=rng))
    assert __file__ in message
    assert_uniform(stats.gamma.cdf(filtered.particles, 2))
    expected = stats.poisson.pmf(3, filtered.particles)
    np.testing.assert_allclose(filtered.weights, expected / expected.sum())


def test_a_users_distribution_is_traced(rng):
    @dataclass
    class Shifted(Distribution):
        loc: float

        def sample(self, size=None, *, rng=None):
            return self.loc + Normal().sample(size, rng=rng)

        def logpdf(self, value):
            return -0.5 * (value - self.loc) ** 2 - 0.5 * np.log(2 * np.pi)

    ours = Model(transition=lambda x, step: Shifted(x), observation=lambda x, step: Shifted(x))
    results = [fm.particle_filter(m, [1, np.nan, 2], history=True, rng=1) for m in (ours, Model())]
    np.testing.assert_allclose(results[0].mean, results[1].mean)
    np.testing.assert_allclose(*(fm.smooth(result, rng=2).paths for result in results))


def test_a_bug_in_the_model_arrives_unchanged_and_without_a_warning():
    error, calls = KeyError("rate"), []

    def broken(x, step):
        raise error

    with pytest.raises(KeyError) as caught:
        moved(broken)
    assert caught.value is error

    def breaks_later(x, step):
        calls.append(x)
        if x > 1 and step.index == 2:
            calls.append(error)
            raise error
        return x

    with pytest.warns(fm.SlowPathWarning), pytest.raises(KeyError) as caught:
        fm.particle_filter(Model(transition=breaks_later), [0, 0, 0, 0], 2000, workers=3, rng=0)
    assert caught.value is error
    assert calls[-1] is error


class TestVectorized:
    def test_is_called_once_a_batch(self):
        sizes = []

        @fm.vectorized
        def ranked(points, weights, time):
            sizes.append(len(points))
            assert np.ndim(time) == 0
            return np.sort(points, axis=1) @ weights + time

        weights = np.array([1.0, 10.0])
        before, after = moved(lambda x, step: ranked([x, -x], weights, step.time) / 2, 20_000)
        np.testing.assert_allclose(after, (9 * abs(before) + 1) / 2)
        # History keeps the result for 16 particles as well, by which to notice a change.
        assert [size for size in sizes if size > 3] == [8192, 8192, 3616, 16]

    def test_methods_dicts_and_several_results(self):
        class Mine(fm.StateSpaceModel):
            def initial(self):
                return {"a": Normal(), "k": Poisson(3.0)}

            @fm.vectorized
            def transition(self, x, step):
                assert x["k"].dtype == np.int64
                return {"a": self.parts(x["a"][:, None])[0][:, 0] + step.index, "k": x["k"] + 1}

            def parts(self, a):
                return 2 * a, a

            def observation(self, x, step):
                loc, scale = self.sensor(x["a"], x["k"])
                return Normal(loc, scale)

            @fm.vectorized
            def sensor(self, a, k):
                return np.array([math.tanh(value) for value in a]), 1.0 + k[:, None][:, 0]

        filtered = fm.particle_filter(Mine(), [np.nan, 0.5], 100, history=True, rng=0)
        a, k = filtered.history.particles.values()
        np.testing.assert_array_equal([a[1], k[1]], [2 * a[0] + 1, k[0] + 1])
        expected = stats.norm.pdf(0.5, np.tanh(a[1]), 1 + k[1])
        np.testing.assert_allclose(filtered.weights, expected / expected.sum())

    @pytest.mark.parametrize(
        "noise",
        [lambda x: GENERATOR.normal(x), lambda x: Normal(x).sample()],
        ids=["foreign", "ours"],
    )
    def test_may_be_random_and_then_has_no_density(self, noise):
        shaken = fm.vectorized(noise)
        before, after = moved(lambda x, step: shaken(x) + shaken(-x), 20_000)
        assert_uniform(stats.norm.cdf(after, 0, np.sqrt(2)))
        assert_mean(before * after, 0)
        model = Model(transition=lambda x, step: Normal(shaken(x)))
        assert fm.smooth(fm.particle_filter(model, [0, 1], history=True)).method == "ancestors"

    def test_code_for_one_particle_is_noticed_and_still_right(self):
        shares = fm.vectorized(lambda p: (p / p.sum())[:, 0])
        (before, after), message = slowly(lambda: moved(lambda x, step: shares([x, 9.0])))
        assert "mixes the particles" in message
        np.testing.assert_allclose(after, before / (before + 9))
        shaken = fm.vectorized(lambda p: p + Normal().sample())
        (before, after), message = slowly(lambda: moved(lambda x, step: shaken(x)))
        assert "one draw for the whole batch" in message
        assert_uniform(stats.norm.cdf(after - before))

    def test_a_wrong_shape_is_named(self):
        total = fm.vectorized(lambda x: x.sum())
        with pytest.raises(ValueError, match="first axis of its result"):
            moved(lambda x, step: total(x))


class TestSteps:
    """Python may do anything with the step, since all particles share it."""

    def run(self, transition, n_steps, **options):
        model = Model(lambda: 0.0, transition)
        return fm.particle_filter(model, [np.nan] * n_steps, 600, rng=0, **options).mean

    def test_a_branch_costs_one_trace_each(self):
        calls = []

        def transition(x, step):
            calls.append(1)
            return x + 1 if step.index % 3 == 0 and step.input > 0 else x - step.dt

        inputs = np.sin(np.arange(300))
        jumps = np.where((np.arange(300) % 3 == 0) & (inputs > 0), 1, -1)
        assert self.run(transition, 300, inputs=inputs)[1:].tolist() == jumps[1:].cumsum().tolist()
        assert len(calls) < 20

    def test_an_array_indexed_by_the_step(self):
        forcing = np.cos(np.arange(200))
        np.testing.assert_allclose(
            self.run(lambda x, step: forcing[step.index], 200)[1:], forcing[1:]
        )

    def test_substeps_and_matrix_exponentials_of_the_gap(self):
        def transition(x, step):
            for _ in range(int(step.dt * 2)):
                x = x + linalg.expm(np.eye(2) * step.dt)[0, 0]
            return x

        gaps = np.tile([0.5, 1.0, 2.5], 8)
        means = self.run(transition, 24, times=gaps.cumsum())
        np.testing.assert_allclose(means[1:], (2 * gaps * np.exp(gaps))[1:].cumsum())

    def test_tracing_at_every_step_is_reported(self):
        means, message = slowly(lambda: self.run(lambda x, step: x + math.cos(step.time), 60))
        np.testing.assert_allclose(means[1:], np.cos(np.arange(1, 60)).cumsum())
        assert "np.cos for math.cos" in message

    def test_a_dict_keyed_by_the_step(self):
        events = {2: 5.0}
        assert self.run(lambda x, step: x + events.get(step.index, 0), 4).tolist() == [0, 0, 5, 5]


class TestLookups:
    @pytest.mark.parametrize("container", [list, tuple, np.array])
    def test_a_regime_picks_its_parameters(self, rng, container):
        class Switching(fm.StateSpaceModel):
            moves = container([[0.9, 0.1, 0.0], [0.0, 0.5, 0.5], [0.3, 0.3, 0.4]])

            def __init__(self):
                self.covs = container([np.eye(2) * variance for variance in (1, 4, 9)])

            def initial(self):
                return {"regime": Categorical([1, 1, 1]), "x": np.zeros(2)}

            def transition(self, x, step):
                regime = Categorical(self.moves[x["regime"]]).sample()
                return {"regime": regime, "x": MultivariateNormal(x["x"], self.covs[regime])}

        model = Switching()
        model.observation = lambda x, step: Normal()
        before = model.covs, Switching.moves
        x = fm.particle_filter(model, [np.nan] * 2, 30_000, history=True, rng=rng).history.particles
        for k, row in enumerate(Switching.moves):
            assert_mean(x["regime"][1][x["regime"][0] == k, None] == np.arange(3), row)
        assert_uniform(stats.norm.cdf(x["x"][1].T / (1 + x["regime"][1])).ravel())
        assert model.covs is before[0]
        assert Switching.moves is before[1]
        assert globals()["np"].__class__.__name__ == "module"

    def test_a_list_of_distributions_draws_once(self, rng):
        choices = [Poisson(2.0), Poisson(50.0)]

        def initial():
            k = Categorical([1, 1]).sample()
            count = choices[k].sample()
            return [k, count, [count + 1, count * 2][k]]

        k, count, derived = fm.particle_filter(Model(initial), [np.nan], 5000, rng=rng).particles.T
        np.testing.assert_array_equal(derived, np.where(k, count * 2, count + 1))
        assert_mean(count - np.where(k, 50, 2), 0)

    @pytest.mark.parametrize("table", [[1.0, 2.0], np.array([1.0, 2.0])])
    def test_an_index_out_of_range_raises_as_in_python(self, table):
        model = Model(lambda: 0, lambda x, step: x + 1, lambda x, step: Normal(table[x] > 0))
        with pytest.raises(IndexError):
            fm.particle_filter(model, [0, 0, 0])

    def test_stand_ins_stay_out_of_caches(self):
        class Cached(Chain):
            @functools.cached_property
            def emissions(self):
                return np.array([0.1, 0.8])

        model = Cached()
        fm.particle_filter(model, [1, 0], rng=0)
        assert type(model.emissions) is np.ndarray


class TestChangesBetweenRuns:
    """Tapes are reused while nothing changes, so every way of changing a model must be seen."""

    def last(self, model):
        return fm.particle_filter(model, [np.nan] * 2, 4).mean[1]

    def test_attributes_globals_closures_defaults_and_code(self, monkeypatch):
        factor, array = 1.0, np.ones(3)

        def helper(gain=1.0):
            return gain

        class Inner:
            gain = 1.0

        class Mine(fm.StateSpaceModel):
            shared = 1.0

            def __init__(self):
                self.own, self.inner, self.items = 1.0, Inner(), [1.0]

            def initial(self):
                return 1.0

            def transition(self, x, step):
                product = vars(self)["o" + "wn"] * self.shared * self.inner.gain * self.items[0]
                return x * product * GAIN * SETTINGS["gain"] * factor * array[2] * helper()

        model = Mine()
        changes = [
            lambda: setattr(model, "own", 2.0),
            lambda: setattr(Mine, "shared", 2.0),
            lambda: setattr(Inner, "gain", 2.0),
            lambda: model.items.__setitem__(0, 2.0),
            lambda: monkeypatch.setitem(globals(), "GAIN", 2.0),
            lambda: monkeypatch.setitem(SETTINGS, "gain", 2.0),
            lambda: array.__setitem__(2, 2.0),
            lambda: setattr(helper, "__defaults__", (2.0,)),
            lambda: setattr(helper, "__code__", (lambda gain=1.0: 2 * gain).__code__),
        ]
        for k, change in enumerate(changes):
            assert self.last(model) == self.last(model) == 2**k
            change()
        assert self.last(model) == 2 ** len(changes)
        factor = -1.0
        assert self.last(model) == -(2 ** len(changes))

    def test_a_decorated_method_and_a_patched_library_class(self, monkeypatch):
        model = Model(lambda: 1.0, np.errstate(all="ignore")(lambda x, step: x * GAIN))
        assert self.last(model) == 1
        monkeypatch.setitem(globals(), "GAIN", 5.0)
        assert self.last(model) == 5
        assert self.last(fm.LinearGaussian(1, 0, 1, 1, 1, 0)) == 1
        monkeypatch.setattr(fm.LinearGaussian, "transition", lambda self, x, step: x + 1)
        assert self.last(fm.LinearGaussian(1, 0, 1, 1, 1, 0)) == 2

    def test_an_earlier_run_does_not_change_a_type(self):
        model = Model(lambda: 4, lambda x, step: x / 2 if step.dt > 1 else x)
        runs = [fm.particle_filter(model, [np.nan] * 3, 2, times=[0, 1, t]) for t in (2, 3, 2)]
        assert [run.particles.dtype.kind for run in runs] == ["i", "f", "i"]

    def test_files_and_the_environment(self, tmp_path, monkeypatch):
        import os

        path = str(tmp_path / "gain.txt")
        models = [
            Model(lambda: 1.0, lambda x, step: x * np.loadtxt(path)),
            Model(lambda: 1.0, lambda x, step: x * float(os.environ["FERMIAC_GAIN"])),
        ]
        for gain in (2, 3):
            np.savetxt(path, [gain])
            monkeypatch.setenv("FERMIAC_GAIN", str(gain))
            assert [self.last(model) for model in models] == [gain, gain]

    def test_an_unchanged_model_is_not_traced_again(self, monkeypatch):
        first = fm.particle_filter(fm.models.NonlinearToy(), [1.0, 2.0], rng=0)
        monkeypatch.setattr("fermiac.statespace._stage.trace", None)
        again = fm.particle_filter(fm.models.NonlinearToy(), [1.0, 2.0, 3.0], rng=0)
        np.testing.assert_array_equal(again.mean[:2], first.mean)

    def test_copying_a_model_for_its_history_does_not_change_it(self, monkeypatch):
        class Mine(Chain):
            pass

        first = fm.particle_filter(Mine(), [1, 0], history=True, rng=0)
        monkeypatch.setattr("fermiac.statespace._stage.trace", None)
        np.testing.assert_array_equal(fm.particle_filter(Mine(), [1, 0], rng=0).mean, first.mean)

    def test_the_ready_made_models_are_all_recognised(self):
        names = set(fm.models.__all__) - {"LinearGaussian"}
        models = [fm.LinearGaussian(1, 1, 1, 1), *(getattr(fm.models, name)() for name in names)]
        assert None not in map(fingerprint, models)

    def test_data_of_another_form(self):
        whole = fm.particle_filter(Model(), [[1.0, 1.0]], rng=0)
        partial = fm.particle_filter(Model(), [[1.0, np.nan]], rng=0)
        assert partial.mean == fm.particle_filter(Model(), [1.0], rng=0).mean != whole.mean
