import itertools

import numpy as np
import pytest
from helpers import assert_chain_law, assert_chain_mean, assert_mean
from scipy import special, stats

import fermiac as fm
from fermiac.distributions import (
    Beta,
    Binomial,
    Categorical,
    Dirichlet,
    Gamma,
    LogNormal,
    Normal,
    Poisson,
)
from fermiac.mcmc import Update, gibbs

doubtful = pytest.mark.filterwarnings("ignore::fermiac.ConvergenceWarning")


def joint(s):
    return Gamma(2.5, 2).logpdf(s["rate"]) + Poisson(s["rate"]).logpdf(s["n"])


def count(s):
    return Poisson(s["rate"])


def rate(s):
    return Gamma(2.5 + s["n"], 2 / 3)


def own_terms(s):
    return (1.5 + s["n"]) * np.log(s["rate"]) - 1.5 * s["rate"]


@pytest.mark.parametrize("order", ["systematic", "random"])
@pytest.mark.parametrize(
    "conditionals",
    [
        {"n": count, "rate": rate},
        {"n": count, "rate": lambda s: Gamma(2.5 + s["n"]).sample() * 2 / 3},
        {"n": count},
        {"n": count, "rate": "metropolis"},
        {"n": count, "rate": Update("nuts", log_density=own_terms)},
        {"n": count, "rate": Update(proposal=lambda s: LogNormal(np.log(s["n"] + 2), 0.7))},
        {"n": Update(proposal=lambda s: Poisson(s["n"] + 0.5)), "rate": rate},
        {("rate", "n"): lambda s: {"rate": (r := Gamma(2.5, 2).sample()), "n": Poisson(r)}},
    ],
)
@pytest.mark.filterwarnings("ignore:these draws.*trajectories diverged")
def test_a_skewed_pair_by_every_kind_of_update(conditionals, order, rng):
    chains = gibbs(
        conditionals, {"n": 0, "rate": 1.0}, 10_000, thin=4, bounds={"rate": (0, None)},
        log_density=joint, order=order, rng=rng,
    )  # fmt: skip
    draws = chains.draws
    assert draws["n"].dtype == np.int64
    assert_chain_law(draws["rate"], stats.gamma(2.5, scale=2))
    assert_chain_mean(draws["n"][..., None] == range(8), stats.nbinom(2.5, 1 / 3).pmf(range(8)))
    assert_chain_mean(draws["n"] * draws["rate"], 2.5 * 3.5 * 4)
    np.testing.assert_allclose(chains.log_density, joint(draws))


def test_an_array_with_a_list_of_conditionals(rng):
    spread = np.sqrt(1 - 0.8**2)
    conditionals = [lambda x: Normal(0.8 * x[1], spread), lambda x: Normal(0.8 * x[0], spread)]
    chains = gibbs(conditionals, [0, 0], 20_000, rng=rng)
    assert_chain_law(chains.draws, stats.norm())
    assert_chain_mean(chains.draws.prod(-1), 0.8)
    assert np.isnan(chains.log_density).all()


@doubtful
def test_the_order_of_a_sweep(rng):
    """Each key counts one past the largest, so a sweep's values rank its updates."""
    conditionals = dict.fromkeys((2, 0, 1), lambda x: x.max() + 1)
    fixed = gibbs(conditionals, [0, 0, 0], 3, burn_in=0, n_chains=1).draws[0]
    np.testing.assert_array_equal(fixed, [[2, 3, 1], [5, 6, 4], [8, 9, 7]])
    orders = gibbs(conditionals, [0, 0, 0], 6000, order="random", rng=rng).draws.argsort(-1)
    matches = (orders.reshape(-1, 1, 3) == list(itertools.permutations(range(3)))).all(-1)
    assert_mean(matches, 1 / 6)


def test_a_gaussian_mixture_against_a_sum_over_all_labellings(rng):
    y, priors = np.array([-2.1, -1.2, -0.3, 0.4, 1.9, 2.2, 2.6]), np.array([-1.0, 1.0])
    labellings = np.array(list(itertools.product(range(2), repeat=len(y))))
    ones, sums = labellings.sum(1), labellings @ y
    counts, sums = np.stack([len(y) - ones, ones], 1), np.stack([y.sum() - sums, sums], 1)
    centres = (sums + priors) / (counts + 1)
    logs = special.gammaln(counts + 1) + (centres**2 * (counts + 1) - np.log(counts + 1)) / 2
    chances = special.softmax(logs.sum(1))

    def labels(s):
        return Categorical(s["weights"] * np.exp(Normal(s["means"], 1).logpdf(y[:, None])))

    def means(s):
        n = np.bincount(s["labels"], minlength=2) + 1
        return Normal((np.bincount(s["labels"], y, minlength=2) + priors) / n, n**-0.5)

    conditionals = {
        "labels": labels,
        "means": means,
        "weights": lambda s: Dirichlet(1 + np.bincount(s["labels"], minlength=2)),
    }
    start = {"labels": np.zeros(7, int), "means": [0, 0], "weights": [0.5, 0.5]}
    chains = gibbs(conditionals, start, 30_000, rng=rng)
    assert_chain_mean(chains.draws["labels"], chances @ labellings)
    assert_chain_mean(chains.draws["means"], chances @ centres)
    assert_chain_mean(chains.draws["weights"], chances @ (counts + 1) / (len(y) + 2))


@doubtful
def test_keeping_some_keys_and_continuing():
    conditionals = {
        "k": lambda s: Binomial(10, s["p"]),
        "p": lambda s: Beta(1 + s["k"], 11 - s["k"]),
    }
    whole = gibbs(conditionals, {"k": 0, "p": 0.5}, 50, order="random", rng=3)
    part = gibbs(conditionals, {"k": 0, "p": 0.5}, 20, order="random", keep=["p"], rng=3).extend(30)
    np.testing.assert_equal(part.draws, {"p": whole.draws["p"]})


@doubtful
def test_a_conditional_in_any_python(rng):
    def flip(s):
        return Normal(1.0, 1.0) if s["a"] > 0 else Normal(-1.0, 1.0)

    with pytest.warns(fm.SlowPathWarning):
        chains = gibbs(
            {"a": lambda s: Normal(), "b": flip}, {"a": 0, "b": 0}, 500, burn_in=0, rng=rng
        )
    assert_mean((chains.draws["b"] * np.sign(chains.draws["a"])).ravel(), 1)


@pytest.mark.parametrize(
    ("conditionals", "options", "error", "message"),
    [
        ({"n": count}, {}, ValueError, "'rate' has no conditional, so its steps need log_density"),
        ({"rate": rate}, {"log_density": joint}, ValueError, "n has no conditional and starts as"),
        ({"n": count, "rat": rate}, {}, ValueError, "no key 'rat'"),
        ({"n": count, "rate": 3}, {}, TypeError, "conditional of 'rate' must be a function"),
        ({"n": count, "rate": "gibbs"}, {"log_density": joint}, ValueError, "kernel must be"),
        ({"n": count, "rate": lambda s: None}, {}, TypeError, "returned None"),
        ({"n": count, "rate": lambda s: Gamma([1, 2])}, {}, ValueError, r"gave shape \(2,\)"),
        ({"n": count, "rate": lambda s: Normal(2)}, {}, ValueError, "Poisson"),
        (
            {"n": count, "rate": rate},
            {"bounds": {"rate": (0, 3)}},
            ValueError,
            "outside its bounds",
        ),
        ({"n": count, "rate": rate}, {"keep": ["m"]}, ValueError, "no key 'm'"),
        ({"n": count, "rate": rate}, {"order": "any"}, ValueError, "order must be"),
        (
            {"n": lambda s: count(s).sample() - 1, "rate": rate},
            {"log_density": joint},
            ValueError,
            "different",
        ),
        ([count, rate], {}, TypeError, "must be a dict"),
    ],
)
def test_mistakes_are_named(conditionals, options, error, message):
    with pytest.raises(error, match=message):
        gibbs(conditionals, {"n": 0, "rate": 1.0}, **options, rng=0)
