import numpy as np
import pytest
from bad_input import Call, assert_covers, assert_handles_bad_input
from scipy import stats

import fermiac as fm
from fermiac import sampling
from fermiac.distributions import Distribution, Normal

WEIGHTS, STANDARD = [1.0, 2.0, 3.0], Normal()
SAMPLE = sampling.WeightedSample([0.0, 1.0, 3.0], WEIGHTS)
QUANTILES = sampling.InverseCDF.from_ppf(np.log)


def bell(x):
    return -0.5 * x * x


def lcg():
    return sampling.LCG(5, 3, 16, 7)


def weighted(function, **arguments):
    """A call with each way to give the weights."""
    name = f"sampling.{function.__name__}"
    return {
        name: Call(function, weights=WEIGHTS, **arguments),
        f"{name} logs": Call(function, log_weights=WEIGHTS, **arguments),
    }


GIVEN = {"log_density": bell, "proposal": STANDARD, "rng": 0}
SEARCH = {"distribution": STANDARD, "threshold": 1.0, "size": 100, "pilot_size": 100, "rng": 0}
CALLS = {
    **weighted(sampling.AliasTable),
    **weighted(sampling.CumulativeTable),
    **weighted(sampling.WeightedSample, samples=[0.0, 1.0, 3.0]),
    **weighted(sampling.ess),
    **weighted(sampling.multinomial_counts, rng=0),
    **weighted(sampling.resample, rng=0),
    **weighted(sampling.sample_rows, rng=0),
    **weighted(sampling.sample_without_replacement, rng=0),
    "sampling.AdaptiveRejection": Call(
        sampling.AdaptiveRejection, log_density=bell, support=(-1.0, 2.0)
    ),
    "sampling.AdaptiveRejection.sample": Call(sampling.AdaptiveRejection(bell).sample, rng=0),
    "sampling.AliasTable.sample": Call(sampling.AliasTable(WEIGHTS).sample, rng=0),
    "sampling.AliasTable.sample out": Call(QUANTILES.sample, out=np.zeros(2), rng=0),
    "sampling.Estimate.confidence_interval": Call(SAMPLE.expect(bell).confidence_interval),
    "sampling.InverseCDF": Call(sampling.InverseCDF, log_density=bell, support=(-1.0, 2.0)),
    "sampling.InverseCDF.from_ppf": Call(sampling.InverseCDF.from_ppf, ppf=np.log),
    "sampling.LCG": Call(sampling.LCG, a=5, c=3, m=16, seed=7),
    "sampling.LCG.integers": Call(lcg().integers),
    "sampling.LCG.jump": Call(lcg().jump, n=1),
    "sampling.LCG.minstd": Call(sampling.LCG.minstd),
    "sampling.LCG.random": Call(lcg().random),
    "sampling.LCG.randu": Call(sampling.LCG.randu),
    "sampling.RareEventResult.confidence_interval": Call(
        sampling.rare_event(np.positive, STANDARD, 1.0, 1000, rng=0).confidence_interval
    ),
    "sampling.WeightedSample.expect": Call(SAMPLE.expect, function=bell, rng=0),
    "sampling.WeightedSample.kde": Call(SAMPLE.kde),
    "sampling.WeightedSample.quantile": Call(SAMPLE.quantile, q=[0.1, 0.5]),
    "sampling.WeightedSample.resample": Call(SAMPLE.resample, rng=0),
    "sampling.cross_entropy": Call(sampling.cross_entropy, **GIVEN, pilot_size=100),
    "sampling.expectation": Call(
        sampling.expectation, function=bell, distribution=STANDARD, size=9, rng=0, lengthy=["size"]
    ),
    "sampling.expectation tolerance": Call(
        sampling.expectation, function=bell, distribution=STANDARD, atol=0.1, rng=0
    ),
    "sampling.importance_sample": Call(sampling.importance_sample, **GIVEN, size=9),
    "sampling.rare_event": Call(sampling.rare_event, score=np.positive, **SEARCH, max_rounds=4),
    "sampling.rejection_sample": Call(
        sampling.rejection_sample, **GIVEN, log_bound=1.0, size=9, max_proposals=1000
    ),
}


@pytest.mark.parametrize("name", CALLS)
def test_bad_input(name):
    assert_handles_bad_input(CALLS[name])


USES = {
    "AdaptiveRejection": sampling.AdaptiveRejection,
    "InverseCDF": sampling.InverseCDF,
    "cross_entropy": lambda f: sampling.cross_entropy(f, STANDARD, rng=0),
    "expect": SAMPLE.expect,
    "expectation": lambda f: sampling.expectation(f, STANDARD, 9, rng=0),
    "from_ppf": sampling.InverseCDF.from_ppf,
    "importance_sample": lambda f: sampling.importance_sample(f, STANDARD, 9, rng=0),
    "rare_event": lambda f: sampling.rare_event(f, STANDARD, 1, rng=0),
    "rejection_sample": lambda f: sampling.rejection_sample(f, STANDARD, 1, 9, rng=0),
}


@pytest.mark.parametrize("name", USES)
def test_a_function_that_returns_no_number_is_named(name):
    for result in (None, "text", 1j, np.nan, [[1], [1, 2]]):
        with pytest.raises((TypeError, ValueError), match=r"log_density|function|ppf|score"):
            USES[name](lambda x, result=result: result)


@pytest.mark.parametrize("result", [None, "text", 1j, [0.0, 0.0]])
def test_a_proposal_must_give_a_point_one_log_density(result):
    class Flawed(Distribution):
        sample = STANDARD.sample

        def logpdf(self, value):
            return result

    with pytest.raises((TypeError, ValueError), match=r"Flawed\.logpdf return"):
        sampling.importance_sample(bell, Flawed(), 9, rng=0)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: sampling.expectation(bell, stats.gamma, 9), "distribution must be .* frozen"),
        (lambda: sampling.InverseCDF.from_ppf(lambda u: u * np.inf), "ppf must be finite"),
        (lambda: sampling.WeightedSample([1, 1], [1, 2]).kde(), "kde needs"),
        (lambda: sampling.WeightedSample([1], [1], normalized=2), "True or False"),
        (lambda: SAMPLE.kde(lambda _: np.nan), "what bw_method returns"),
    ],
)
def test_rarer_mistakes_are_named(call, message):
    with pytest.raises((TypeError, ValueError), match=message):
        call()


@pytest.mark.parametrize(("samples", "mean"), [([1e308, -1e308], 0), ([np.inf, 1], np.inf)])
def test_the_mean_of_draws_whose_distance_overflows(samples, mean):
    assert sampling.WeightedSample(samples, [1, 1]).mean == pytest.approx(mean, abs=1e293)


def test_every_callable_is_tried():
    assert_covers(CALLS, "sampling")


def test_a_condition_is_not_a_log_density():
    with pytest.raises(TypeError, match="returned a boolean"):
        fm.sampling.importance_sample(lambda x: x < 1, fm.distributions.Normal(), 100)
