import numpy as np
import pytest
from bad_input import Call, assert_covers, assert_handles_bad_input
from helpers import Model
from matplotlib import pyplot
from matplotlib.figure import Figure

import fermiac as fm
from fermiac.distributions import Normal

Y = np.array([0.5, np.nan, 2.0, 1.0])
TIMES = np.arange("2020-01-01", "2020-01-05", dtype="datetime64[D]")


@pytest.fixture(autouse=True)
def _close_figures():
    yield
    pyplot.close("all")


def edges(band):
    return np.unique(band.get_paths()[0].vertices[:, 1])


def test_a_state_with_its_bands_over_the_data():
    filtered = fm.particle_filter(Model(), Y, times=TIMES, history=True, rng=0)
    kalman = fm.kalman_smoother(fm.LinearGaussian(1, 1, 1, 1), Y)
    for result in (filtered, fm.smooth(filtered, rng=0), kalman):
        ax = fm.plot.state(result, levels=[0.5])
        data, mean = ax.lines
        np.testing.assert_array_equal(data.get_ydata(), Y)
        np.testing.assert_array_equal(mean.get_ydata(), result.mean)
        np.testing.assert_array_equal(mean.get_xdata(), result.times)
        np.testing.assert_array_equal(
            edges(ax.collections[0]), np.unique(result.quantile([0.25, 0.75]))
        )


def test_without_history_the_bands_say_that_they_are_normal():
    filtered = fm.particle_filter(Model(), Y, rng=0)
    ax = fm.plot.state(filtered, False, levels=[0.9])
    assert len(ax.lines) == 1
    assert "normal approximation" in ax.collections[0].get_label()
    assert edges(ax.collections[0])[-1] == pytest.approx(
        (filtered.mean + 1.644854 * filtered.var**0.5).max()
    )


def test_components_and_names_stay_text():
    name = r"$\cost{$"
    model = Model(
        lambda: {name: Normal(np.zeros(2)), "b": 0},
        lambda x, step: x,
        lambda x, step: Normal(x[name][1]),
    )
    filtered = fm.particle_filter(model, Y, history=True, rng=0)
    ax = fm.plot.state(filtered, Y, component=(name, 1), label=name)
    np.testing.assert_array_equal(ax.lines[1].get_ydata(), filtered.mean[name][:, 1])
    ax.figure.canvas.draw()
    for component in (None, "c", name, (name, 2)):
        with pytest.raises(ValueError, match="component must"):
            fm.plot.state(filtered, component=component)
    with pytest.raises(ValueError, match="one row for each of 4"):
        fm.plot.state(filtered, [1, 2], component="b")


def test_ess():
    filtered = fm.particle_filter(Model(), Y, ess_threshold=0.8, rng=0)
    line, marks = fm.plot.ess(filtered).lines
    np.testing.assert_array_equal(line.get_ydata(), filtered.ess)
    np.testing.assert_array_equal(marks.get_xdata(), np.flatnonzero(filtered.resampled))


def test_traces_show_every_chain_and_divergence(rng):
    def funnel(p):
        return Normal(0, 3).logpdf(p["$v$"]) + Normal(0, np.exp(p["$v$"])).logpdf(p["z"]).sum()

    with pytest.warns(fm.ConvergenceWarning):
        chains = fm.mcmc.nuts(
            funnel, {"$v$": 0, "z": [0, 0]}, 300, step_size=2, adapt=False, rng=rng
        )
    axes = fm.plot.trace(chains, ["z[1]", "$v$"])
    assert [ax.get_ylabel() for ax in axes[:, 0]] == ["z[1]", r"\$v\$"]
    *paths, marks = axes[0, 0].lines
    np.testing.assert_array_equal([path.get_ydata() for path in paths], chains.draws["z"][..., 1])
    diverged = chains.statistics["n_divergent"] > 0
    np.testing.assert_array_equal(marks.get_ydata(), chains.draws["z"][diverged, 1])
    axes = fm.plot.pairs(chains, "z")
    cloud, marks = axes[1, 0].lines
    np.testing.assert_array_equal(cloud.get_xydata(), chains.draws["z"].reshape(-1, 2))
    np.testing.assert_array_equal(marks.get_xydata(), chains.draws["z"][diverged])
    assert not axes[0, 1].get_visible()
    axes[0, 0].figure.canvas.draw()


def test_plots_of_any_draws(rng):
    draws = {"k": rng.integers(3, size=(2, 9000)), "fixed": np.full((2, 9000), 0.25)}
    own = pyplot.subplots(2, 2)[1]
    assert (fm.plot.trace(draws, axes=own) == own).all()
    assert len(own[0, 0].lines[0].get_xdata()) == 3000
    counts = fm.plot.pairs(draws)[0, 0].patches[0].get_data().values
    np.testing.assert_array_equal(counts, np.bincount(draws["k"].ravel()))
    assert fm.plot.trace(np.zeros((1, 5, 2)), "x").shape == (2, 2)
    with pytest.raises(ValueError, match="such as 'fixed'; got 'j'"):
        fm.plot.trace(draws, "j")
    with pytest.raises(ValueError, match=r"axes must have shape \(1, 1\)"):
        fm.plot.pairs(draws, "k", axes=own)


FILTERED = fm.particle_filter(Model(), Y, 10, history=True, rng=0)
DRAWS = np.arange(6.0).reshape(2, 3)
# A new figure for each call would take most of the time.
AXES = Figure().subplots(2)
CALLS = {
    "plot.ess": Call(fm.plot.ess, result=FILTERED, ax=AXES[0]),
    "plot.pairs": Call(fm.plot.pairs, result=DRAWS, axes=AXES[:1]),
    "plot.state": Call(fm.plot.state, result=FILTERED, data=Y, levels=[0.5], ax=AXES[0]),
    "plot.trace": Call(fm.plot.trace, result=DRAWS, axes=AXES),
}


@pytest.mark.parametrize("name", CALLS)
def test_bad_input(name):
    assert_handles_bad_input(CALLS[name])


def test_every_callable_is_tried():
    assert_covers(CALLS, "plot", "datasets")
