import warnings
from functools import partial

import numpy as np
import pytest
from helpers import Model
from levels import BOUNDS, NILE, START, Level, kalman, maximum
from scipy import optimize

import fermiac as fm
from fermiac.distributions import LogNormal, Normal, Uniform
from fermiac.learning import maximum_likelihood

each_method = pytest.mark.parametrize("method", ["iterated_filtering", "score"])


@each_method
def test_the_nile_from_afar(rng, method):
    start = {"q": 100.0, "r": 60_000.0}
    fit = maximum_likelihood(Level, NILE, start, 2000, method=method, bounds=BOUNDS, rng=rng)
    top, _, errors = maximum()
    assert kalman(**fit.parameters)[0] > top - 0.1
    assert fit.log_likelihood == pytest.approx(top, abs=0.1 + 6 * fit.log_likelihood_std_error)
    # On the logarithmic scale, where the errors change little with the estimate.
    found = [fit.std_error[name] / fit.parameters[name] for name in START]
    np.testing.assert_allclose(found, errors / maximum()[1], rtol=0.25)
    assert fit.trace["q"].shape == fit.trace_log_likelihoods.shape == (1, 100)


def test_a_profile_and_its_interval(rng):
    def profiled(q):
        return -optimize.minimize_scalar(lambda x: -kalman(q, np.exp(x))[0], (9, 10), tol=1e-3).fun

    options = {"method": "score", "bounds": BOUNDS, "n_iterations": 30, "rng": rng}
    fit = maximum_likelihood(Level, NILE, START, **options)
    profile = fit.profile("q", [8000, 200, 400, 5000], rng=rng)
    expected = np.array([profiled(q) for q in profile.values])
    assert (abs(profile.log_likelihood - expected) < 0.1 + 6 * profile.std_error).all()
    falls = [maximum()[0] - profiled(end) for end in profile.confidence_interval()]
    assert falls == pytest.approx([1.92, 1.92], abs=0.7)
    assert np.isnan(profile.confidence_interval(0.9999)).all()
    with pytest.raises(ValueError, match=r"between 0\.0 and inf"):
        fit.profile("q", [-1.0])


def regression(slopes, level):
    """The state is the level, which is seen only in the first row."""
    return Model(
        lambda: Normal(level, 0.5),
        lambda x, step: Normal(0.0, 0.5),
        lambda x, step: Normal(x + step.input @ slopes, 1.0),
    )


@each_method
def test_vectors_unbounded_parameters_and_first_states(rng, method):
    design = np.random.default_rng(1).normal(size=(40, 2)) @ [[1, 0.6], [0, 0.8]]
    y = design @ [2, -1] + np.random.default_rng(2).normal(size=40)
    y[7], options = np.nan, {"initial_only": "level"} if method != "score" else {}
    start = {"slopes": [0, 0], "level": 1}
    fit = maximum_likelihood(regression, y, start, inputs=design, method=method, rng=rng, **options)
    full = np.column_stack([design, np.arange(40) == 0])[np.isfinite(y)]
    cov = 1.25 * np.linalg.inv(full.T @ full)
    gap = np.r_[fit.parameters["slopes"], fit.parameters["level"]]
    gap -= np.linalg.lstsq(full, y[np.isfinite(y)])[0]
    assert gap @ np.linalg.solve(cov, gap) / 2 < 0.15
    np.testing.assert_allclose(
        fit.cov, cov, atol=0.15 * np.sqrt(np.outer(*[np.diag(cov)] * 2)).max()
    )
    np.testing.assert_allclose(fit.cov[:2, :2], cov[:2, :2], 0.2)


@pytest.mark.filterwarnings("ignore::fermiac.ConvergenceWarning")
def test_a_real_branch_on_a_parameter_is_not_taken_on_trust(rng):
    def kinked(mean):
        return Model(
            observation=lambda x, step: Normal(2 * mean if mean > 0 else -50.0 * mean**2, 0.3)
        )

    with pytest.warns(fm.SlowPathWarning):
        fit = maximum_likelihood(kinked, [1.0], {"mean": -0.1}, 60, n_iterations=30, rng=rng)
    assert fit.parameters["mean"] == pytest.approx(0.5, abs=0.15)


def test_doubts():
    def idle(q, unused):
        return Level(q + 0 * unused)

    run = partial(maximum_likelihood, y=NILE, n_particles=300, rng=0)
    with pytest.warns(fm.ConvergenceWarning, match=r"seems to rise|not curved"):
        run(Level, x0={"q": 30_000.0}, bounds={"q": (0, None)}, n_iterations=1)
    with pytest.warns(fm.ConvergenceWarning, match="unidentified"):
        fit = run(idle, x0={"q": 1500.0, "unused": 0.5}, bounds={"q": (0, None), "unused": (0, 1)})
    assert "doubtful" in repr(fit)
    assert "unused" in fit._repr_html_()


@pytest.mark.filterwarnings("ignore::fermiac.SlowPathWarning")
@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"x0": {"qq": 1.0}, "bounds": None}, "'qq' is not a parameter"),
        ({"bounds": {"rr": (0, 1)}}, "'rr' is not a parameter of x0"),
        ({"x0": START | {"q": 0.0}}, "strictly inside"),
        ({"x0": {"q": 0.01}, "bounds": None}, "(?s)variances must be positive.*give it bounds="),
        ({"method": "score", "cooling": 0.5}, "belongs to method='iterated_filtering'"),
        ({"step_sizes": {"q": -1}}, "must be positive"),
        ({"initial_only": ["x"]}, "'x' is not a parameter"),
        ({"method": "em"}, "method must be one of"),
        (
            {
                "method": "score",
                "model": lambda q, r: Model(None, lambda x, s: Normal(x, q).sample()),
            },
            "method='iterated_filtering' needs none",
        ),
        (
            {"model": lambda q, r: Model(observation=lambda x, step: Uniform(x, x + 1 + 0 * q))},
            "every particle has zero weight",
        ),
    ],
)
def test_bad_requests(options, message):
    with pytest.raises(ValueError, match=message):
        maximum_likelihood(
            **{"model": Level, "y": NILE, "x0": START, "bounds": BOUNDS} | options, rng=0
        )


def test_influenza_from_scattered_starts(rng, read_series):
    """All four rates are free. benchmarks/learning.py has the slower fit with one held."""
    names = ["infection_rate", "recovery_rate", "removal_rate", "reporting"]
    scatter = dict.fromkeys(names[:3], LogNormal(0, 1)) | {"reporting": Uniform(0.5, 1)}
    y, bounds = np.append(np.nan, read_series("bsflu.csv")["B"]), dict.fromkeys(names, (0, None))
    options = {"bounds": bounds | {"reporting": (0, 1)}, "n_starts": 4, "n_iterations": 40}
    with warnings.catch_warnings(action="ignore", category=fm.ConvergenceWarning):
        fit = maximum_likelihood(fm.models.SIR, y, scatter, 1000, rng=rng, **options)
    assert len(set(fit.trace["reporting"][:, 0])) == 4
    check = fm.learning.log_likelihoods(fm.models.SIR(**fit.parameters), y, None, 10_000, rng=rng)
    assert check.log_likelihood > -74.5
