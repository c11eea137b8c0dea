"""The one runner: chains, burn-in, thinning, threads, progress, failures and continuing."""

from typing import Any, NamedTuple

import numpy as np

from fermiac._arguments import Floats, Key, Seed, as_count, as_flag, as_key
from fermiac._core.mcmc.chain import Chain, Kernel, Runner
from fermiac._core.mcmc.formula import Formula
from fermiac._runtime import most_workers, require_memory, workers_for_pass, working
from fermiac._trace.blame import SlowPathReporter
from fermiac._trace.layout import Widened
from fermiac.mcmc._routine import Routine, raise_any_failure

MOST_CHAINS = 100_000


class Settings(NamedTuple):
    n_chains: int
    burn_in: int | None
    thin: int
    workers: int | None
    progress: bool | None
    key: Key

    @classmethod
    def check(
        cls, n_chains: Any, burn_in: Any, thin: Any, workers: Any, progress: Any, rng: Seed
    ) -> "Settings":
        most_workers(workers)
        return cls(
            as_count("n_chains", n_chains, 1, MOST_CHAINS),
            None if burn_in is None else as_count("burn_in", burn_in, 0),
            as_count("thin", thin),
            workers,
            as_flag("progress", progress, optional=True),
            as_key(rng),
        )


class Workshop:
    """What a kernel is built from: its chain, and formulas that all the chains share."""

    chain: Chain

    def __init__(self, workers: int):
        self.workers = workers
        self.formulas: dict[Routine, Formula] = {}

    def formula(self, routine: Routine) -> Formula:
        if routine not in self.formulas:
            self.formulas[routine] = Formula(routine.tape, routine.n_in, self.workers, routine)
        return self.formulas[routine]


class Record(NamedTuple):
    """Draws and statistics indexed (chain, draw, row), and each chain's memory and report."""

    draws: Floats
    statistics: Floats
    memories: list[dict[str, list[Floats]]]
    reports: dict[str, Any]


class Sampler:
    """A subclass sets `starts`, and defines `compile` and `kernel`."""

    # Indexed (chain, row).
    starts: Floats
    burn_in: int

    def __init__(self, name: str, settings: Settings):
        self.name, self.settings, self.reporter = name, settings, SlowPathReporter()
        self._is_compiled = False

    def compile(self) -> None:
        """Trace the user's functions, and check the start."""
        raise NotImplementedError

    def kernel(self, shop: Workshop) -> Kernel:
        raise NotImplementedError

    def run(self, n_draws: int, earlier: Record | None = None, **changes: Any) -> Record:
        """Make so many draws in each chain, after any earlier ones."""
        while True:
            try:
                if not self._is_compiled:
                    self.compile()
                    self._is_compiled = True
                return self._advance(n_draws, earlier, self.settings._replace(**changes))
            except Widened:
                self._is_compiled = False

    def _advance(self, n_draws: int, earlier: Record | None, settings: Settings) -> Record:
        n_chains, room = self.starts.shape
        shop, kernels = Workshop(min(most_workers(settings.workers), n_chains)), []
        done = 0 if earlier is None else earlier.draws.shape[1]
        for number in range(n_chains):
            shop.chain = Chain(settings.key, number, room)
            kernels.append(kernel := self.kernel(shop))
            if not number:
                own = sum(array.size for arrays in shop.chain.arrays.values() for array in arrays)
                each = 3 * own + (done + n_draws) * (kernel.n_rows + kernel.n_statistics)
                request = f"n_chains={n_chains:,} of n_draws={done + n_draws:,}"
                require_memory(n_chains * each, request, "keep fewer draws, with thin=")
        draws = np.empty((n_chains, done + n_draws, kernel.n_rows))
        statistics = np.empty((n_chains, done + n_draws, kernel.n_statistics))
        chains = [kernel.chain for kernel in kernels]
        if earlier is not None:
            draws[:, :done], statistics[:, :done] = earlier.draws, earlier.statistics
            for chain, memory in zip(chains, earlier.memories, strict=True):
                for name, arrays in chain.arrays.items():
                    for array, before in zip(arrays, memory[name], strict=True):
                        array[:] = before
        n_steps = n_chains * (n_draws * settings.thin + self.burn_in * (earlier is None))
        tapes = [routine.tape for routine in shop.formulas]
        threads = workers_for_pass(settings.workers, n_steps * (100 + sum(t.cost for t in tapes)))
        with working(min(threads, shop.workers), self.name, n_steps, settings.progress) as team:
            is_native = not any(tape.calls for tape in tapes)
            Runner(kernels, self.starts).run(
                self.burn_in, settings.thin, draws, statistics, team, is_native
            )
        for chain in chains:
            raise_any_failure(chain)
        draws.flags.writeable = statistics.flags.writeable = False
        with np.errstate(all="ignore"):
            reports = [kernel.report() for kernel in kernels]
        pooled = {name: np.array([report[name] for report in reports]) for name in reports[0]}
        return Record(draws, statistics, [chain.arrays for chain in chains], pooled)
