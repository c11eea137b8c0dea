"""Markov chains beside NumPyro, JAX and emcee, all on one core.

python benchmarks/mcmc.py
"""

import os
import subprocess
import sys
import time
import warnings

if __name__ == "__main__":
    os.sched_setaffinity(0, {max(os.sched_getaffinity(0))})
    os.environ.update(OMP_NUM_THREADS="1", OPENBLAS_NUM_THREADS="1", JAX_ENABLE_X64="1")

import numpy as np
from report import describe_machine, header, race, row, versions_of

import fermiac as fm
from fermiac._trace.blame import SlowPathReporter
from fermiac.distributions import HalfCauchy, Normal
from fermiac.mcmc._space import Space
from fermiac.mcmc._target import LogDensity

# Rubin (1981).
EFFECTS = np.array([28.0, 8, -3, 7, -1, 1, 18, 12])
ERRORS = np.array([15.0, 10, 16, 11, 9, 11, 10, 18])


def our_schools():
    def log_posterior(p):
        prior = Normal().logpdf(p["z"]).sum() + Normal(0, 5).logpdf(p["mu"])
        prior += HalfCauchy(5).logpdf(p["tau"])
        return prior + Normal(p["mu"] + p["tau"] * p["z"], ERRORS).logpdf(EFFECTS).sum()

    start, bounds = {"z": np.zeros(8), "mu": 0.0, "tau": 1.0}, {"tau": (0, None)}
    return lambda seed: fm.mcmc.nuts(log_posterior, start, 1000, bounds=bounds, rng=seed).draws


def numpyro_schools(chain_method, jitted):
    """`MCMC.run` traces again at each call, so an expert who repeats it puts it under `jit`."""
    import jax
    import numpyro
    from numpyro import distributions as laws

    def model():
        z = numpyro.sample("z", laws.Normal().expand([8]))
        mu, tau = numpyro.sample("mu", laws.Normal(0, 5)), numpyro.sample("tau", laws.HalfCauchy(5))
        numpyro.sample("y", laws.Normal(mu + tau * z, ERRORS), obs=EFFECTS)

    def draw(key, n_chains):
        options = {"num_warmup": 1000, "num_samples": 1000, "progress_bar": False}
        kernel = numpyro.infer.NUTS(model)
        chains = numpyro.infer.MCMC(
            kernel, num_chains=n_chains, chain_method=chain_method, **options
        )
        chains.run(key)
        return chains.get_samples(group_by_chain=n_chains > 1)

    def in_turn(key):
        return jax.lax.map(lambda own: draw(own, 1), jax.random.split(key, 4))

    run = in_turn if chain_method == "sequential" and jitted else lambda key: draw(key, 4)
    run = jax.jit(run) if jitted else run
    return lambda seed: jax.tree.map(np.asarray, run(jax.random.PRNGKey(seed)))


SCHOOLS = {
    "fermiac": our_schools,
    "sequential": lambda: numpyro_schools("sequential", False),
    "vectorized": lambda: numpyro_schools("vectorized", False),
    "jitted, sequential": lambda: numpyro_schools("sequential", True),
    "jitted, vectorized": lambda: numpyro_schools("vectorized", True),
}


def first_answer():
    """The first call in a new process, after the imports."""
    seconds = {name: [] for name in SCHOOLS}
    for _ in range(3):
        for name, times in seconds.items():
            times.append(float(subprocess.check_output([sys.executable, __file__, name])))
    own, *peers = ((np.median(times), name) for name, times in seconds.items())
    peer, name = min(peers)
    shown = f"{1e3 * own[0]:.0f} ms", f"{1e3 * peer:,.0f} ms (NumPyro, {name})"
    row("NUTS, eight schools, first call", *shown, f"{peer / own[0]:.0f}x", "30x")


def effective_rate():
    """Of the worst entry. fermiac's time includes tracing, and its check of convergence."""
    runs = {name: make() for name, make in SCHOOLS.items() if name == "fermiac" or "jit" in name}
    rates = {name: [] for name in runs}
    for seed in range(22):
        for name, run in runs.items():
            start = time.perf_counter()
            draws = run(seed)
            seconds = time.perf_counter() - start
            rates[name].append(min(np.min(each) for each in fm.mcmc.ess(draws).values()) / seconds)
    own, *peers = ((np.median(each[1:]), name) for name, each in rates.items())
    peer, name = max(peers)
    shown = f"{own[0]:,.0f}", f"{peer:,.0f} (NumPyro, {name})"
    row("The same, effective draws a second", *shown, f"{own[0] / peer:.2f}x", "2x")


def logistic_gradient():
    import jax

    rng = np.random.default_rng(0)
    design, slopes = rng.normal(size=(100_000, 20)), rng.normal(size=20) / 4
    y = 1.0 * (rng.logistic(size=len(design)) < design @ slopes)

    def log_posterior(beta, design=design, y=y, xp=np):
        eta = design @ beta
        return xp.sum(y * eta - xp.logaddexp(0.0, eta)) - 0.5 * xp.sum(beta**2)

    def trace():
        space = Space(slopes, None, 1)
        return LogDensity(log_posterior, space, SlowPathReporter(), differentiate=True).alone()

    jitted = jax.jit(jax.value_and_grad(lambda *args: log_posterior(*args, jax.numpy)))
    by_rows = jax.device_put((slopes, design, y))
    flipped = jax.jit(lambda beta, columns, y: jitted(beta, columns.T, y))
    by_columns = jax.device_put((slopes, design.T.copy(), y))
    gauge = trace()
    calls = [
        lambda: gauge.read(slopes[None], True)[0, 2:],
        lambda: np.asarray(jitted(*by_rows)[1]),
        lambda: np.asarray(flipped(*by_columns)[1]),
    ]
    np.testing.assert_allclose(calls[0](), calls[1](), 1e-9)
    own, *peers = race(calls)
    shown = f"{1e3 * own:.2f} ms", f"{1e3 * min(peers):.2f} ms (JAX)"
    row("Gradient of a logistic regression", *shown, f"{min(peers) / own:.2f}x", "1x")
    row("Tracing it", f"{1e3 * race([trace], 2.0)[0]:.0f} ms", "", "", "50 ms")


def random_walk(n_draws=250_000, n_walkers=32, n_steps=1000):
    """Whole calls. emcee takes the quicker of its Metropolis and stretch moves."""
    import emcee

    root = np.random.default_rng(0).normal(size=(10, 10))
    cov = root @ root.T / 10 + np.eye(10)
    precision = np.linalg.inv(cov)

    def ours():
        fm.mcmc.metropolis_hastings(
            lambda x: -0.5 * x @ precision @ x, np.zeros(10), n_draws, burn_in=8000
        )

    def theirs(move):
        def log_densities(x):
            return -0.5 * np.einsum("ij,ij->i", x @ precision, x)

        sampler = emcee.EnsembleSampler(n_walkers, 10, log_densities, moves=move, vectorize=True)
        sampler.run_mcmc(np.random.default_rng(0).normal(size=(n_walkers, 10)), n_steps)

    moves = emcee.moves.GaussianMove(0.57 * np.diag(cov)), emcee.moves.StretchMove()
    own, *peers = race([ours, *(lambda move=move: theirs(move) for move in moves)])
    own, peer = own / (4 * (n_draws + 8000)), min(peers) / (n_walkers * n_steps)
    shown = f"{1e9 * own:.0f} ns", f"{1e9 * peer:,.0f} ns (emcee)"
    row("Random walk, 10 dimensions, a proposal", *shown, f"{peer / own:.0f}x", "30x")


def main():
    warnings.simplefilter("ignore", fm.ConvergenceWarning)
    if len(sys.argv) > 1:
        run, start = SCHOOLS[sys.argv[1]](), time.perf_counter()
        run(0)
        print(time.perf_counter() - start)
        return
    describe_machine(versions_of("numpy", "jax", "numpyro", "emcee"))
    header("mcmc", "Work", "fermiac", "Peer", "Ratio", "Target")
    for measure in (first_answer, effective_rate, logistic_gradient, random_walk):
        measure()


if __name__ == "__main__":
    main()
