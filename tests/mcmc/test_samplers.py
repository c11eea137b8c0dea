"""Every sampler of one density, against known answers."""

import ctypes
import math
from functools import partial

import numba
import numpy as np
import pandas
import pytest
from helpers import assert_chain_law, assert_chain_mean, assert_mean, assert_uniform
from scipy import integrate, stats

import fermiac as fm
from fermiac import mcmc
from fermiac.distributions import Beta, Categorical, Gamma, LogNormal, Mixture, Normal, Poisson

pytestmark = pytest.mark.filterwarnings("ignore:these draws.*trajectories diverged")
doubtful = pytest.mark.filterwarnings("ignore::fermiac.ConvergenceWarning")
slow = pytest.mark.filterwarnings("ignore::fermiac.SlowPathWarning")

SAMPLERS = {
    "random walk": partial(mcmc.metropolis_hastings, thin=10),
    "slice": mcmc.slice_sample,
    "slice, never stepping out": partial(mcmc.slice_sample, max_steps=1, thin=3),
    "slice, narrow": partial(mcmc.slice_sample, max_steps=4, width=0.7, adapt=False, thin=5),
    "hmc": partial(mcmc.hmc, n_steps=5),
    "nuts": mcmc.nuts,
    "nuts, dense": partial(mcmc.nuts, mass="dense"),
    "nuts, shallow": partial(mcmc.nuts, max_depth=2, thin=2),
    "tempering": partial(mcmc.parallel_tempering, n_temperatures=3, thin=5),
    "tempering, slices": partial(mcmc.parallel_tempering, n_temperatures=2, kernel="slice"),
    "tempering, nuts": partial(mcmc.parallel_tempering, n_temperatures=2, kernel="nuts"),
    "gibbs": lambda target, *rest, **more: mcmc.gibbs({}, *rest, log_density=target, **more),
}
every_sampler = pytest.mark.parametrize("sampler", SAMPLERS.values(), ids=SAMPLERS)


def skewed(p):
    """A gamma, a beta, a reflected gamma, and a Gumbel that follows the first."""
    gap = p["free"] - p["rate"]
    return (
        1.5 * np.log(p["rate"]) - p["rate"]
        + Beta(0.7, 3).logpdf((p["share"] - 2) / 3)
        + Gamma(3, 0.5).logpdf(1 - p["debt"])
        - gap - np.exp(-gap)
    )  # fmt: skip


START = {"rate": 1.0, "share": 3.0, "debt": 0.0, "free": 0.0}
BOUNDS = {"rate": (0, None), "share": (2, 5), "debt": (None, 1)}


@every_sampler
def test_a_skewed_target_with_every_kind_of_bound(sampler, rng):
    chains = sampler(skewed, START, 10_000, bounds=BOUNDS, rng=rng)
    draws = chains.draws
    assert_chain_law(draws["rate"], stats.gamma(2.5))
    assert_chain_law(draws["share"], stats.beta(0.7, 3, 2, 3))
    assert_chain_law(1 - draws["debt"], stats.gamma(3, scale=0.5))
    assert_chain_law(draws["free"] - draws["rate"], stats.gumbel_r())
    np.testing.assert_allclose(chains.log_density, skewed(draws), atol=1e-10)


@doubtful
@pytest.mark.parametrize("name", [name for name in SAMPLERS if name != "tempering, nuts"])
def test_one_step_keeps_exact_draws_exact(name, rng):
    sampler = SAMPLERS[name]
    if name.startswith(("hmc", "nuts")):
        # The search for a first step size looks at the start, so it is adaptation.
        sampler = partial(sampler, step_size=0.7)
    starts = np.log(rng.gamma(1.5, size=1500))
    chains = sampler(
        lambda x: 1.5 * x - np.exp(x), mcmc.Starts(starts), 1, n_chains=1500, burn_in=0, rng=rng
    )
    assert np.mean(chains.draws[:, 0] != starts) > 0.25
    assert_uniform(stats.gamma(1.5).cdf(np.exp(chains.draws[:, 0])))


@doubtful
@every_sampler
def test_threads_and_continuing_give_the_same_bits(sampler):
    run = partial(sampler, skewed, START, bounds=BOUNDS, n_chains=3, burn_in=300, rng=5)
    first, whole = run(1, workers=1), run(400, workers=2)
    for other in (first.extend(150, workers=2).extend(249, workers=1), first.extend(399)):
        for name in ("draws", "log_density", "statistics", "tuning", "acceptance_rate"):
            np.testing.assert_equal(getattr(other, name), getattr(whole, name))
    assert first.n_draws == 1
    assert len(np.unique(whole.draws["free"][:, -1])) == 3


@doubtful
def test_thinning_and_burn_in_pick_from_one_chain():
    run = partial(mcmc.metropolis_hastings, Normal().logpdf, 0, adapt=False, rng=1)
    whole = run(107, burn_in=0).draws
    np.testing.assert_array_equal(run(20, burn_in=7, thin=5).draws, whole[:, 11::5])


@doubtful
@pytest.mark.parametrize("sampler", [mcmc.metropolis_hastings, mcmc.nuts, mcmc.parallel_tempering])
def test_adaptation_ends_with_the_burn_in(sampler):
    first = sampler(skewed, START, 5, bounds=BOUNDS, burn_in=500, rng=2)
    later = first.extend(2000).tuning
    for name in set(later) - {"swap_rate", "n_round_trips"}:
        np.testing.assert_array_equal(first.tuning[name], later[name])


SCALES = np.array([1e-4, 1.0, 1e3])
COV = np.array([[1, 0.99, -0.5], [0.99, 1, -0.5], [-0.5, -0.5, 1]]) * np.outer(SCALES, SCALES)
CENTRE, PRECISION = 30 * SCALES, np.linalg.inv(COV)


@pytest.mark.parametrize("name", ["random walk", "slice", "nuts, dense"])
def test_scales_and_correlations_are_learnt(name, rng):
    def ridge(x):
        return -(x - CENTRE) @ PRECISION @ (x - CENTRE) / 2

    chains = SAMPLERS[name](ridge, np.zeros(3), 4000, rng=rng)
    white = (chains.draws - CENTRE) @ np.linalg.inv(np.linalg.cholesky(COV)).T
    assert_chain_law(white, stats.norm())
    assert chains.ess.min() > 3000


def test_a_diagonal_mass_and_the_target_acceptance(rng):
    run = partial(mcmc.nuts, lambda x: Normal(0, SCALES).logpdf(x).sum(), np.ones(3), rng=rng)
    bold, careful = run(target_accept=0.6), run(target_accept=0.97)
    np.testing.assert_allclose(careful.tuning["inverse_mass"] / SCALES**2, 1, atol=0.6)
    assert bold.acceptance_rate.mean() < 0.9 < 0.95 < careful.acceptance_rate.mean()
    assert bold.tuning["step_size"].min() > careful.tuning["step_size"].max()


@doubtful
def test_the_hastings_term(rng):
    class Two(fm.distributions.Distribution):
        def __init__(self, *parameters):
            self.logpdf = Normal(*parameters).logpdf

        def sample(self, size=None, *, rng=None):
            return 2.0

    accepted = mcmc.metropolis_hastings(
        Normal().logpdf, 0.0, 1, n_chains=3000, burn_in=0, proposal=lambda x: Two(x / 2, 1), rng=rng
    )
    assert_mean(accepted.draws == 2, 0.606531)


@doubtful
def test_the_momentum_has_the_covariance_of_the_mass(rng):
    """On a plateau, one step of size one moves by the inverse mass times the momentum."""
    inverse = np.array([[2.0, 1.0], [1.0, 1.0]])
    chains = mcmc.hmc(
        lambda x: -1e-30 * (x @ x), [0, 0], 20_000, n_chains=1, n_steps=1, jitter=0, step_size=1,
        inverse_mass=inverse, adapt=False, rng=rng,
    )  # fmt: skip
    momenta = np.linalg.solve(inverse, np.diff(chains.draws[0], axis=0).T).T
    assert_mean(momenta[:, :, None] * momenta[:, None], [[1, -1], [-1, 2]])


@doubtful
def test_a_fixed_random_walk_has_the_given_covariance(rng):
    cov = [[4.0, -1.0], [-1.0, 0.5]]
    chains = mcmc.metropolis_hastings(
        lambda x: -1e-30 * (x @ x), [0, 0], 20_000, n_chains=1, cov=cov, adapt=False, rng=rng
    )
    steps = np.diff(chains.draws[0], axis=0)
    assert_mean(steps[:, :, None] * steps[:, None], cov)
    np.testing.assert_allclose(chains.tuning["cov"][0], cov)


@pytest.mark.parametrize(
    "options",
    [
        {"proposal": lambda x: LogNormal(np.log(x), 0.9)},
        {"proposal": lambda x: Gamma(1, 3)},
        {"proposal": lambda x: Normal(x, 1 + x), "bounds": (0, None)},
        {"proposal": lambda x: Normal(x, np.sqrt(x))},
        {"proposal": lambda x: x + Normal(0, 3).sample(), "symmetric": True},
    ],
)
@pytest.mark.parametrize("sampler", ["random walk", "tempering"])
def test_a_users_proposal(sampler, options, rng):
    chains = SAMPLERS[sampler](Gamma(2.5).logpdf, 1, 10_000, **options, rng=rng)
    assert_chain_law(chains.draws, stats.gamma(2.5))


def test_a_proposal_for_integers_and_part_of_a_dict(rng):
    def target(s):
        return Poisson(3.0).logpdf(s["n"]) + Normal(s["n"], s["sd"]).logpdf(s["x"])

    def proposal(s):
        return {"n": Poisson(s["n"] + 0.5), "x": Normal(s["x"], 2.0)}

    start = {"n": 1, "x": 0, "sd": 2}
    draws = mcmc.metropolis_hastings(target, start, 40_000, proposal=proposal, rng=rng).draws
    assert (draws["n"].dtype, draws["x"].dtype) == (np.int64, np.float64)
    assert (draws["sd"] == 2).all()
    assert_chain_mean(draws["n"][..., None] == range(7), stats.poisson(3).pmf(range(7)))
    assert_chain_law(draws["x"] - draws["n"], stats.norm(0, 2))


def test_an_unbiased_estimate_of_the_density_is_enough(rng):
    def noisy(x):
        spread = 0.8 * np.tanh(x) + 0.9
        return -x * x / 2 + Normal(-(spread**2) / 2, spread).sample()

    chains = mcmc.metropolis_hastings(noisy, 0, 20_000, thin=10, cov=4, adapt=False, rng=rng)
    assert_chain_law(chains.draws, stats.norm())
    with pytest.raises(ValueError, match="log_density is random"):
        mcmc.slice_sample(noisy, 0)


@pytest.mark.parametrize(
    ("size", "noise"),
    [
        (1, lambda: Normal(-(1.5**2) / 2, 1.5).sample()),
        (3, lambda: Normal(-(1.5**2) / 2, 1.5).sample()),
        (1, lambda: np.where(Normal().sample() > 0.5, 0.0, -np.inf)),
    ],
)
def test_a_random_walk_tunes_itself_to_a_noisy_estimate(size, noise, rng):
    chains = mcmc.metropolis_hastings(
        lambda x: Normal(0, 30).logpdf(x).sum() + noise(), np.zeros(size), 5000, thin=50, rng=rng
    )
    assert_chain_law(chains.draws, stats.norm(0, 30))
    assert chains.ess.min() > 3000


def test_data_in_pandas_columns(rng):
    frame = pandas.DataFrame({"x": [1.0, 2, 3], "y": [2.0, 3, 7]})
    chains = mcmc.nuts(lambda b: -((frame.y - frame.x * b) ** 2).sum() / 2, 0, 4000, rng=rng)
    assert_chain_law(chains.draws, stats.norm(29 / 14, 14**-0.5))
    with pytest.raises(TypeError, match="to_numpy"):
        mcmc.nuts(lambda b: -(frame.x.clip(b) ** 2).sum(), 0)


@pytest.mark.parametrize(
    ("target", "bounds", "message"),
    [
        (Beta(0.05, 0.05).logpdf, (0, 1), "within rounding of its bound"),
        (Normal(0.3).logpdf, (-1e16, 1e16), "coarsely rounded"),
        (Normal(0.3).logpdf, (-1e14, None), "coarsely rounded"),
    ],
)
def test_rounding_at_the_bounds_is_reported(target, bounds, message, rng):
    with pytest.warns(fm.ConvergenceWarning, match=message):
        mcmc.slice_sample(target, 0.5, 5000, bounds=bounds, rng=rng)


@slow
@doubtful
@pytest.mark.parametrize("name", ["random walk", "slice", "nuts", "proposal"])
def test_a_black_box_is_never_called_out_of_bounds(name, rng):
    def opaque(scale):
        assert 0 <= float(scale) <= 1
        return math.log(scale) + 9 * math.log1p(-scale)

    sampler = {
        "random walk": partial(mcmc.metropolis_hastings, cov=1e4),
        "slice": partial(mcmc.slice_sample, width=1000),
        "nuts": partial(mcmc.nuts, step_size=100, gradient=lambda s: 1 / s - 9 / (1 - s)),
        "proposal": partial(mcmc.metropolis_hastings, proposal=lambda s: Normal(s, 0.5)),
    }[name]
    chains = sampler(opaque, 0.05, 1500, n_chains=1, burn_in=300, bounds=(0, 1), rng=rng)
    assert_chain_mean(chains.draws, 1 / 6)


def test_a_compiled_density_and_gradient(rng):
    doubles, count, pointer = ctypes.POINTER(ctypes.c_double), ctypes.c_int64, ctypes.c_void_p
    kind = ctypes.CFUNCTYPE(count, count, doubles, count, doubles, count, pointer, pointer)
    compile = numba.cfunc(
        "int64(int64, CPointer(f8), int64, CPointer(f8), int64, voidptr, voidptr)"
    )

    @compile
    def density(n, x, n_in, out, n_out, rng, data):
        for i in range(n):
            out[i] = 1.5 * np.log(x[2 * i]) - x[2 * i] - x[2 * i + 1] ** 2 / 2
        return n

    @compile
    def slopes(n, x, n_in, out, n_out, rng, data):
        for i in range(n):
            out[2 * i], out[2 * i + 1] = 1.5 / x[2 * i] - 1, -x[2 * i + 1]
        return n

    options = {"bounds": [(0, None), (None, None)], "workers": 2, "rng": rng}
    for chains in (
        mcmc.nuts(density, [1, 0], 5000, gradient=slopes, **options),
        mcmc.slice_sample(kind(density.address), [1, 0], 5000, **options),
    ):
        assert_chain_law(chains.draws[..., 0], stats.gamma(2.5))
        assert_chain_law(chains.draws[..., 1], stats.norm())
    with pytest.raises(TypeError, match="cannot be differentiated"):
        mcmc.nuts(density, [1, 0], **options)


def test_a_funnel_diverges_and_is_reported_once(rng):
    def funnel(x):
        return Normal(0, 3).logpdf(x[0]) + Normal(0, np.exp(x[0])).logpdf(x[1:]).sum()

    with pytest.warns(fm.ConvergenceWarning, match="trajectories diverged") as caught:
        chains = mcmc.nuts(funnel, np.zeros(3), 5000, rng=rng)
    assert len(caught) == 1
    assert caught[0].filename == __file__
    assert chains.n_divergent == chains.statistics["n_divergent"].sum() > 0
    with pytest.warns(fm.ConvergenceWarning, match="trajectories diverged"):
        mcmc.gibbs({(0, 1, 2): "nuts"}, np.zeros(3), 5000, log_density=funnel, rng=rng)
    models = dict.fromkeys("ab", mcmc.Submodel(funnel, np.zeros(3), kernel="nuts"))
    jump = mcmc.Jump("a", "b", lambda x, u: (x, u), lambda x, u: (x, u))
    with pytest.warns(fm.ConvergenceWarning, match="trajectories diverged"):
        mcmc.reversible_jump(models, [jump], 5000, rng=rng)


MODES = Mixture([Normal(-20, 1), Normal(20, 0.5)], [0.3, 0.7])


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"kernel": "slice", "max_temperature": 500, "n_temperatures": 6},
        {"kernel": "nuts", "temperatures": [1, 4, 16, 64, 256]},
    ],
)
def test_tempering_weighs_separated_modes(options, rng):
    chains = mcmc.parallel_tempering(MODES.logpdf, -20, 20_000, **options, rng=rng)
    assert_chain_mean(chains.draws > 0, 0.7)
    assert_chain_law(
        np.where(chains.draws > 0, 2 * chains.draws - 40, chains.draws + 20), stats.norm()
    )
    ladder, rates = chains.tuning["temperatures"], chains.tuning["swap_rate"]
    if "temperatures" in options:
        np.testing.assert_allclose(ladder, [options["temperatures"]] * 4)
    elif "max_temperature" in options:
        np.testing.assert_allclose(ladder[:, -1], 500)
        assert np.ptp(rates.mean(0)) < 0.2
    else:
        np.testing.assert_allclose(rates.mean(0), 0.45, atol=0.15)


@pytest.mark.parametrize("kernel", ["metropolis", "nuts"])
def test_tempering_leaves_a_prior_alone(kernel, rng):
    def likelihood(x):
        return Normal(x * x, 0.3).logpdf(4.0)

    def mass(low, high):
        return integrate.quad(lambda x: np.exp(likelihood(x)) * stats.norm.pdf(x, 1, 2), low, high)[
            0
        ]

    chains = mcmc.parallel_tempering(
        likelihood, 2, 10_000, log_prior=Normal(1, 2).logpdf, kernel=kernel, n_temperatures=5,
        rng=rng,
    )  # fmt: skip
    assert_chain_mean(chains.draws > 0, mass(1, 3) / (mass(1, 3) + mass(-3, -1)))
    expected = likelihood(chains.draws) + stats.norm(1, 2).logpdf(chains.draws)
    np.testing.assert_allclose(chains.log_density, expected)


def test_chains_in_different_modes_are_doubted(rng):
    with pytest.warns(fm.ConvergenceWarning, match="R-hat is .* for x"):
        chains = mcmc.nuts(MODES.logpdf, mcmc.Starts([-20, 20]), n_chains=2, rng=rng)
    assert "doubtful" in repr(chains)


def rastrigin(x):
    return -np.sum((x - 1) ** 2 + 10 * (1 - np.cos(2 * np.pi * (x - 1))))


def rosenbrock(x):
    return -np.sum(100 * (x[1:] - x[:-1] ** 2) ** 2 + (1 - x[:-1]) ** 2)


@pytest.mark.parametrize(
    ("function", "size", "bounds"),
    [
        (rastrigin, 2, (-5, 5)),
        (rastrigin, 8, None),
        (rosenbrock, 5, None),
        (lambda x: -np.cosh(x - 1).sum(), 3, None),
    ],
)
def test_annealing_finds_the_top(function, size, bounds, rng):
    found = mcmc.simulated_annealing(function, np.resize([-4, 4], size), bounds=bounds, rng=rng)
    np.testing.assert_allclose(found.best, 1, atol=1e-4)
    assert found.log_density == found.chain_log_densities.max() >= found.history.max()
    assert found.log_density == pytest.approx(function(found.best), abs=1e-12)


def test_annealing_finds_the_shortest_tour(rng):
    """Towns on a circle are best visited in order."""
    angles, places = rng.uniform(0, 2 * np.pi, 20), np.arange(20)
    distances = 2 * abs(np.sin((angles[:, None] - angles) / 2))

    def shortness(tour):
        return -distances[tour, np.roll(tour, 1)].sum()

    def reverse_a_stretch(tour):
        i, j = Categorical(np.ones(20)).sample(2)
        inside = (np.minimum(i, j) <= places) & (places <= np.maximum(i, j))
        return tour[np.where(inside, i + j - places, places)]

    found = mcmc.simulated_annealing(shortness, places, 30_000, proposal=reverse_a_stretch, rng=rng)
    assert sorted(found.best) == list(places)
    assert found.log_density == pytest.approx(shortness(angles.argsort()))


def test_annealing_follows_its_temperatures(rng):
    found = mcmc.simulated_annealing(
        lambda x: -x * x / 2, 0, 200_000, temperatures=[9, 9, 0.09], rng=rng
    )
    np.testing.assert_allclose(found.temperatures[[0, 499, 749, -1]], [9, 9, 0.9, 0.09], rtol=1e-3)
    # The random walk goes on adapting, which leaves a small bias.
    assert_mean((found.history / found.temperatures).ravel(), -0.5, 0.02)
