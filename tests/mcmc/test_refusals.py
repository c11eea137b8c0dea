"""Bad densities and bad arguments end promptly, with the cause."""

import math
import signal
import threading
import time
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from scipy.stats import norm

import fermiac as fm
from fermiac import _runtime, mcmc
from fermiac.distributions import Bernoulli, Exponential, Normal

pytestmark = pytest.mark.filterwarnings("ignore::fermiac.SlowPathWarning")
every_sampler = pytest.mark.parametrize(
    "sampler",
    [mcmc.metropolis_hastings, mcmc.slice_sample, mcmc.hmc, mcmc.nuts, mcmc.parallel_tempering],
)


def normal(x):
    return -np.sum(x * x) / 2


@every_sampler
@pytest.mark.parametrize(
    ("target", "x0", "message"),
    [
        (Exponential().logpdf, -1.0, r"-inf at the start, .*-1\.0"),
        (lambda x: 0.0, 0.0, "flat along x"),
        (lambda x: -(x[0] ** 2), [0.0, 0.0], r"flat along x\[1\]"),
        (lambda x: np.where(x > 0, 0.0, -np.inf), 1.0, "flat along x"),
        (lambda x: np.where(x == 1, 0.0, -np.inf), 1.0, "single point"),
        (lambda x: x * np.nan, 1.0, r"gave NaN at .*1\.0"),
        (lambda x: np.where(x < 1, -x * x / 2, np.nan), 0.0, "gave NaN at"),
        (lambda x: np.where(x < 1, -x * x / 2, np.inf), 0.0, r"gave \+inf at"),
        (lambda x: np.log(x) * 0.5 - x, 1.0, "gave NaN at .* bounds="),
        (lambda x: -x * x, [0.0, 0.0], "must return one number"),
    ],
)
def test_a_bad_density(sampler, target, x0, message):
    with pytest.raises(ValueError, match=message):
        sampler(target, x0, rng=0)


@every_sampler
def test_a_rising_density_is_refused_or_doubted(sampler):
    with pytest.raises((ValueError, fm.ConvergenceWarning), match=r"ran away|\+inf|be trusted"):
        sampler(lambda x: x * x, 1.0, rng=0)


@every_sampler
def test_an_invalid_parameter_is_named_with_the_point(sampler):
    with pytest.raises(ValueError, match="scale") as caught:
        sampler(lambda s: Normal(0, s).logpdf(0.0) * 0 - s * s, 0.5, rng=0)
    assert "bounds=" in " ".join(caught.value.__notes__)


@pytest.mark.parametrize("threshold", [-1, 1.5])
def test_the_users_exception_comes_through(threshold):
    def target(x):
        return {}["missing"] if x > threshold else -x * x / 2

    with pytest.raises(KeyError, match="missing") as caught:
        mcmc.slice_sample(target, 0.0, rng=0)
    assert any("log_density raised this at" in note for note in caught.value.__notes__)


def test_gradients_that_are_missing_or_wrong():
    def opaque(x):
        return -math.cosh(x)

    with pytest.raises(TypeError, match=r"(?s)cannot be differentiated.*math.cosh.*gradient="):
        mcmc.nuts(opaque, 1.0)
    with pytest.raises(ValueError, match="gradient disagrees with finite differences"):
        mcmc.nuts(opaque, 1.0, gradient=math.sinh)
    with pytest.raises(ValueError, match="gradient of log_density is NaN or infinite"):
        mcmc.nuts(lambda x: -(np.maximum(x, -x) ** 0.5), 0.0)


@pytest.mark.parametrize(
    ("sampler", "options", "message"),
    [
        (mcmc.nuts, {"n_draws": 0}, "n_draws"),
        (mcmc.nuts, {"n_draws": 10.5}, "n_draws"),
        (mcmc.nuts, {"n_chains": 0}, "n_chains"),
        (mcmc.nuts, {"burn_in": -1}, "burn_in"),
        (mcmc.nuts, {"thin": 0}, "thin"),
        (mcmc.nuts, {"workers": 0}, "workers"),
        (mcmc.nuts, {"log_density": 3}, "must be a function"),
        (mcmc.nuts, {"log_density": lambda x: Normal(x)}, "must return a number"),
        (mcmc.nuts, {"log_density": lambda x: x[0] > 0}, "returned a boolean"),
        (mcmc.nuts, {"x0": [1, np.nan]}, r"must be finite, but x\[1\]"),
        (mcmc.nuts, {"x0": "one"}, "x0"),
        (mcmc.nuts, {"x0": []}, "x0"),
        (mcmc.nuts, {"x0": mcmc.Starts([0, 1])}, "2 starts, but n_chains is 4"),
        (mcmc.nuts, {"x0": mcmc.Starts([0, [1, 2]]), "n_chains": 2}, "shape"),
        (mcmc.nuts, {"bounds": (1, 3)}, "strictly inside"),
        (mcmc.nuts, {"bounds": (0, 1.5)}, r"x\[1\] is 2.0 and its bounds are \(0.0, 1.5\)"),
        (mcmc.nuts, {"bounds": (3, 0)}, "low below high"),
        (mcmc.nuts, {"bounds": (0, np.nan)}, "bounds"),
        (mcmc.nuts, {"bounds": [[0, 0], [3, 3]]}, "two ways"),
        (mcmc.nuts, {"bounds": {"x": (0, 3)}}, "must be a pair"),
        (mcmc.nuts, {"x0": {"a": 1}, "bounds": {"b": (0, 3)}}, "key 'b'"),
        (mcmc.nuts, {"target_accept": 1}, "target_accept"),
        (mcmc.nuts, {"target_accept": 0.9, "adapt": False}, "adapt is False"),
        (mcmc.nuts, {"mass": "full"}, "mass must be"),
        (mcmc.nuts, {"mass": "diagonal", "inverse_mass": np.eye(2)}, "cannot be 'diagonal'"),
        (mcmc.nuts, {"inverse_mass": [[1, 2], [2, 1]]}, "positive definite"),
        (mcmc.nuts, {"inverse_mass": [[1, 0.5], [0, 1]]}, "symmetric"),
        (mcmc.nuts, {"step_size": 0}, "step_size"),
        (mcmc.nuts, {"step_size": 1e308}, "step_size"),
        (mcmc.nuts, {"mass": "diagonal", "inverse_mass": [[1], [1, 2]]}, "inverse_mass"),
        (mcmc.nuts, {"gradient": lambda x: [[1.0], [1.0, 2.0]]}, "what gradient returns"),
        (mcmc.nuts, {"bounds": {0, 3}}, "must be a pair"),
        (mcmc.nuts, {"executor": ThreadPoolExecutor}, "executor must be"),
        (mcmc.nuts, {"checkpoint": ""}, "checkpoint must name"),
        (mcmc.metropolis_hastings, {"x0": 2**53 + 1, "proposal": np.negative}, r"2\*\*53"),
        (mcmc.nuts, {"max_depth": 0}, "max_depth"),
        (mcmc.hmc, {"n_steps": 0}, "n_steps"),
        (mcmc.hmc, {"jitter": 2}, "jitter"),
        (mcmc.slice_sample, {"width": -1}, "width"),
        (mcmc.slice_sample, {"max_steps": 0}, "max_steps"),
        (mcmc.metropolis_hastings, {"cov": [1, 2, 3]}, "cov must be"),
        (mcmc.metropolis_hastings, {"symmetric": True}, "none was given"),
        (mcmc.metropolis_hastings, {"proposal": Normal, "cov": 1}, "belong to the random walk"),
        (mcmc.metropolis_hastings, {"proposal": lambda x: Normal(x).sample()}, "symmetric=True"),
        (mcmc.metropolis_hastings, {"proposal": lambda x: Normal(x[0])}, "shape"),
        (
            mcmc.metropolis_hastings,
            {"proposal": lambda x: Normal(x / 2), "symmetric": True},
            "not symmetric",
        ),
        (mcmc.nuts, {"log_density": lambda x: normal(x - np.nan)}, "NaN in the data"),
        (mcmc.nuts, {"log_density": lambda x: norm.logpdf(x[0])}, "for scipy.stats.\n"),
        (mcmc.parallel_tempering, {"temperatures": [2, 3]}, "rise from 1"),
        (mcmc.parallel_tempering, {"temperatures": [1, 3], "n_temperatures": 2}, "or else"),
        (mcmc.parallel_tempering, {"kernel": "slice", "proposal": Normal}, "belongs to"),
        (mcmc.simulated_annealing, {"temperatures": [1, 0]}, "above zero"),
    ],
)
def test_a_bad_argument(sampler, options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        sampler(**{"log_density": normal, "x0": [1.0, 2.0], **options})


def test_a_proposal_whose_keys_vary_is_refused():
    def proposal(s):
        return {"k": Bernoulli(0.5)} | ({"x": Normal(s["x"])} if s["k"] else {})

    with pytest.raises(ValueError, match="same keys at every state"):
        mcmc.metropolis_hastings(lambda s: normal(s["x"]), {"k": 1, "x": 0}, proposal=proposal)


@pytest.mark.parametrize("use", [mcmc.bridge_sampling, lambda chains: chains.extend(10)])
def test_a_black_box_whose_data_have_changed_is_refused(use):
    y = np.array([1.0, 2.0])
    chains = mcmc.slice_sample(lambda x: float(normal(x - y)), 0, n_chains=1, burn_in=50, rng=0)
    use(chains)
    y[0] = 0
    with pytest.raises(ValueError, match="its data have changed"):
        use(chains)


def test_too_many_draws_for_the_memory():
    with pytest.raises(MemoryError, match="thin="):
        mcmc.nuts(normal, np.zeros(1000), 10**9)


def test_too_many_starts_or_replicas_for_the_memory(monkeypatch):
    monkeypatch.setattr(_runtime, "memory_limit", lambda: 1e8)
    with pytest.raises(MemoryError, match="n_chains=100,000 starts"):
        mcmc.nuts(normal, np.zeros(1000), n_chains=100_000)
    with pytest.raises(MemoryError, match="n_temperatures=1,000"):
        mcmc.parallel_tempering(normal, np.zeros(100), n_temperatures=1000)


def test_a_model_with_no_parameters_has_no_bounds():
    models = dict.fromkeys("ab", mcmc.Submodel(lambda _: 0.0, None, bounds=(-1, 1)))
    with pytest.raises(ValueError, match="x0 of 'a' is None, so it can have no bounds"):
        mcmc.reversible_jump(models, [])


@pytest.mark.parametrize("workers", [1, 2])
@pytest.mark.parametrize(
    "options", [{"burn_in": 10**9}, {"n_steps": 10**9, "step_size": 1e-9, "adapt": False}]
)
def test_ctrl_c_stops_a_chain_even_within_a_step(workers, options):
    previous = signal.signal(signal.SIGINT, signal.default_int_handler)
    timer, start = threading.Timer(0.2, signal.raise_signal, [signal.SIGINT]), time.monotonic()
    try:
        timer.start()
        with pytest.raises(KeyboardInterrupt):
            mcmc.hmc(normal, [1.0, 2.0], workers=workers, **options)
    finally:
        timer.join()
        signal.signal(signal.SIGINT, previous)
    assert time.monotonic() - start < 30
    assert mcmc.nuts(normal, 0.0, workers=workers, rng=0).n_draws == 1000
