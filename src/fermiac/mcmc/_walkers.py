"""The ways to move one point under one density, as settings from which cores are made."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np

from fermiac._arguments import Floats, as_choice, as_flag, as_real
from fermiac._core.mcmc.density import Density
from fermiac._core.mcmc.hamiltonian import FixedLength
from fermiac._core.mcmc.hastings import Hastings
from fermiac._core.mcmc.metric import Metric
from fermiac._core.mcmc.nuts import NoUTurn
from fermiac._core.mcmc.random_walk import RandomWalk
from fermiac._core.mcmc.slicing import Slicer
from fermiac._core.mcmc.walker import Walker
from fermiac._runtime import require_memory
from fermiac._trace.blame import SlowPathReporter
from fermiac.mcmc._proposal import check_symmetry, drawing, scoring
from fermiac.mcmc._space import Block
from fermiac.mcmc._target import LogDensity, as_function
from fermiac.mcmc._troupe import Workshop

# Past this many entries, a chain without gradients is too slow to learn their correlations.
MOST_CORRELATED = 100


def as_axes(name: str, cov: Any, size: int, dense: bool) -> Floats:
    """A metric's axes from a variance, a vector of them, or a covariance matrix."""
    cov = as_real(name, 1.0 if cov is None else cov).astype(float)
    if cov.shape not in ((), (size,), (size, size)):
        raise ValueError(
            f"{name} must be a number, a vector of {size} or a {size} by {size} matrix, "
            f"got shape {cov.shape}"
        )
    variances = np.diagonal(cov) if cov.ndim == 2 else np.broadcast_to(cov, size)
    if not (np.isfinite(cov).all() and (variances > 0).all()):
        raise ValueError(f"{name} must be finite, with variances above zero; got {cov}")
    spreads = np.sqrt(variances)
    if cov.ndim < 2:
        require_memory(4 * size**2 * dense, f"a dense {name} for {size:,} entries")
        return np.diag(spreads) if dense else spreads
    if (abs(cov - cov.T) > 1e-8 * np.outer(spreads, spreads)).any():
        raise ValueError(f"{name} must be symmetric")
    try:
        return np.ascontiguousarray(np.linalg.cholesky(cov).T)
    except np.linalg.LinAlgError:
        raise ValueError(f"{name} must be positive definite") from None


class Method:
    """A subclass defines `_make`, from the density and the steps over which to adapt."""

    # Whether it works on the unconstrained scale.
    is_continuous: ClassVar[bool] = True
    needs_gradient: ClassVar[bool] = False
    # The names of what it records after the log-density.
    statistics: ClassVar[tuple[str, ...]] = ()
    adapt = True
    # Whether the density is only an estimate.
    is_noisy = False

    def default_burn_in(self, size: int) -> int:
        return 1000

    def compile(self, block: Block, reporter: SlowPathReporter) -> None:
        """Settle the types of the block's entries, and trace any functions of its own."""
        block.space.make_continuous(block.rows)

    def walker(self, shop: Workshop, target: LogDensity, block: Block, burn_in: int) -> Walker:
        density = target.density(shop.chain, shop.formula(target), block, self.is_continuous)
        return self._make(shop, density, burn_in * self.adapt, burn_in)

    def _make(self, shop: Workshop, density: Density, horizon: int, burn_in: int) -> Walker:
        raise NotImplementedError


@dataclass
class Metropolis(Method):
    cov: Any = None
    adapt: bool = True
    # Whether the target keeps changing, so that the windows stay short and run to the end.
    is_tracking: bool = False

    def default_burn_in(self, size: int) -> int:
        return 2000 + 60 * size * min(size, MOST_CORRELATED)

    def _make(self, shop: Workshop, density: Density, horizon: int, burn_in: int) -> Walker:
        size = density.size
        axes = as_axes("cov", self.cov, size, size <= MOST_CORRELATED)
        n_single = min(horizon // 4, 50 * size) if self.cov is None else 0
        if self.cov is not None:
            axes = axes * (math.sqrt(size) / 2.38)
        windows = n_single, horizon * 9 // 10, (20 + 10 * size) * (5 if self.is_noisy else 1), 1.4
        if self.is_tracking:
            windows = n_single, horizon, max(windows[2], horizon // 200), 1.0
        metric = Metric(shop.chain, axes, *windows, 2 * size**2, 10 + 3 * math.sqrt(size))
        return RandomWalk(n_single, self.is_noisy, density, metric, horizon, burn_in)


@dataclass
class Proposal(Method):
    function: Callable[[Any], Any]
    symmetric: bool
    # A search may take any proposal for symmetric, since it owes no distribution.
    is_sampling: bool = True
    is_continuous: ClassVar[bool] = False

    def compile(self, block: Block, reporter: SlowPathReporter) -> None:
        function = as_function("proposal", self.function, len(block.rows))
        self._draw = drawing("proposal", function, block, True, reporter)
        example = self._draw.example
        self._score = None if self.symmetric else scoring(function, block, example, reporter)
        if self.symmetric and self.is_sampling:
            check_symmetry(function, block, self._draw)

    def _make(self, shop: Workshop, density: Density, horizon: int, burn_in: int) -> Walker:
        score = None if self._score is None else shop.formula(self._score)
        return Hastings(shop.formula(self._draw), score, density, None, 0, burn_in)


@dataclass
class Slice(Method):
    width: Any = None
    max_steps: int = 100
    adapt: bool = True
    # The target's covariance, which if it is known takes the place of the widths.
    cov: Any = None

    def _make(self, shop: Workshop, density: Density, horizon: int, burn_in: int) -> Walker:
        size = density.size
        widths = as_real("width", 3.0 if self.width is None else self.width).astype(float)
        if widths.shape not in ((), (size,)) or not ((widths > 1e-150) & (widths < 1e150)).all():
            raise ValueError(
                f"width must be a positive number, or {size} of them; got {self.width}"
            )
        cov = (widths / 3) ** 2 if self.cov is None else self.cov
        axes = as_axes("width", cov, size, 1 < size <= MOST_CORRELATED)
        windows = min(20, horizon // 10), horizon * 9 // 10, 20, 1.5
        metric = Metric(shop.chain, axes, *windows, 2 * size)
        return Slicer(self.max_steps, density, metric, horizon, burn_in)


@dataclass
class Hamiltonian(Method):
    """With `n_steps` it is HMC, and otherwise NUTS."""

    step_size: float = 0.0
    target_accept: float = 0.8
    dense: bool = False
    inverse_mass: Any = None
    adapt: bool = True
    max_depth: int = 10
    n_steps: int = 0
    jitter: float = 0.0
    needs_gradient: ClassVar[bool] = True
    statistics: ClassVar[tuple[str, ...]] = ("n_divergent", "n_steps", "n_at_max_depth", "energy")

    def _make(self, shop: Workshop, density: Density, horizon: int, burn_in: int) -> Walker:
        axes = as_axes("inverse_mass", self.inverse_mass, density.size, self.dense)
        tail = max(min(50, horizon // 4), horizon // 20)
        windows = min(50, horizon // 6), horizon - tail, 20, 2.0
        metric = Metric(shop.chain, axes, *windows, 5 + density.size)
        common = self.step_size, self.target_accept, density, metric, horizon, burn_in
        if self.n_steps:
            return FixedLength(self.n_steps, self.jitter, *common)
        return NoUTurn(self.max_depth, *common)


_BY_NAME: dict[str, type[Method]] = {"metropolis": Metropolis, "slice": Slice, "nuts": Hamiltonian}


def as_method(kernel: Any, proposal: Any = None, symmetric: bool = False) -> Method:
    """The method that a composite sampler was asked to use."""
    as_choice("kernel", kernel, _BY_NAME)
    symmetric = as_flag("symmetric", symmetric)
    if proposal is None:
        if symmetric:
            raise ValueError("symmetric describes a proposal, but none was given")
        return _BY_NAME[kernel]()
    if kernel != "metropolis":
        raise ValueError(f"a proposal belongs to kernel='metropolis', not to kernel={kernel!r}")
    return Proposal(proposal, symmetric)
