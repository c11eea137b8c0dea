"""Reversible jump and normalising constants, against conjugate closed forms."""

import dataclasses
import pickle

import numpy as np
import pytest
from helpers import assert_chain_mean, assert_mean
from scipy import special, stats

import fermiac as fm
from fermiac import mcmc
from fermiac.distributions import Categorical, Gamma, Mixture, Normal, Poisson
from fermiac.mcmc import Jump, Submodel

doubtful = pytest.mark.filterwarnings("ignore::fermiac.ConvergenceWarning")
estimators = pytest.mark.parametrize("estimator", [mcmc.gelfand_dey, mcmc.bridge_sampling])

COUNTS = np.array([3, 1, 4, 2, 2, 5, 3, 6, 4, 7])
PRIOR = Gamma(2, 2)


def log_evidence(counts):
    shape, rate = 2 + counts.sum(), 0.5 + len(counts)
    return (
        special.gammaln(shape)
        - shape * np.log(rate * 1.0)
        + 2 * np.log(0.5)
        - special.gammaln(counts + 1).sum()
    )


def known(_):
    return Poisson(3.0).logpdf(COUNTS).sum()


def steady(rate):
    return PRIOR.logpdf(rate) + Poisson(rate).logpdf(COUNTS).sum()


def halves(rates):
    return PRIOR.logpdf(rates).sum() + Poisson(np.repeat(rates, 5)).logpdf(COUNTS).sum()


EVIDENCE = {
    "known": stats.poisson(3).logpmf(COUNTS).sum(),
    "steady": log_evidence(COUNTS),
    "halves": log_evidence(COUNTS[:5]) + log_evidence(COUNTS[5:]),
}
FREE = Jump(
    "known",
    "steady",
    lambda x, u: (u, None),
    lambda x, u: (None, x),
    auxiliary=lambda _: Gamma(9, 0.4),
)
SPLIT = Jump(
    "steady",
    "halves",
    forward=lambda x, u: (x * np.exp([-u, u]), None),
    backward=lambda x, u: (np.sqrt(x[0] * x[1]), np.log(x[1] / x[0]) / 2),
    auxiliary=lambda x: Normal(0.1, 1 / x),
    log_jacobian=lambda x, u: np.log(2 * x),
)


def models(kernel="metropolis"):
    return {
        "known": Submodel(known, None),
        "steady": Submodel(steady, 3, bounds=(0, None), kernel=kernel),
        "halves": Submodel(halves, [3, 4], bounds=(0, None), kernel=kernel),
    }


@pytest.mark.parametrize("kernel", ["metropolis", "slice", "nuts"])
def test_model_probabilities(kernel, rng):
    found = mcmc.reversible_jump(models(kernel), [SPLIT, FREE], 100_000, rng=rng)
    exact = special.softmax(list(EVIDENCE.values()))
    assert_chain_mean(found.model[..., None] == range(3), exact)
    for name, chance in zip(EVIDENCE, exact, strict=True):
        assert abs(found.probabilities[name] - chance) < 5 * found.std_error[name] < 0.02
    assert list(found.draws) == ["steady", "halves"]
    assert_chain_mean(found.draws["halves"][None], np.array([14, 27]) / 5.5)
    np.testing.assert_allclose(found.log_density[found.model == 0], EVIDENCE["known"])


def test_a_change_point_with_a_discrete_auxiliary(rng):
    def changed(s):
        rates = np.where(np.arange(10) <= s["last"], s["rates"][0], s["rates"][1])
        return PRIOR.logpdf(s["rates"]).sum() - np.log(9) + Poisson(rates).logpdf(COUNTS).sum()

    def wander(s):
        return {"last": Categorical(np.ones(9)), "rates": Normal(s["rates"], 0.8)}

    both = {
        0: Submodel(steady, 3, bounds=(0, None)),
        1: Submodel(
            changed, {"last": 4, "rates": [3.0, 4.0]}, bounds={"rates": (0, None)}, proposal=wander
        ),
    }
    birth = Jump(
        0,
        1,
        lambda x, u: ({"last": u["last"], "rates": [x - u["gap"], x + u["gap"]]}, None),
        lambda s, u: (s["rates"].mean(), {"last": s["last"], "gap": np.diff(s["rates"])[0] / 2}),
        auxiliary=lambda x: {"last": Categorical(np.arange(1, 10)), "gap": Normal(0.5, 2)},
        log_jacobian=lambda x, u: np.log(2),
    )
    found = mcmc.reversible_jump(both, [birth], 60_000, rng=rng)
    logs = [log_evidence(COUNTS[:k]) + log_evidence(COUNTS[k:]) - np.log(9) for k in range(1, 10)]
    exact = special.softmax([EVIDENCE["steady"], *logs])
    assert_chain_mean(found.model == 0, exact[0])
    assert_chain_mean(
        found.draws[1]["last"][None, :, None] == range(9), exact[1:] / exact[1:].sum()
    )


@doubtful
def test_jumps_continue_to_the_same_bits():
    whole = mcmc.reversible_jump(models("nuts"), [FREE, SPLIT], 3000, workers=2, rng=1)
    pieces = mcmc.reversible_jump(models("nuts"), [FREE, SPLIT], 7, workers=1, rng=1).extend(2993)
    for name in ("draws", "model", "acceptance_rate"):
        np.testing.assert_equal(getattr(pieces, name), getattr(whole, name))


@pytest.mark.parametrize(
    ("change", "error", "message"),
    [
        ({"log_jacobian": None}, ValueError, "finite differences give"),
        ({"log_jacobian": lambda x, u: np.log(x)}, ValueError, "finite differences give"),
        ({"backward": lambda x, u: (x.mean(), np.log(x[1] / x[0]) / 2)}, ValueError, "inverses"),
        ({"auxiliary": None}, ValueError, "goes from 1 to 2"),
        ({"auxiliary": lambda x: Normal().sample()}, ValueError, "density of its u"),
        ({"forward": lambda x, u: x * np.exp([-u, u])}, TypeError, "must return a pair"),
        ({"target": "thirds"}, ValueError, "must join two of the models"),
        ({"target": "known"}, ValueError, "no jumps lead from 'known' to 'halves'"),
    ],
)
def test_a_wrong_jump_is_refused(change, error, message):
    with pytest.raises(error, match=message):
        mcmc.reversible_jump(models(), [FREE, dataclasses.replace(SPLIT, **change)], rng=0)


def test_a_real_value_for_a_discrete_auxiliary_is_refused():
    both = {
        0: Submodel(lambda _: 0.0, None),
        1: Submodel(Poisson(3).logpdf, 3, proposal=lambda k: Poisson(k + 0.5)),
    }
    jump = Jump(
        0, 1, lambda x, u: (u, x), lambda k, u: (u, k * 1.0), auxiliary=lambda _: Poisson(2)
    )
    with pytest.raises(TypeError, match="drawn as an integer"):
        mcmc.reversible_jump(both, [jump])


def test_jumps_that_are_never_accepted_are_doubted(rng):
    wild = dataclasses.replace(SPLIT, auxiliary=lambda x: Normal(5, 0.1))
    with pytest.warns(fm.ConvergenceWarning, match="R-hat is .* for the model"):
        mcmc.reversible_jump(models(), [FREE, wild], rng=rng)


@estimators
@pytest.mark.parametrize("sampler", [mcmc.nuts, mcmc.metropolis_hastings])
@doubtful
def test_the_evidence_and_its_error_bar(estimator, sampler, rng):
    runs = [
        estimator(sampler(halves, [3, 4], 1500, n_chains=2, bounds=(0, None), rng=rng), rng=rng)
        for _ in range(40)
    ]
    errors = np.array([run.log_normalizer - EVIDENCE["halves"] for run in runs])
    bars = np.array([run.std_error for run in runs])
    assert bars.max() < 0.08
    assert_mean(errors, 0)
    assert 0.5 < np.sqrt(np.mean((errors / bars) ** 2)) < 1.7


@estimators
@pytest.mark.parametrize(
    ("sampler", "target", "options"),
    [
        (mcmc.slice_sample, Gamma(1).logpdf, {}),
        (
            mcmc.metropolis_hastings,
            Gamma(1).logpdf,
            {"proposal": lambda x: Gamma(1, 2), "bounds": (0, None)},
        ),
        (mcmc.parallel_tempering, Mixture([Normal(-9, 1), Normal(9, 1)], [0.3, 0.7]).logpdf, {}),
        (
            mcmc.parallel_tempering,
            lambda x: np.log(x) + 0,
            {"log_prior": Gamma(1).logpdf, "bounds": (0, None)},
        ),
    ],
)
def test_the_evidence_with_edges_modes_and_a_prior(estimator, sampler, target, options, rng):
    found = estimator(sampler(lambda x: target(x) - 5000, 1.0, 20_000, **options, rng=rng), rng=rng)
    assert abs(found.log_normalizer + 5000) < 5 * found.std_error < 0.15


@estimators
@doubtful
def test_what_has_no_evidence_is_refused(estimator):
    chains = mcmc.slice_sample(steady, 3, bounds=(0, None), rng=0)
    whole = mcmc.metropolis_hastings(Poisson(3).logpdf, 1.0, proposal=lambda n: Poisson(4), rng=0)
    for result, error, message in [
        (chains.draws, TypeError, "needs the result of a sampler"),
        (pickle.loads(pickle.dumps(chains)), ValueError, "which a pickle leaves out"),
        (whole, ValueError, "real numbers"),
        (mcmc.gibbs([lambda x: Normal()], [0.0], rng=0), ValueError, "exact log_density"),
        (mcmc.nuts(Normal().logpdf, 0, 5, rng=0), ValueError, "at least 8 draws"),
    ]:
        with pytest.raises(error, match=message):
            estimator(result)
