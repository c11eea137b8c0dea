"""Diagnostics against ArviZ and closed forms, and what a result offers."""

import pickle
import warnings

import numpy as np
import pytest
from helpers import assert_mean
from hypothesis import given
from hypothesis import strategies as st
from scipy import signal

import fermiac as fm
from fermiac import mcmc
from fermiac.distributions import Normal


@pytest.fixture(scope="module")
def arviz():
    with warnings.catch_warnings(action="ignore"):
        return pytest.importorskip("arviz")


def autoregression(rng, coefficient, *shape):
    return signal.lfilter([1], [1, -coefficient], rng.normal(size=shape))


def assert_agreement(arviz, draws):
    with warnings.catch_warnings(action="ignore"):
        tails = [arviz.ess(draws, method="quantile", prob=level) for level in (0.05, 0.95)]
        theirs = [arviz.ess(draws, method=method) for method in ("bulk", "mean")]
        theirs += [min(tails), arviz.mcse(draws), arviz.rhat(draws)]
    ours = [mcmc.ess(draws, method) for method in ("bulk", "mean", "tail")]
    ours += [mcmc.std_error(draws), mcmc.rhat(draws)]
    np.testing.assert_allclose(ours, np.hstack(theirs), rtol=1e-8)


@pytest.mark.parametrize(
    "make",
    [
        lambda rng: autoregression(rng, 0.9, 4, 1000),
        lambda rng: autoregression(rng, -0.7, 2, 501),
        lambda rng: autoregression(rng, 0.999, 4, 300),
        lambda rng: rng.standard_cauchy((4, 400)),
        lambda rng: rng.normal([[0], [0], [1]], [[1], [5], [1]], (3, 200)),
        lambda rng: autoregression(rng, 0.5, 4, 600).round(),
    ],
)
def test_agreement_with_arviz(arviz, make, rng):
    assert_agreement(arviz, make(rng))


@given(st.integers(2, 5), st.integers(12, 80), st.floats(-0.9, 1), st.integers(0, 2**32))
def test_agreement_with_arviz_on_short_chains(arviz, n_chains, n_draws, coefficient, seed):
    assert_agreement(
        arviz, autoregression(np.random.default_rng(seed), coefficient, n_chains, n_draws)
    )


def test_the_ess_of_an_autoregression(rng):
    draws = autoregression(rng, 0.8, 1, 400_000)
    assert mcmc.ess(draws) == pytest.approx(400_000 * 0.2 / 1.8, rel=0.1)


@given(st.integers(-250, 250))
def test_diagnostics_have_no_unit(power):
    draws, unit = autoregression(np.random.default_rng(0), 0.5, 2, 50), 4.0 ** (2 * power)
    assert mcmc.std_error(draws * unit) == pytest.approx(mcmc.std_error(draws) * unit, 1e-12, 0)
    assert mcmc.rhat(draws * unit) == pytest.approx(mcmc.rhat(draws))
    assert mcmc.summary(draws * unit)["x"]["sd"] == pytest.approx(
        draws.std(ddof=1) * unit, 1e-12, 0
    )


def test_draws_near_the_largest_float(rng):
    signs, unit = np.sign(rng.normal(size=(2, 50))), 1.5e308
    assert mcmc.std_error(signs * unit) == pytest.approx(mcmc.std_error(signs) * unit)
    assert mcmc.summary(signs * unit)["x"]["mean"] == pytest.approx(signs.mean() * unit)


def test_quantiles_at_levels_of_any_shape():
    chains, levels = mcmc.nuts(lambda x: -x @ x, [0.0, 0.0], rng=0), np.full((2, 1, 3), 0.3)
    found = chains.quantile(levels)
    assert found.shape == (2, 1, 3, 2)
    np.testing.assert_array_equal(found[1, 0, 2], np.quantile(chains.draws, 0.3, (0, 1)))


def test_diagnostics_mirror_the_draws(rng):
    draws = {"a": rng.normal(size=(2, 50)), "b": rng.normal(size=(2, 50, 2, 3))}
    assert mcmc.ess(draws)["b"][1, 2] == pytest.approx(mcmc.ess(draws["b"][..., 1, 2]))
    assert np.isnan([mcmc.rhat(np.ones((2, 50))), mcmc.summary(np.eye(3))["x"]["ess"]]).all()
    with pytest.raises(ValueError, match="at least 4 draws a chain, but it has 50 chains of 2"):
        mcmc.ess(draws["a"].T)
    for bad, message in [(np.ones(9), "chain, draw"), ([[0, np.nan]], "finite"), ({}, "draws")]:
        with pytest.raises(ValueError, match=message):
            mcmc.rhat(bad)


@pytest.fixture(scope="module")
def chains():
    def target(p):
        return Normal(1, 2).logpdf(p["<b>"]) + Normal([3, 4], 0.5).logpdf(p["v"]).sum()

    return mcmc.nuts(target, {"<b>": 0, "v": [0, 0]}, rng=0)


def test_the_summary(chains):
    table, draws = chains.summary(), chains.draws["v"][..., 1]
    assert list(table) == ["<b>", "v[0]", "v[1]"]
    expected = [draws.mean(), draws.std(ddof=1), *np.quantile(draws, [0.05, 0.5, 0.95])]
    expected += [mcmc.std_error(draws), mcmc.ess(draws), mcmc.ess(draws, "tail"), mcmc.rhat(draws)]
    np.testing.assert_allclose(list(table["v[1]"].values()), expected)
    names = "mean", "std_error", "ess", "ess_tail", "rhat"
    assert [getattr(chains, name)["v"][1] for name in names] == [
        table["v[1]"][name] for name in names
    ]
    assert chains.quantile(0.95)["v"][1] == table.to_pandas().loc["v[1]", "95%"]
    assert chains.var["v"][1] == pytest.approx(draws.var())
    assert repr(table).splitlines()[1].startswith("<b> ")
    assert "&lt;b&gt;" in table._repr_html_()
    assert "<b>" not in table._repr_html_()
    assert len(repr(mcmc.summary(np.ones((1, 1, 500)))).splitlines()) == 62


def test_an_expectation_has_an_honest_error_bar(rng):
    scores = []
    for _ in range(60):
        chains = mcmc.metropolis_hastings(Normal().logpdf, 0, 2000, rng=rng)
        estimate = chains.expect(lambda x: {"square": x * x})
        scores.append((estimate.value["square"] - 1) / estimate.std_error["square"])
    assert_mean(scores, 0)
    assert 0.55 < np.std(scores) < 1.5


def test_a_result_is_read_only_and_pickles(chains):
    with pytest.raises(ValueError, match="read-only"):
        chains.draws["v"][0] = 0
    copy = pickle.loads(pickle.dumps(chains))
    np.testing.assert_equal([copy.draws, copy.rhat], [chains.draws, chains.rhat])
    with pytest.raises(ValueError, match="pickle"):
        copy.extend(1)


def test_to_arviz(arviz, chains):
    data = chains.to_arviz()
    np.testing.assert_array_equal(data.posterior["v"], chains.draws["v"])
    np.testing.assert_array_equal(data.sample_stats["lp"], chains.log_density)
    assert data.sample_stats["diverging"].dtype == bool
    np.testing.assert_allclose(arviz.ess(data)["v"], chains.ess["v"])


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"n_draws": 3}, "too few to check"),
        ({"n_draws": 50}, "effective sample size is about"),
        ({"cov": 1e30, "adapt": False}, "x never moved"),
        ({"cov": 1e-8, "adapt": False, "n_draws": 50_000}, "R-hat"),
    ],
)
def test_one_warning_gives_the_doubts(options, message, rng):
    with pytest.warns(fm.ConvergenceWarning, match=message) as caught:
        chains = mcmc.metropolis_hastings(Normal().logpdf, 0, **options, rng=rng)
    assert len(caught) == 1
    assert all(doubt in str(caught[0].message) for doubt in chains.doubts)


def test_progress_counts_every_step(capsys):
    mcmc.nuts(Normal().logpdf, 0, 500, burn_in=250, thin=2, progress=True, rng=0)
    assert "nuts: 100%" in capsys.readouterr().err


def test_an_event_that_no_chain_met_is_warned_of():
    chains = fm.mcmc.slice_sample(lambda x: -x * x / 2, 0.0, rng=0)
    with pytest.warns(fm.ErrorBarWarning, match="same value"):
        assert chains.expect(lambda x: x > 9).value == 0
