"""The one runner: chains, burn-in, thinning, threads, executors, failures and continuing.

All chains advance together, a *leg* at a time. Between legs their memories are whole, so that is
where a checkpoint is taken, and where an interrupted run falls back to. Where the legs end has no
effect on the draws.
"""

import time
from typing import Any, NamedTuple

import numpy as np

from fermiac._arguments import Floats, Key, Seed, as_count, as_flag, as_key
from fermiac._core.mcmc.chain import Kernel
from fermiac._core.pool import Team
from fermiac._executors import Parcel, Spread, check_executor
from fermiac._runtime import most_workers, workers_for_pass, working
from fermiac._trace.blame import SlowPathReporter
from fermiac._trace.layout import Widened
from fermiac.mcmc._checkpoint import Checkpoint
from fermiac.mcmc._troupe import Course, Memory, Troupe, Workshop

MOST_CHAINS = 100_000
_FIRST_LEG, _GROWTH = 4, 8
_LEG_SECONDS, _REMOTE_LEG_SECONDS = 0.3, 4.0


class Settings(NamedTuple):
    n_chains: int
    burn_in: int | None
    thin: int
    workers: int | None
    progress: bool | None
    key: Key
    executor: Any = None
    checkpoint: Checkpoint | None = None

    @classmethod
    def check(
        cls, n_chains: Any, burn_in: Any, thin: Any, workers: Any, progress: Any, rng: Seed,
        executor: Any = None, checkpoint: Any = None,
    ) -> "Settings":  # fmt: skip
        most_workers(workers)
        check_executor(executor, workers)
        saved = None if checkpoint is None else Checkpoint(checkpoint)
        return cls(
            as_count("n_chains", n_chains, 1, MOST_CHAINS),
            None if burn_in is None else as_count("burn_in", burn_in, 0),
            as_count("thin", thin),
            workers,
            as_flag("progress", progress, optional=True),
            (saved and rng is None and saved.key) or as_key(rng),
            executor,
            saved,
        )


class Record(NamedTuple):
    """Draws and statistics indexed (chain, draw, row), and each chain's memory and report."""

    draws: Floats
    statistics: Floats
    reports: dict[str, Any]
    course: Course | None = None


class Sampler:
    """A subclass sets `starts`, and defines `compile` and `kernel`."""

    # Indexed (chain, row).
    starts: Floats
    burn_in: int
    # Whether its Python callbacks release the GIL for long, so that chains gain from threads.
    releases_gil = False
    # The run so far, once Ctrl-C has ended one that had some draws.
    salvage: Record | None = None

    def __init__(self, name: str, settings: Settings):
        self.name, self.settings, self.reporter = name, settings, SlowPathReporter()
        self._is_compiled = False
        self._parcel: Parcel | None = None

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"settings": self.settings._replace(executor=None, checkpoint=None)}

    def on_worker(self) -> None:
        self.reporter.silent = True
        self.prepare()

    def compile(self) -> None:
        """Trace the user's functions, and check the start."""
        raise NotImplementedError

    def kernel(self, shop: Workshop) -> Kernel:
        raise NotImplementedError

    def landmarks(self) -> list[float]:
        """Numbers that tell this problem from others, to rounding, in any release."""
        return []

    def choices(self) -> dict[str, Any]:
        """What a pilot run decided, for a checkpoint to keep."""
        return {}

    def prepare(self) -> None:
        while not self._is_compiled:
            try:
                self.compile()
                self._is_compiled = True
            except Widened:
                pass

    def run(self, n_draws: int, earlier: Record | None = None, **changes: Any) -> Record:
        """Make so many draws in each chain, after any earlier ones."""
        settings = self.settings
        self.settings, self.salvage = settings._replace(**changes), None
        try:
            if self.settings.executor is not None and self._parcel is None:
                if self._is_compiled:
                    raise ValueError("only a run that began on an executor can go on with one")
                self._parcel = Parcel.of(self)
            while True:
                try:
                    self.prepare()
                    return _Journey(self, n_draws, earlier and earlier.course).finish()
                except Widened:
                    self._is_compiled = False
        finally:
            self.settings = settings


def _leg(sampler: Sampler, number: int, memory: Memory, start: int, stop: int) -> Course:
    """One chain's steps from `start` to `stop`, with only the new draws."""
    troupe = Troupe(sampler, [number])
    troupe.recall([memory])
    first = troupe.n_draws_in(start)
    draws, statistics = troupe.room_for(troupe.n_draws_in(stop) - first)
    try:
        with working(1) as team:
            troupe.advance(stop, first, draws, statistics, team)
    except Widened:
        raise TypeError(
            "an entry of the state that began as an integer became real; start it as a float"
        ) from None
    return Course(stop, draws, statistics, troupe.memories())


class _Journey:
    def __init__(self, sampler: Sampler, n_more: int, earlier: Course | None):
        self.sampler, settings, n_chains = sampler, sampler.settings, len(sampler.starts)
        self.n_draws = n_more + (earlier.draws.shape[1] if earlier else 0)
        self.n_steps = sampler.burn_in + self.n_draws * settings.thin
        workers = min(most_workers(settings.workers), n_chains)
        self.troupe = troupe = Troupe(sampler, range(n_chains), workers, self.n_draws)
        threads = workers if sampler.releases_gil else 1
        self.spread = Spread(sampler, settings.executor, threads, sampler._parcel)
        self.checkpoint = settings.checkpoint
        if self.checkpoint is not None:
            earlier = self.checkpoint.begin(sampler, troupe, self.n_draws, earlier)
        self.draws, self.statistics = troupe.room_for(self.n_draws)
        if earlier is not None:
            done = earlier.draws.shape[1]
            self.draws[:, :done], self.statistics[:, :done] = earlier.draws, earlier.statistics
            troupe.recall(earlier.memories)
        self._arrive(earlier.n_steps if earlier else 0, troupe.memories())

    def _arrive(self, n_steps: int, memories: list[Memory]) -> None:
        done = slice(self.troupe.n_draws_in(n_steps))
        self.course = Course(n_steps, self.draws[:, done], self.statistics[:, done], memories)

    def _take_leg(self, stop: int, team: Team) -> float:
        """Return the seconds that the steps themselves took."""
        began, (start, earlier, _, memories) = time.perf_counter(), self.course
        if self.spread.is_serial:
            self.troupe.advance(stop, 0, self.draws, self.statistics, team)
            seconds, memories = time.perf_counter() - began, self.troupe.memories()
        else:
            legs = self.spread.map(_leg, [(*each, start, stop) for each in enumerate(memories)])
            new = slice(earlier.shape[1], self.troupe.n_draws_in(stop))
            for number, leg in enumerate(legs):
                self.draws[number, new], self.statistics[number, new] = leg.draws, leg.statistics
            seconds, memories = time.perf_counter() - began, [leg.memories[0] for leg in legs]
            team.count(len(legs) * (stop - start))
        self._arrive(stop, memories)
        return seconds

    def _travel(self) -> None:
        settings, troupe, length = self.sampler.settings, self.troupe, _FIRST_LEG
        total = len(troupe.kernels) * (self.n_steps - self.course.n_steps)
        work = total * (100 + sum(tape.cost for tape in troupe.tapes))
        threads = min(workers_for_pass(settings.workers, work), troupe.shop.workers)
        aim = _LEG_SECONDS if settings.executor is None else _REMOTE_LEG_SECONDS
        with working(threads, self.sampler.name, total, settings.progress) as team:
            while self.course.n_steps < self.n_steps:
                if self.checkpoint is not None:
                    self.checkpoint.save_if_due(self.course)
                seconds = self._take_leg(min(self.course.n_steps + length, self.n_steps), team)
                # A leg never shrinks by much, or a slow link would bring it down to one step.
                length = max(1, int(length * np.clip(aim / max(seconds, 1e-9), 0.8, _GROWTH)))

    def _record(self) -> Record:
        self.troupe.recall(self.course.memories)
        draws, statistics = map(np.ascontiguousarray, self.course[1:3])
        draws.flags.writeable = statistics.flags.writeable = False
        course = self.course._replace(draws=draws, statistics=statistics)
        return Record(draws, statistics, self.troupe.reports(), course)

    def finish(self) -> Record:
        try:
            self._travel()
        except Widened:
            self.checkpoint = None
            raise
        except KeyboardInterrupt:
            self.sampler.salvage = self._record() if self.course.draws.size else None
            raise
        finally:
            if self.checkpoint is not None:
                self.checkpoint.save(self.course)
        return self._record()
