"""Gibbs sampling."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import KW_ONLY, dataclass
from typing import Any

import numpy as np

from fermiac._archive import PathLike
from fermiac._arguments import Seed, as_choice
from fermiac._core.mcmc import gibbs as cores
from fermiac._core.mcmc.chain import Kernel
from fermiac._trace.blame import SlowPathReporter
from fermiac._trace.layout import Layout
from fermiac.mcmc._proposal import drawing
from fermiac.mcmc._result import ChainResult, StateSampler
from fermiac.mcmc._runner import Record, Settings
from fermiac.mcmc._space import Block, Space, entry_names
from fermiac.mcmc._target import LogDensity, as_function
from fermiac.mcmc._troupe import Workshop
from fermiac.mcmc._walkers import as_method


@dataclass(frozen=True)
class Update:
    """How `gibbs` moves a block that has no conditional to draw from.

    Parameters
    ----------
    kernel : {"metropolis", "slice", "nuts"}
    log_density : callable, optional
        A function of the whole state, with at least the terms that involve the block. By default
        it is the joint one.
    proposal : callable, optional
        From the whole state to a distribution of the block.
    symmetric : bool
        As for `metropolis_hastings`.

    Examples
    --------
    >>> import fermiac as fm
    >>> from fermiac.distributions import Poisson
    >>> update = fm.mcmc.Update(proposal=lambda state: Poisson(state["count"] + 0.5))
    >>> update.kernel
    'metropolis'
    """

    kernel: str = "metropolis"
    _: KW_ONLY
    log_density: Any = None
    proposal: Callable[[Any], Any] | None = None
    symmetric: bool = False


class _Drawn:
    def __init__(self, block: Block, name: str, function: Any):
        self.block, self.name = block, name
        self.function = as_function(name, function, len(block.rows))

    def compile(self, reporter: SlowPathReporter) -> None:
        self.routine = drawing(self.name, self.function, self.block, False, reporter)

    def core(self, shop: Workshop, burn_in: int) -> cores.Block:
        rows, space = self.block.rows, self.block.space
        formula = shop.formula(self.routine)
        return cores.DrawnBlock(shop.chain, formula, rows, space.low[rows], space.high[rows])


class _Walked:
    target: LogDensity

    def __init__(self, block: Block, key: Any, update: Update, joint: Any):
        self.block = block
        self.method = as_method(update.kernel, update.proposal, update.symmetric)
        self.function = joint if update.log_density is None else update.log_density
        self.name = "log_density" if update.log_density is None else f"the log_density of {key!r}"
        if self.function is None:
            raise ValueError(f"{key!r} has no conditional, so its steps need log_density=")
        if self.method.is_continuous:
            block.space.make_continuous(block.rows)

    def compile(self, reporter: SlowPathReporter) -> None:
        self.method.compile(self.block, reporter)

    def core(self, shop: Workshop, burn_in: int) -> cores.Block:
        return cores.WalkedBlock(self.method.walker(shop, self.target, self.block, burn_in))


class _Gibbs(StateSampler):
    def __init__(
        self, settings: Settings, space: Space, conditionals: Any, joint: Any, order: Any, keep: Any
    ):
        super().__init__("gibbs", settings)
        self.space, self.starts, self.function = space, space.starts, joint
        self.burn_in = 1000 if settings.burn_in is None else settings.burn_in
        self.is_shuffled = as_choice("order", order, ("systematic", "random")) == "random"
        if keep is not None and None in space.layout.fields:
            raise ValueError("keep names keys, but the state is not a dict")
        if keep is not None:
            keep = tuple(keep) if np.iterable(keep) and not isinstance(keep, str) else (keep,)
        self.kept = Block(space, keep, "keep")
        if isinstance(conditionals, list | tuple) and None in space.layout.fields:
            conditionals = dict(enumerate(conditionals))
        if not isinstance(conditionals, Mapping):
            raise TypeError(f"conditionals must be a dict of functions, got {conditionals!r}")
        self.steps = {key: self._step(key, how) for key, how in conditionals.items()}
        self._add_missing_steps()

    def _step(self, key: Any, how: Any) -> _Drawn | _Walked:
        how = Update(how) if isinstance(how, str) else how
        block = Block(self.space, key, "conditionals")
        if isinstance(how, Update):
            return _Walked(block, key, how, self.function)
        return _Drawn(block, f"the conditional of {key!r}", how)

    def _add_missing_steps(self) -> None:
        fields, covered = self.space.layout.fields, np.zeros(self.space.size, bool)
        for step in self.steps.values():
            covered[step.block.rows] = True
        shape = fields[None].shape if None in fields else ()
        for key in range(shape[0]) if shape else fields:
            block = Block(self.space, key)
            if covered[block.rows].all():
                continue
            if self.function is not None and fields[None if shape else key].kind != "f":
                raise ValueError(
                    f"{entry_names(self.space.layout)[block.rows[0]]} has no conditional and "
                    "starts as an integer. If it is real, start it as a float; if not, give it an "
                    "Update with a proposal"
                )
            self.steps[key] = self._step(key, "slice")

    def _density(self, function: Any, name: str, differentiate: bool) -> LogDensity:
        return LogDensity(
            function, self.space, self.reporter, name=name, differentiate=differentiate
        ).checked()

    def compile(self) -> None:
        for step in self.steps.values():
            step.compile(self.reporter)
        self.joint = (
            None if self.function is None else self._density(self.function, "log_density", False)
        )
        for step in self.steps.values():
            if isinstance(step, _Walked):
                differentiate = step.method.needs_gradient
                if self.joint and step.function is self.function and not differentiate:
                    step.target = self.joint
                else:
                    step.target = self._density(step.function, step.name, differentiate)
        values = self.kept.unpack(self.starts[0][self.kept.rows])
        self.layout = Layout(values.get(None, values), "the state")
        self.target = self.joint if np.array_equal(self.kept.rows, range(self.space.size)) else None

    def kernel(self, shop: Workshop) -> Kernel:
        blocks = [step.core(shop, self.burn_in) for step in self.steps.values()]
        joint = None if self.joint is None else shop.formula(self.joint)
        return cores.Gibbs(
            shop.chain, blocks, self.space.size, self.is_shuffled, self.kept.rows, joint
        )

    def reports(self, record: Record) -> dict[str, Any]:
        rates = record.reports["acceptance_rate"].T
        return record.reports | {"acceptance_rate": dict(zip(self.steps, rates, strict=True))}


def gibbs(
    conditionals: Mapping[Any, Any] | Sequence[Any],
    x0: Any,
    n_draws: int = 1000,
    *,
    n_chains: int = 4,
    burn_in: int | None = None,
    thin: int = 1,
    bounds: Any = None,
    log_density: Any = None,
    order: str = "systematic",
    keep: Sequence[Any] | None = None,
    executor: Any = None,
    checkpoint: PathLike | None = None,
    workers: int | None = None,
    progress: bool | None = None,
    rng: Seed = None,
) -> ChainResult:
    """Sample each block of the state in turn, given all the rest.

    Parameters
    ----------
    conditionals : dict or list
        For each key of the state, a function from the whole state to that key's distribution, or to
        a value built from ``.sample()`` calls. A tuple of keys is one block, whose function returns
        a dict. For an array, the keys are indices on its first axis, and a list will do. In place
        of a function give ``"metropolis"``, ``"slice"``, ``"nuts"`` or an `Update`. A real key that
        is left out takes slice steps.
    x0, n_draws, n_chains, burn_in, thin, bounds, workers, progress, rng
        As for `metropolis_hastings`. A step is a sweep over all the blocks.
    executor, checkpoint
        Likewise.
    log_density : callable, optional
        The joint log-density, for blocks that have no conditional.
    order : {"systematic", "random"}
        That of `conditionals`, or a new random one for each sweep.
    keep : list, optional
        The keys to store and check; by default all.

    Returns
    -------
    ChainResult

    Examples
    --------
    >>> import fermiac as fm
    >>> from fermiac.distributions import Beta, Binomial
    >>> conditionals = {
    ...     "heads": lambda s: Binomial(10, s["p"]),
    ...     "p": lambda s: Beta(2 + s["heads"], 3 + 10 - s["heads"]),
    ... }
    >>> fm.mcmc.gibbs(conditionals, {"heads": 0, "p": 0.5}, 5000, rng=0).mean["heads"].round()
    np.float64(4.0)
    """
    settings = Settings.check(n_chains, burn_in, thin, workers, progress, rng, executor, checkpoint)
    space = Space(x0, bounds, settings.n_chains)
    return ChainResult._of(_Gibbs(settings, space, conditionals, log_density, order, keep), n_draws)
