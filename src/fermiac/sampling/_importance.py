"""Importance sampling."""

import math
from collections.abc import Callable
from typing import Any

from fermiac._arguments import Key, Seed, as_count, as_flag, as_key
from fermiac._core.importance import Importance
from fermiac._core.kernels.dispatch import BLOCK_LANES
from fermiac._runtime import require_memory
from fermiac._trace.blame import SlowPathReporter
from fermiac._trace.mapping import PointFunction
from fermiac.sampling._estimate import warn_of
from fermiac.sampling._proposal import Proposal
from fermiac.sampling._weighted import WeightedSample


def weigh(
    proposal: Proposal, target: PointFunction, count: int, key: Key, workers: int | None
) -> WeightedSample:
    """Draws from a scored proposal, weighted to the target."""
    require_memory(count * (proposal.layout.size + 3), f"size={count:,}")
    with proposal.running(Importance, target, count, count, key, workers, BLOCK_LANES) as core:
        points, log_weights, scaled = core.run()
    if fault := core.fault:
        proposal.refuse_ratio(target, fault)
    sample = WeightedSample._of(proposal.layout, points, log_weights, scaled)
    if sample.log_normalizer == -math.inf:
        raise ValueError(
            f"{target.name} is -inf at all {count:,} draws, so every weight is zero. Use a "
            "proposal that covers the target, or rare_event to find one."
        )
    return sample


def importance_sample(
    log_density: Callable[[Any], Any],
    proposal: Any,
    size: int,
    *,
    normalized: bool = False,
    workers: int | None = None,
    rng: Seed = None,
) -> WeightedSample:
    """Draw from a proposal, and weigh each draw by the target's density over the proposal's.

    Parameters
    ----------
    log_density : callable
        The target's log-density at one point, up to a constant; -inf off its support.
    proposal : distribution, or a dict or list of them
        One of fermiac's or a frozen one of SciPy's. Its tails should be at least as heavy as the
        target's. No diagnostic can see a part of the target that it never visits.
    size : int
        The number of draws.
    normalized : bool
        Whether the target integrates to one. If so, ``expect`` gives unbiased estimates, and
        the proposal need only cover the part of the target where the function is not zero.
        Otherwise they are self-normalised.
    workers : int, optional
        Threads. The result does not depend on them.
    rng : optional
        Anything that ``numpy.random.default_rng`` accepts.

    Returns
    -------
    WeightedSample

    Warns
    -----
    ErrorBarWarning
        If the weights' variance looks infinite. With `normalized`, ``expect`` judges the
        weights times the function's values instead.

    Examples
    --------
    >>> from fermiac.distributions import Cauchy
    >>> from fermiac.sampling import importance_sample
    >>> sample = importance_sample(lambda x: -0.5 * (x - 1) ** 2, Cauchy(0, 2), 10**6, rng=0)
    >>> round(sample.log_normalizer, 1), sample.expect(lambda x: x**2).value.round(1)
    (0.9, np.float64(2.0))
    """
    count, normalized = as_count("size", size), as_flag("normalized", normalized)
    key, source = as_key(rng), Proposal(proposal, "proposal", True, SlowPathReporter())
    target = source.compile(log_density, "log_density").require_log_density()
    sample = weigh(source, target, count, key, workers)
    sample.normalized = normalized
    if not normalized:
        warn_of(sample._unspoken_doubt())
    # Below one proves nothing, since the proposal need not cover all of the target.
    elif sample.ess > 100 and sample.log_normalizer > 1e-6 + 8 / math.sqrt(sample.ess):
        warn_of(
            f"normalized=True, but the target's integral is about exp({sample.log_normalizer:.3g})"
            ", so estimates will be too large by that factor"
        )
    return sample
