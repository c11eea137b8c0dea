"""Sampling across models of different dimension."""

from collections.abc import Callable, Hashable, Mapping, Sequence
from dataclasses import KW_ONLY, dataclass
from functools import cached_property
from typing import Any

import numpy as np

from fermiac._archive import PathLike
from fermiac._arguments import Floats, Integers, Seed
from fermiac._core.mcmc.chain import Kernel
from fermiac._core.mcmc.density import Density
from fermiac._core.mcmc.jumps import Jumps
from fermiac._core.mcmc.walker import Walker
from fermiac._trace.blame import SlowPathReporter
from fermiac.mcmc._diagnostics import Diagnostics
from fermiac.mcmc._jump import Crossing, Jump
from fermiac.mcmc._result import Run
from fermiac.mcmc._runner import Record, Sampler, Settings
from fermiac.mcmc._space import Block, Space
from fermiac.mcmc._survey import survey
from fermiac.mcmc._target import LogDensity, as_function
from fermiac.mcmc._troupe import Workshop
from fermiac.mcmc._walkers import as_method


@dataclass(frozen=True)
class Submodel:
    """One of the models of `reversible_jump`.

    Parameters
    ----------
    log_density : callable
        The logarithm of the model's prior probability, times its prior density, times its
        likelihood. Only a constant that all the models share may be left out.
    x0 : float, array_like, dict or None
        A point inside its support. A model with no parameters has None, and is called with None.
    bounds, proposal, symmetric
        As for `metropolis_hastings`.
    kernel : {"metropolis", "slice", "nuts"}
        How to move within the model.

    Examples
    --------
    >>> import numpy as np
    >>> import fermiac as fm
    >>> fair = fm.mcmc.Submodel(lambda _: 10 * np.log(0.5), None)
    """

    log_density: Any
    x0: Any
    _: KW_ONLY
    bounds: Any = None
    kernel: str = "metropolis"
    proposal: Callable[[Any], Any] | None = None
    symmetric: bool = False


class _Model:
    """A model with no parameters has one idle entry."""

    def __init__(self, name: Hashable, given: Submodel, n_chains: int):
        if not isinstance(given, Submodel):
            raise TypeError(f"models[{name!r}] must be a Submodel, got {given!r}")
        self.name, self.is_empty = f"the log_density of {name!r}", given.x0 is None
        if self.is_empty and not (given.bounds is None and given.proposal is None):
            raise ValueError(f"x0 of {name!r} is None, so it can have no bounds and no proposal")
        function = as_function(self.name, given.log_density)
        self.function = (lambda _: function(None)) if self.is_empty else function
        self.space = Space(
            0.0 if self.is_empty else given.x0, given.bounds, n_chains, f"x0 of {name!r}"
        )
        self.block = Block(self.space)
        self.method = as_method(given.kernel, given.proposal, given.symmetric)

    def compile(self, reporter: SlowPathReporter) -> None:
        self.method.compile(self.block, reporter)
        differentiate = self.method.needs_gradient
        self.target = LogDensity(
            self.function, self.space, reporter, name=self.name, differentiate=differentiate
        ).checked()
        if self.method.is_continuous and not self.is_empty:
            survey(self.target)

    def is_possible(self, state: Floats) -> bool:
        inside = ((self.space.low <= state) & (state <= self.space.high)).all()
        return bool(inside and self.target.alone(False).levels(state[None])[0] > -np.inf)

    def walker(self, shop: Workshop, pilot: int) -> Walker:
        if not self.is_empty:
            return self.method.walker(shop, self.target, self.block, pilot)
        nothing, formula = np.zeros(0), shop.formula(self.target)
        density = Density(shop.chain, formula, nothing.astype(np.intp), nothing, nothing, False, 0)
        return Walker(density, None, 0, 0)


class _Jumper(Sampler):
    def __init__(self, settings: Settings, models: Any, jumps: Any):
        super().__init__("reversible_jump", settings)
        if not isinstance(models, Mapping) or len(models) < 2:
            raise TypeError(f"models must be a dict of two or more Submodel, got {models!r}")
        self.jumps = [jumps] if isinstance(jumps, Jump) else jumps
        if not (isinstance(self.jumps, Sequence) and all(isinstance(j, Jump) for j in self.jumps)):
            raise TypeError(f"jumps must be a list of Jump, got {jumps!r}")
        self.names = list(models)
        self.models = [_Model(name, each, settings.n_chains) for name, each in models.items()]
        self.ends = np.array([self._ends(jump) for jump in self.jumps], np.intp).reshape(-1, 2)
        self._require_connected()
        # The exits are both ways of every jump, sorted by the model that they leave.
        self.order = self.ends.ravel().argsort(kind="stable")
        first = np.linspace(0, len(models), settings.n_chains, endpoint=False).astype(int)
        self.starts = np.column_stack([first, *(each.space.starts for each in self.models)])
        longest = max(each.method.default_burn_in(each.space.size) for each in self.models)
        self.burn_in = 2 * longest if settings.burn_in is None else settings.burn_in

    def _ends(self, jump: Jump) -> list[int]:
        ends = jump.source, jump.target
        if ends[0] == ends[1] or any(end not in self.names for end in ends):
            raise ValueError(
                f"the source and target of a jump must join two of the models {self.names}, "
                f"not {ends}"
            )
        return [self.names.index(end) for end in ends]

    def _require_connected(self) -> None:
        reached = np.arange(len(self.names)) == 0
        for _ in self.names:
            reached[self.ends[reached[self.ends].any(1)]] = True
        if not reached.all():
            raise ValueError(
                f"no jumps lead from {self.names[0]!r} to {self.names[reached.argmin()]!r}"
            )

    def compile(self) -> None:
        for model in self.models:
            model.compile(self.reporter)
        self.exits = []
        for jump, ends in zip(self.jumps, self.ends, strict=True):
            pair = [self.models[end] for end in ends]
            crossing = Crossing(jump, [m.space for m in pair], [m.is_empty for m in pair])
            for way, model in enumerate(pair):
                self.exits.append(crossing.routine(way, self.reporter))
                states = [state for state in model.space.probes() if model.is_possible(state)]
                crossing.check(way, states * 2, pair[1 - way].is_possible)

    def kernel(self, shop: Workshop) -> Kernel:
        pilot = self.burn_in // 2
        firsts = np.searchsorted(self.ends.ravel()[self.order], np.arange(len(self.models) + 1))
        walkers = [model.walker(shop, pilot) for model in self.models]
        exits = [shop.formula(self.exits[k]) for k in self.order]
        return Jumps(walkers, exits, firsts, self.ends.ravel()[self.order ^ 1], pilot, self.burn_in)


class JumpResult(Run):
    """What `reversible_jump` returns.

    Attributes
    ----------
    probabilities, std_error : dict
        Each model's posterior probability, and its Monte Carlo standard error.
    names : list
        The models, in order.
    model : ndarray of int, shape (chain, draw)
        Each draw's place in `names`.
    draws : dict
        For each model that has parameters, its draws from all the chains, indexed (draw, ...).
    log_density : ndarray, shape (chain, draw)
    acceptance_rate : ndarray, shape (jump,)
        Of both ways together, after the burn-in.
    n_divergent : int
        Hamiltonian trajectories that diverged after the burn-in.
    doubts : list of str
        The reasons for the `ConvergenceWarning`, from the chains of `model` and `log_density`.
    method : str
    n_chains, n_draws, burn_in, thin : int
    """

    def __init__(self, sampler: _Jumper, record: Record):
        super().__init__(sampler, record)
        self.names = list(sampler.names)
        self._layouts = [None if m.is_empty else m.space.layout.copy() for m in sampler.models]
        self.model: Integers = record.draws[..., 0].astype(np.intp)
        self.log_density: Floats = record.statistics[..., 0]
        shares = np.bincount(self.model.ravel(), minlength=len(self.names)) / self.model.size
        self.probabilities = dict(zip(self.names, shares.tolist(), strict=True))
        tallies = record.reports["tallies"].sum(0)[sampler.order.argsort()]
        taken, tried = tallies.reshape(-1, 2, 2).sum(1).T
        self.acceptance_rate = taken / np.where(tried, tried, np.nan)
        checks = Diagnostics(np.stack([self.model, self.log_density], -1))
        self.doubts = checks.doubts(["the model", "the log-density"], np.zeros(2, bool))
        self.doubts += self._divergence_doubts()
        if taken.sum() < 50:
            self.doubts.append(
                f"only {taken.sum():.0f} jumps were accepted, so either one model is all but sure "
                "or the jumps propose badly"
            )

    @cached_property
    def std_error(self) -> dict[Hashable, float]:
        each = (Diagnostics((self.model == k)[..., None] * 1.0) for k in range(len(self.names)))
        return {name: float(c.std_error[0]) for name, c in zip(self.names, each, strict=True)}

    @cached_property
    def draws(self) -> dict[Hashable, Any]:
        return {
            self.names[k]: layout.unpack(self._record.draws[self.model == k][:, 1:])
            for k, layout in enumerate(self._layouts)
            if layout is not None
        }

    def __repr__(self) -> str:
        shown = ", ".join(f"{name!r}: {share:.3g}" for name, share in self.probabilities.items())
        return f"JumpResult(probabilities={{{shown}}}{', doubtful' * bool(self.doubts)})"


def reversible_jump(
    models: Mapping[Any, Submodel],
    jumps: Sequence[Jump],
    n_draws: int = 1000,
    *,
    n_chains: int = 4,
    burn_in: int | None = None,
    thin: int = 1,
    executor: Any = None,
    checkpoint: PathLike | None = None,
    workers: int | None = None,
    progress: bool | None = None,
    rng: Seed = None,
) -> JumpResult:
    """Sample a model together with its parameters, whose number may differ between models.

    Each step moves within the present model, and then tries one of its jumps at random. The chains
    start in different models.

    Parameters
    ----------
    models : dict of Submodel
    jumps : list of Jump
        They must connect all the models.
    n_draws, n_chains, thin, workers, progress, rng
        As for `metropolis_hastings`.
    executor, checkpoint
        Likewise.
    burn_in : int, optional
        In its first half every model tunes its own moves, with no jumps. By default it is twice the
        longest that any model would take alone.

    Returns
    -------
    JumpResult

    Examples
    --------
    Is a coin that gave 8 heads in 10 fair?

    >>> import fermiac as fm
    >>> from fermiac.distributions import Binomial, Uniform
    >>> models = {
    ...     "fair": fm.mcmc.Submodel(lambda _: Binomial(10, 0.5).logpdf(8), None),
    ...     "bent": fm.mcmc.Submodel(lambda p: Binomial(10, p).logpdf(8), 0.5, bounds=(0, 1)),
    ... }
    >>> bend = fm.mcmc.Jump(
    ...     "fair", "bent", lambda x, u: (u, x), lambda x, u: (u, x), auxiliary=lambda _: Uniform()
    ... )
    >>> round(fm.mcmc.reversible_jump(models, [bend], 10_000, rng=0).probabilities["fair"], 1)
    0.3
    """
    settings = Settings.check(n_chains, burn_in, thin, workers, progress, rng, executor, checkpoint)
    return JumpResult._of(_Jumper(settings, models, jumps), n_draws)
