"""What the samplers return."""

import inspect
from collections.abc import Callable
from functools import cached_property
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike

from fermiac._arguments import Floats, Seed, as_count, as_flag, as_key, as_levels
from fermiac._errors import ConvergenceWarning, warn
from fermiac._executors import check_executor
from fermiac._trace.layout import Layout, named_parts
from fermiac._trace.mapping import PointFunction
from fermiac.mcmc._diagnostics import Diagnostics
from fermiac.mcmc._runner import Record, Sampler
from fermiac.mcmc._space import entry_names, real_rows
from fermiac.mcmc._summary import Summary
from fermiac.mcmc._target import LogDensity
from fermiac.sampling._estimate import Estimate, warn_of


class Run:
    """Draws that can be continued. `doubts` lists the reasons not to trust them."""

    doubts: list[str]

    def __init__(self, sampler: Any, record: Record):
        self._sampler, self._record = sampler, record
        self.method: str = sampler.name
        self.burn_in: int = sampler.burn_in
        self.thin: int = sampler.settings.thin
        self.n_chains, self.n_draws = record.draws.shape[:2]
        self.n_divergent = int(record.reports["n_divergent"].sum())

    def _divergence_doubts(self) -> list[str]:
        return [
            f"{self.n_divergent:,} trajectories diverged, so part of the density may have been "
            "missed (raise target_accept, give bounds for any hard edge, or reparametrise)"
        ] * bool(self.n_divergent)

    @classmethod
    def _of(
        cls, sampler: Sampler, n_draws: Any, earlier: Record | None = None, **changes: Any
    ) -> Self:
        try:
            record = sampler.run(as_count("n_draws", n_draws), earlier, **changes)
        except KeyboardInterrupt as interruption:
            vars(interruption)["partial"] = sampler.salvage and cls(sampler, sampler.salvage)
            if sampler.salvage:
                interruption.add_note(
                    "The draws so far are this exception's .partial: at a prompt, "
                    "sys.last_value.partial"
                )
            raise
        return cls(sampler, record)._judged()

    def _judged(self) -> Self:
        if self.doubts:
            warn(
                f"these draws should not be trusted: {'; '.join(self.doubts)}.", ConvergenceWarning
            )
        return self

    def _live_sampler(self, purpose: str) -> Any:
        if self._sampler is None:
            raise ValueError(f"{purpose} needs the sampler's functions, which a pickle leaves out")
        return self._sampler

    def extend(
        self,
        n_draws: int,
        *,
        executor: Any = None,
        workers: int | None = None,
        progress: bool | None = None,
    ) -> Self:
        """A new result with `n_draws` more in each chain: the very bits of one longer run.

        It rewrites the run's checkpoint, if it has one. Populations cannot be extended.
        """
        sampler, shown = self._live_sampler("extend"), as_flag("progress", progress, optional=True)
        check_executor(executor, workers)
        changes = {"executor": executor, "workers": workers, "progress": shown}
        if self._record.course is None:
            raise ValueError(f"{self.method} makes populations, which cannot be extended")
        return self._of(sampler, n_draws, self._record, **changes)

    def __getstate__(self) -> dict[str, Any]:
        return {**vars(self), "_sampler": None}


class StateSampler(Sampler):
    """A sampler whose draws have one layout."""

    layout: Layout
    # The names of the kernel's statistics after the log-density.
    statistics: tuple[str, ...] = ()
    # The joint density of all that is recorded, if there is one.
    target: LogDensity | None = None

    def landmarks(self) -> list[float]:
        if self.target is None or self.target.is_random:
            return []
        return list(self.target.alone(transforms=False).levels(self.starts[:8]).tolist())

    def reports(self, record: Record) -> dict[str, Any]:
        return dict(record.reports)

    def doubts(self, record: Record) -> list[str]:
        """Any reasons of its own not to trust the draws."""
        return []


class ChainResult(Run):
    """The draws of some Markov chains. Summaries pool the chains, and mirror the state.

    Attributes
    ----------
    draws : ndarray or dict
        Indexed (chain, draw, ...), on the user's scale, and read-only.
    mean, var
        Of each entry.
    std_error, ess, ess_tail, rhat
        The mean's Monte Carlo error, the bulk and tail effective sample sizes, and R-hat.
    log_density : ndarray, shape (chain, draw)
        Without any Jacobian. NaN if Gibbs sampling was given none.
    acceptance_rate : ndarray, shape (chain,)
        After the burn-in. For Gibbs sampling, a dict with one for each block.
    n_divergent : int
        Hamiltonian trajectories that diverged after the burn-in.
    statistics : dict
        For Hamiltonian samplers, indexed (chain, draw): the ``energy``, and since the previous
        draw ``n_divergent``, ``n_steps`` and ``n_at_max_depth``.
    tuning : dict
        By chain, on the unconstrained scale: a random walk's ``cov``; ``step_size`` and
        ``inverse_mass``; tempering's ``temperatures``, ``swap_rate`` and ``n_round_trips``.
    doubts : list of str
        The reasons for the `ConvergenceWarning`, if there was one.
    method : str
    n_chains, n_draws, burn_in, thin : int
    """

    def __init__(self, sampler: StateSampler, record: Record):
        super().__init__(sampler, record)
        self._layout, self._checks = sampler.layout.copy(), Diagnostics(record.draws)
        self.log_density: Floats = record.statistics[..., 0]
        self.statistics: dict[str, Any] = {
            name: record.statistics[..., k].astype(int if name.startswith("n_") else float)
            for k, name in enumerate(sampler.statistics, 1)
        }
        self.tuning = sampler.reports(record)
        del self.tuning["n_divergent"]
        self.acceptance_rate = self.tuning.pop("acceptance_rate")
        self.doubts = self._find_doubts() + self._sampler_doubts(sampler)

    def _sampler_doubts(self, sampler: StateSampler) -> list[str]:
        return sampler.doubts(self._record)

    def _find_doubts(self) -> list[str]:
        doubts = self._checks.doubts(entry_names(self._layout), real_rows(self._layout))
        if doubts and (count := np.sum(self.statistics.get("n_at_max_depth", 0))):
            doubts.append(f"{count:,} trajectories were cut short by max_depth")
        return doubts + self._divergence_doubts()

    def _live_sampler(self, purpose: str) -> Any:
        sampler = super()._live_sampler(purpose)
        if sampler.target is not None:
            last = self._record.draws[:8, -1], self.log_density[:8, -1]
            sampler.target.check_unchanged(*last, purpose)
        return sampler

    @cached_property
    def draws(self) -> Any:
        draws = self._layout.unpack(self._record.draws, copy=False)
        for part in named_parts(draws).values():
            part.flags.writeable = False
        return draws

    def _mirrored(self, rows: Floats) -> Any:
        return self._layout.unpack(rows, "f")

    @property
    def _pooled(self) -> Floats:
        return self._record.draws.reshape(-1, self._layout.size)

    @property
    def mean(self) -> Any:
        return self._mirrored(self._pooled.mean(0))

    @property
    def var(self) -> Any:
        return self._mirrored(self._pooled.var(0))

    @property
    def std_error(self) -> Any:
        return self._mirrored(self._checks.std_error)

    @property
    def ess(self) -> Any:
        return self._mirrored(self._checks.ess_bulk)

    @property
    def ess_tail(self) -> Any:
        return self._mirrored(self._checks.ess_tail)

    @property
    def rhat(self) -> Any:
        return self._mirrored(self._checks.rhat)

    def quantile(self, q: ArrayLike) -> Any:
        """Quantiles of each entry, indexed ``(*q.shape, ...)``."""
        levels, size = as_levels(q), self._layout.size
        found = np.quantile(self._pooled, levels.ravel(), 0) if levels.size else np.empty(0)
        return self._mirrored(found.reshape(*levels.shape, size))

    def expect(self, function: Callable[[Any], Any], *, rng: Seed = None) -> Estimate:
        """The mean of a function of one state, with an error that allows for autocorrelation."""
        points = self._pooled
        mapped = PointFunction(function, self._layout, points[[0, len(points) // 2, -1]])
        mapped.key = as_key(rng)
        values = mapped(points).T
        if (wrong := ~np.isfinite(values)).any():
            mapped.refuse(points[wrong.any(1).argmax()], values[wrong][0])
        checks = Diagnostics(values.reshape(self.n_chains, self.n_draws, -1))
        freedom = np.maximum(checks.ess_mean - 1, 1)
        if len(values) > 1 and (values == values[0]).all(0).any():
            warn_of(
                f"all {len(values):,} draws gave the same value, so its standard error of zero "
                "says nothing of events too rare for the chains to have met."
            )
        return Estimate(len(points), mapped.result, values.mean(0), checks.std_error, freedom)

    def summary(self) -> Summary:
        """A table of moments, quantiles and diagnostics."""
        return Summary(self._layout, self._checks)

    def to_arviz(self) -> Any:
        """An ``InferenceData`` of ArviZ 0.x, or a ``DataTree`` of ArviZ 1.x."""
        try:
            import arviz  # type: ignore[import-not-found, import-untyped, unused-ignore]
        except ImportError as error:
            raise ImportError("to_arviz needs ArviZ: pip install arviz") from error
        parts = named_parts(self.draws).items()
        posterior = {"x" if name is None else str(name): part.copy() for name, part in parts}
        if taken := {"chain", "draw"} & set(posterior):
            raise ValueError(f"ArviZ keeps the name {taken.pop()!r} for a dimension")
        statistics = {"lp": self.log_density.copy()}
        if "energy" in (own := self.statistics):
            statistics |= {"energy": own["energy"], "n_steps": own["n_steps"]}
            statistics["diverging"] = own["n_divergent"] > 0
        groups = {"posterior": posterior, "sample_stats": statistics}
        convert: Any = arviz.from_dict
        return (
            convert(**groups)
            if "posterior" in inspect.signature(convert).parameters
            else convert(groups)
        )

    def __repr__(self) -> str:
        doubtful = ", doubtful" * bool(self.doubts)
        sizes = f"n_chains={self.n_chains}, n_draws={self.n_draws}"
        return f"{type(self).__name__}(method={self.method!r}, {sizes}{doubtful})"
