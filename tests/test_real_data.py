"""Published data, against answers from quadrature, the Kalman filter, pomp, GPS and posteriordb."""

import json
import warnings

import numpy as np
import pytest
from helpers import Model, assert_mean

import fermiac as fm
from fermiac.distributions import Bernoulli, HalfCauchy, Normal, StudentT

NILE = fm.datasets.nile()[1]
NILE_LEVEL = fm.LinearGaussian(1, 1469.1, 1, 15099, initial_mean=1000, initial_cov=200**2)
NILE_ROWS, NILE_SMOOTHED = [0, 27, 28, 99], [1101.4425, 999.5829, 950.9284, 798.3703]


def estimates(model, y, count, runs, rng, rows):
    """Log-likelihoods, and filtered and smoothed means at some rows, from independent runs."""
    found = []
    for _ in range(runs):
        filtered = fm.particle_filter(model, y, count, history=True, rng=rng)
        smoothed = fm.smooth(filtered, 500, method="mcmc", rng=rng)
        found.append((filtered.log_likelihood, filtered.mean[rows], smoothed.mean[rows]))
    return map(np.array, zip(*found, strict=True))


def test_the_shipped_nile_series_is_the_published_one(read_series):
    table = read_series("nile.csv")
    np.testing.assert_array_equal(fm.datasets.nile(), [table["year"], table["volume"]])


def test_nile_by_kalman():
    smoothed = fm.kalman_smoother(NILE_LEVEL, NILE)
    np.testing.assert_allclose(smoothed.log_likelihood, -638.952500, rtol=0, atol=5e-7)
    np.testing.assert_allclose(smoothed.mean[NILE_ROWS], NILE_SMOOTHED, rtol=0, atol=5e-5)


def test_nile_by_particles(rng):
    likelihoods, _, smoothed = estimates(NILE_LEVEL, NILE, 10_000, 20, rng, NILE_ROWS)
    assert_mean(np.exp(likelihoods + 638.9525), 1)
    assert_mean(smoothed, NILE_SMOOTHED)


def test_nile_with_heavy_tailed_shifts(rng):
    model = Model(
        lambda: Normal(1000, 200),
        lambda x, step: StudentT(2, x, 10),
        lambda x, step: Normal(x, 125),
    )
    likelihoods, _, smoothed = estimates(model, NILE, 20_000, 20, rng, [27, 28])
    assert_mean(np.exp(likelihoods + 638.1741), 1)
    assert_mean(smoothed, [1038.2, 885.1], slack=0.05)


def test_exchange_rates(rng, read_series):
    returns = read_series("gbpusd_1981_85.csv")["return_pct"]
    model = fm.models.StochasticVolatility()
    likelihoods, filtered, smoothed = estimates(model, returns, 5000, 16, rng, [0, 499, 944])
    assert_mean(likelihoods, -923.667314, slack=likelihoods.var() / 2)
    assert_mean(filtered, [-1.1533, -1.5350, 0.1483], slack=5e-5)
    assert_mean(smoothed, [-0.2798, -1.7171, 0.1483], slack=5e-5)


def test_influenza(rng, read_series):
    in_bed = np.r_[np.nan, read_series("bsflu.csv")["B"]]
    with warnings.catch_warnings(action="ignore", category=fm.WeightCollapseWarning):
        runs = [fm.particle_filter(fm.models.SIR(), in_bed, 50_000, rng=rng) for _ in range(12)]
    logs = np.array([run.log_likelihood for run in runs])
    # The reference is -73.8 +- 0.3; the logarithm of an unbiased estimate is low by var / 2.
    assert_mean(logs + logs.var(ddof=1) / 2, -73.8, slack=0.3)


AR = np.array([0.013486, -0.057521, -0.246983, -0.212923])
GROWTH, SHOCK = np.array([-0.358811, 1.163516]), np.exp(-0.262658)
SWITCHES = np.array([[0.754673, 1 - 0.754673], [0.095915, 1 - 0.095915]])


class Hamilton(fm.StateSpaceModel):
    """The state is the last five regimes, latest first, and the input the last four readings."""

    def initial(self):
        regimes = [Bernoulli(SWITCHES[0, 1] / (SWITCHES[0, 1] + SWITCHES[1, 0])).sample()]
        for _ in range(4):
            regimes.insert(0, Bernoulli(SWITCHES[regimes[0], 1]).sample())
        return regimes

    def transition(self, x, step):
        return [Bernoulli(SWITCHES[x[0], 1]), *x[:4]]

    def observation(self, x, step):
        return Normal(GROWTH[x[0]] + AR @ (step.input - GROWTH[x[1:]]), SHOCK)


def test_hamilton_by_sampling_the_regimes(rng, read_series):
    y, exact = read_series("hamilton_gnp.csv")["growth"], read_series("hamilton_ar4_probs.csv")
    lags = np.stack([y[4 - k : -k] for k in range(1, 5)], 1)
    runs = [fm.particle_filter(Hamilton(), y[4:], 20_000, inputs=lags, rng=rng) for _ in range(16)]
    assert_mean([np.exp(run.log_likelihood + 181.26339) for run in runs], 1)
    assert_mean([run.mean[:, 0] for run in runs], exact["filtered_p_high"], slack=1e-4)


@pytest.mark.parametrize("method", ["bootstrap", "auxiliary"])
def test_hamilton_as_a_switching_model(rng, read_series, method):
    """The first four readings are given, so they have a diffuse prior and no term."""
    y, exact = read_series("hamilton_gnp.csv")["growth"], read_series("hamilton_ar4_probs.csv")
    companion, first = np.vstack([AR, np.eye(4)[:3]]), np.eye(4)[0]

    class Given(fm.SwitchingLinear):
        def linear_transition(self, previous, u, step):
            return fm.Linear(companion, np.where(step.index < 4, 1e9, SHOCK**2) * first)

    regimes = [
        fm.LinearGaussian(companion, first, first, 0.0, initial_cov=1e9, observation_offset=mean)
        for mean in GROWTH
    ]
    model = Given(SWITCHES, regimes)
    runs = [
        fm.particle_filter(model, y, 4000, method=method, history=True, rng=rng) for _ in range(16)
    ]
    assert_mean([np.exp(run.log_likelihood_increments[4:].sum() + 181.26339) for run in runs], 1)
    assert_mean([r.probabilities[4:, 1] for r in runs], exact["filtered_p_high"], slack=5e-4)
    smoothed = [fm.smooth(run, rng=rng).probabilities[4:, 1] for run in runs]
    assert_mean(smoothed, exact["smoothed_p_high"], slack=3e-3)


def test_victoria_park(rng, public_data):
    controls, readings, gps = (
        np.loadtxt(public_data / "slam" / f"{name}.dat")
        for name in ("inputs", "measurements", "gps")
    )
    car = fm.statespace.Ackermann(2.83, 0.76, (3.78, 0.50), speed_noise=0.1, steering_noise=0.02)
    slam = fm.FastSLAM(1.0, 0.05, motion=car, gate=4.0, rng=rng)
    slam.update(controls, readings[:, :3] - [0, 0, np.pi / 2])
    times, poses = slam.path()
    ours = np.stack([np.interp(gps[:, 0], times, poses[:, k]) for k in range(2)], 1)
    ours, theirs = ours - ours.mean(0), gps[:, 1:] - gps[:, 1:].mean(0)
    left, _, right = np.linalg.svd(ours.T @ theirs)
    assert np.linalg.det(left @ right) > 0
    assert np.sqrt(np.mean(np.sum((ours @ left @ right - theirs) ** 2, 1))) < 8


def eight_schools(data):
    def log_posterior(p):
        prior = Normal(0, 5).logpdf(p["mu"]) + HalfCauchy(5).logpdf(p["tau"])
        effects = Normal(p["mu"] + p["tau"] * p["z"], data["sigma"])
        return prior + Normal().logpdf(p["z"]).sum() + effects.logpdf(data["y"]).sum()

    def reported(p):
        return np.append(p["mu"] + p["tau"] * p["z"], [p["mu"], p["tau"]])

    return log_posterior, {"mu": 0, "tau": 1, "z": np.zeros(8)}, {"tau": (0, None)}, reported


def kidiq(data):
    def log_posterior(p):
        scores = Normal(p[0] + p[1] * data["mom_iq"], p[2])
        return HalfCauchy(2.5).logpdf(p[2]) + scores.logpdf(data["kid_score"]).sum()

    return log_posterior, [0, 0, 1], ([None, None, 0], None), lambda p: p


@pytest.mark.filterwarnings("ignore:these draws should not be trusted. [0-9]+ trajectories")
@pytest.mark.parametrize("posterior", [eight_schools, kidiq])
@pytest.mark.parametrize(
    ("sampler", "thin"),
    [
        (fm.mcmc.nuts, 1),
        (fm.mcmc.hmc, 1),
        (fm.mcmc.slice_sample, 1),
        (fm.mcmc.metropolis_hastings, 30),
    ],
)
def test_reference_posteriors(public_data, posterior, sampler, thin, rng):
    stem = public_data / "posteriors" / posterior.__name__
    data = {k: np.array(v) for k, v in json.loads(stem.with_suffix(".json").read_text()).items()}
    exact = np.genfromtxt(f"{stem}_reference.csv", delimiter=",", names=True)
    target, start, bounds, reported = posterior(data)
    chains = sampler(target, start, 2500, bounds=bounds, thin=thin, rng=rng)
    mean = chains.expect(reported)
    spread = chains.expect(lambda p: (reported(p) - exact["mean"]) ** 2)
    # The reference is itself a mean of independent draws.
    for found, expected, variance in [
        (mean, exact["mean"], exact["sd"] ** 2),
        (
            spread,
            exact["sd"] ** 2,
            chains.expect(lambda p: (reported(p) - exact["mean"]) ** 4).value - spread.value**2,
        ),
    ]:
        error = np.sqrt(found.std_error**2 + variance / exact["ndraws"])
        assert (abs(found.value - expected) < 4 * error).all()
    assert (mean.std_error < 0.05 * exact["sd"]).all()
