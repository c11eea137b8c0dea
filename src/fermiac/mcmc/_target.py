"""A log-density on a space: its routine, with a gradient if need be, and checks of its start."""

from collections.abc import Callable, Mapping
from typing import Any, NoReturn, Self

import numpy as np

from fermiac._arguments import Floats
from fermiac._core.mcmc.chain import Chain
from fermiac._core.mcmc.density import Density
from fermiac._core.mcmc.formula import Formula
from fermiac._runtime import working
from fermiac._trace.blame import SlowPathReporter
from fermiac._trace.compiled import compiled
from fermiac._trace.gradient import NoGradientError, gradient
from fermiac._trace.graph import RANDOM, in_order
from fermiac._trace.layout import as_value, require_log_density
from fermiac._trace.optimize import simplify
from fermiac._trace.pointers import is_compiled
from fermiac._trace.traced import Traced
from fermiac.mcmc._routine import Routine, raise_any_failure
from fermiac.mcmc._space import Block, Space

_OUTSIDE = "Outside its support a log-density must be -inf, or else be kept away by bounds=."
_AT_START = "Check the start, and look for NaN in the data."


def as_function(name: str, function: Any, shape: Any = ()) -> Callable[..., Any]:
    function = compiled(function, shape) if is_compiled(function) else function
    if not callable(function):
        raise TypeError(f"{name} must be a function of one point, got {function!r}")
    return function  # type: ignore[no-any-return]


def one_number(name: str, result: Any) -> Any:
    """A vector of one real entry."""
    if result is None or hasattr(type(result), "logpdf"):
        raise TypeError(
            f"{name} must return a number, such as Normal(...).logpdf(x); got {result!r}"
        )
    is_dict = isinstance(result, Mapping)
    value = as_value(f"what {name} returns", 0.0 if is_dict else result)
    require_log_density(name, None if is_dict else value.shape, value.dtype == bool)
    return value.astype(float).reshape(1)


class LogDensity(Routine):
    """Its output is the value and any gradient, and then the same for any `log_prior`."""

    def __init__(
        self,
        function: Any,
        space: Space,
        reporter: SlowPathReporter,
        *,
        name: str = "log_density",
        differentiate: bool = False,
        own_gradient: Any = None,
        log_prior: Any = None,
    ):
        self.space, function = space, as_function(name, function)
        slope = None if own_gradient is None else as_function("gradient", own_gradient, space.size)
        prior = None if log_prior is None else as_function("log_prior", log_prior)

        def values(flat: Any) -> Any:
            if prior is not None:
                before = one_number("log_prior", prior(space.layout.unpack(flat)))
                if not isinstance(before, Traced) and before[0] == -np.inf:
                    return np.full(2, -np.inf)
            value = one_number(name, function(space.layout.unpack(flat)))
            if prior is not None:
                return np.concatenate([np.where(before == -np.inf, before, value), before])
            if slope is None:
                return value
            if not isinstance(value, Traced) and not value[0] > -np.inf:
                return np.append(value, np.zeros(space.size))
            return np.concatenate([value, self._flat_gradient(slope(space.layout.unpack(flat)))])

        size = 2 if prior else 1 + space.size * bool(slope)
        code = tuple(filter(None, (function, slope, prior))) if slope or prior else function
        super().__init__(name, values, size, code, space.probes(), space.layout.show, reporter)
        self.has_own_gradient = slope is not None
        self.is_foreign = any(node.op == "call" for node in in_order([self.trace.output]))
        self.is_random = self._draws()
        if differentiate and slope is None:
            self._differentiate()
        self.prior_start = self.trace.output.size // 2 if prior else 0
        self.lower()

    def _flat_gradient(self, slopes: Any) -> Any:
        layout = self.space.layout
        if not isinstance(slopes, Mapping):
            slopes = as_value("what gradient returns", slopes)
            if slopes.shape == (layout.size,):
                return slopes
        return layout.pack(slopes, "gradient")

    def _draws(self) -> bool:
        if not self.is_foreign:
            return bool(self.trace.output.sources & RANDOM)
        again = self.call(self.space.starts[0], 1)
        return not np.allclose(again, self.example, 1e-9, 0, equal_nan=True)

    def _differentiate(self) -> None:
        graph, output = self.trace.graph, self.trace.output
        if self.is_random:
            self.refuse_randomness()
        try:
            parts = [graph.take(output, k) for k in range(output.size)]
            pairs = [(part, gradient(graph, part, self.space.size)) for part in parts]
        except NoGradientError as error:
            cause = f"it calls {error}.\n" if self.trace.method else f"{self.trace.obstacle}\n"
            raise TypeError(
                f"{self.name} cannot be differentiated, because {cause}Give nuts or hmc a "
                "gradient=, or use slice_sample or metropolis_hastings, which need none."
            ) from None
        self.trace.output = simplify(graph, graph.concatenate([x for pair in pairs for x in pair]))

    def refuse_randomness(self) -> NoReturn:
        raise ValueError(
            f"{self.name} is random. Only metropolis_hastings is exact for a density that is "
            "estimated, and only if the estimate (not its logarithm) is unbiased."
        )

    def refuse(self, point: Floats, advice: str = _OUTSIDE) -> NoReturn:
        super().refuse(point, advice)

    def density(self, chain: Chain, formula: Formula, block: Block, transforms: bool) -> Density:
        low, high = self.space.low[block.rows], self.space.high[block.rows]
        return Density(chain, formula, block.rows, low, high, transforms, self.prior_start)

    def alone(self, transforms: bool = True) -> "Gauge":
        return Gauge(self, transforms)

    def check_unchanged(self, states: Floats, levels: Floats, purpose: str) -> None:
        """A tape has its own copy of the data, but foreign code reads them afresh."""
        if self.is_foreign and not self.is_random:
            found = self.alone(transforms=False).levels(states)
            if (wrong := ~np.isclose(found, levels, 1e-9, 1e-6)).any():
                k = wrong.argmax()
                raise ValueError(
                    f"{purpose} needs the {self.name} that was sampled, but it or its data have "
                    f"changed: at {self.show(states[k])} it was {levels[k]:.8g}, and now it is "
                    f"{found[k]:.8g}"
                )

    def checked(self, may_be_random: bool = False) -> Self:
        """Refuse a density that is random, or that is not finite at every start."""
        if self.is_random and not may_be_random:
            self.refuse_randomness()
        self.check_starts()
        return self

    def check_starts(self) -> None:
        gauge = self.alone(transforms=False)
        starts = np.array(list({start.tobytes(): start for start in self.space.starts}.values()))
        for start, level in zip(starts, gauge.levels(starts), strict=True):
            # An estimate may be zero by chance.
            for _ in range(100 * self.is_random):
                level = gauge.levels(start[None])[0] if level == -np.inf else level
            if level == -np.inf:
                raise ValueError(
                    f"{self.name} is -inf at the start, {self.show(start)}; "
                    f"{self.space.label} must be inside the support, and so must any data"
                )
            if not level < np.inf:
                self.refuse(start, _AT_START)


class Gauge:
    """A log-density at positions on the unconstrained scale, outside any chain."""

    def __init__(self, target: LogDensity, transforms: bool):
        self.target, size = target, target.space.size
        formula, self.chain = Formula(target.tape, size, 1, target), Chain((0, 0), 0, size)
        self.density = target.density(self.chain, formula, Block(target.space), transforms)

    def read(self, positions: Floats, with_gradients: bool = False) -> Floats:
        """For each position: the log-Jacobian, the level with it, and any gradient."""
        with working(1) as team:
            start = self.target.space.starts[0]
            readings = self.density.along(start, positions, team, with_gradients)
        raise_any_failure(self.chain)
        return readings

    def levels(self, positions: Floats) -> Floats:
        return self.read(positions)[:, 1]

    def state_at(self, position: Floats) -> Floats:
        return self.density.state_at(self.target.space.starts[0], position)
