"""Rejection sampling."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NoReturn

import numpy as np

from fermiac._arguments import Seed, as_count, as_key, as_number, as_shape
from fermiac._core.rejection import PROPOSALS_PER_DRAW, Rejection
from fermiac._errors import BudgetError
from fermiac._runtime import require_memory
from fermiac._trace.blame import SlowPathReporter
from fermiac._trace.mapping import PointFunction
from fermiac.sampling._proposal import Proposal

_BUDGET_NANOSECONDS = 1e9


@dataclass(frozen=True, eq=False, repr=False)
class RejectionResult:
    """What `rejection_sample` returns.

    Attributes
    ----------
    samples : ndarray or dict
        Independent draws from the target, with the axes of `size` first.
    n_accepted, n_proposals : int
        The draws, and the proposals up to the last of them.
    log_bound : float
        As given.
    """

    samples: Any
    n_accepted: int
    n_proposals: int
    log_bound: float

    @property
    def acceptance_rate(self) -> float:
        """The share of the proposals that were accepted."""
        return self.n_accepted / self.n_proposals if self.n_proposals else math.nan

    @property
    def log_normalizer(self) -> float:
        """The logarithm of the target's integral: that of the bound times the acceptance rate."""
        return self.log_bound + math.log(self.acceptance_rate) if self.n_accepted else math.nan

    @property
    def log_normalizer_std_error(self) -> float:
        """The standard error of `log_normalizer`, which is the integral's relative error."""
        if not self.n_accepted:
            return math.nan
        return math.sqrt((1 - self.acceptance_rate) / self.n_accepted)

    def __repr__(self) -> str:
        return (
            f"RejectionResult(n_accepted={self.n_accepted}, "
            f"acceptance_rate={self.acceptance_rate:.4g}, log_normalizer={self.log_normalizer:.4f})"
        )


def least_budget(source: Proposal, target: PointFunction) -> int:
    return int(_BUDGET_NANOSECONDS / source.cost(target))


def refuse_fault(core: Rejection, source: Proposal, target: PointFunction, bound: float) -> None:
    if core.faulty and (fault := core.fault):
        ratio = fault[-1] - fault[-2]
        if not math.isfinite(ratio):
            source.refuse_ratio(target, fault)
        raise ValueError(
            f"the target exceeds the bound at {source.layout.show(np.array(fault[:-2]))}, by "
            f"{ratio - bound:.6g} in logs, so the draws would be biased; log_bound={bound!r} must "
            f"be raised to at least {ratio!r}"
        )


def refuse_shortfall(core: Rejection, count: int, partial: RejectionResult | None) -> NoReturn:
    raise BudgetError(_explain_budget(core, count), partial)


def _explain_budget(core: Rejection, count: int) -> str:
    budget = core.limit
    progress = (
        f"{core.n_accepted:,} of {count:,} draws were accepted in {core.n_proposals:,} proposals, "
        f"and the budget of max_proposals={budget:,} "
        + ("is spent. " if core.n_proposals == budget else "cannot be enough. ")
    )
    if core.closest == -math.inf:
        return progress + "The target's density was zero at every proposal."
    rate = core.expected / core.n_proposals
    if rate > 1e-15:
        progress += (
            f"The acceptance rate is about 1/{1 / rate:,.{2 if rate > 0.1 else 0}f} ({rate:.3g}), "
            f"so this needs about {count / rate:.2g} proposals. "
        )
    else:
        progress += "The acceptance rate is too small to measure. "
    return progress + (
        f"No proposal came closer to log_bound than {abs(core.closest):.3g}. Tighten the bound, "
        "use a closer proposal, or raise max_proposals. The rate falls exponentially with the "
        "dimension, so in many dimensions use another method."
    )


def rejection_sample(
    log_density: Callable[[Any], Any],
    proposal: Any,
    log_bound: float,
    size: int | tuple[int, ...],
    *,
    max_proposals: int | None = None,
    workers: int | None = None,
    rng: Seed = None,
) -> RejectionResult:
    """Draw exactly from a density that lies below a multiple of the proposal's.

    Parameters
    ----------
    log_density : callable
        The target's log-density at one point, up to a constant; -inf off its support.
    proposal : distribution, or a dict or list of them
        One of fermiac's or a frozen one of SciPy's. A point is one draw from it.
    log_bound : float
        At least ``log_density(x) - proposal.logpdf(x)`` everywhere. Every proposal is checked.
    size : int or tuple of int
        The number of draws, or their shape.
    max_proposals : int, optional
        The budget. By default 1,000 for each draw, or about a second's work if that is more.
    workers : int, optional
        Threads. The result does not depend on them.
    rng : optional
        Anything that ``numpy.random.default_rng`` accepts.

    Returns
    -------
    RejectionResult

    Raises
    ------
    ValueError
        If the target exceeds the bound, with the point and the excess.
    BudgetError
        As soon as it is clear that the budget is too small. It keeps the draws so far.

    Examples
    --------
    >>> import numpy as np
    >>> from fermiac.distributions import Uniform
    >>> from fermiac.sampling import rejection_sample
    >>> def in_disc(x):
    ...     return np.where(x @ x <= 1, 0.0, -np.inf)
    >>> disc = rejection_sample(in_disc, Uniform([-1, -1], [1, 1]), np.log(4), 10**6, rng=0)
    >>> disc.samples.shape, np.exp(disc.log_normalizer).round(1)
    ((1000000, 2), np.float64(3.1))
    """
    if size is None:
        raise TypeError("size must be an integer or a tuple of them, got None")
    shape, bound = as_shape(size), as_number("log_bound", log_bound)
    count, key = math.prod(shape), as_key(rng)
    source = Proposal(proposal, "proposal", True, SlowPathReporter())
    target = source.compile(log_density, "log_density").require_log_density()
    layout = source.layout
    require_memory(2 * count * layout.size, f"size={size}")
    if max_proposals is None:
        max_proposals = max(PROPOSALS_PER_DRAW * count, least_budget(source, target))
    budget = as_count("max_proposals", max_proposals, 1, 2**62)
    with source.running(Rejection, target, count, budget, key, workers) as core:
        points = core.run(bound, count)

    refuse_fault(core, source, target, bound)
    if len(points) < count:
        partial = RejectionResult(layout.unpack(points), len(points), core.n_proposals, bound)
        refuse_shortfall(core, count, partial)
    samples = layout.unpack(points.reshape(*shape, layout.size), copy=False)
    return RejectionResult(samples, count, core.n_proposals, bound)
