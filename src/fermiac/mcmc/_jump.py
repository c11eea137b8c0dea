"""A reversible jump between two models: its routines, and the checks that it is one."""

from collections.abc import Callable, Hashable
from dataclasses import KW_ONLY, dataclass
from typing import Any

import numpy as np

from fermiac._arguments import Floats
from fermiac._errors import ParameterError
from fermiac._trace.blame import SlowPathReporter
from fermiac._trace.layout import Layout, Widened
from fermiac._trace.sources import StreamSource, drawing_from
from fermiac.distributions._joint import drawing_nothing, explaining, log_density, sampled
from fermiac.mcmc._routine import Routine
from fermiac.mcmc._space import Space, real_rows
from fermiac.mcmc._target import one_number


@dataclass(frozen=True)
class Jump:
    """A move from one model to another, together with its reverse.

    It draws u given the state x, and maps (x, u) one to one onto the other model's state and the
    u that the reverse would have drawn. Either u is None if there is nothing to draw.

    Parameters
    ----------
    source, target
        The models' names.
    forward, backward : callable
        Each from (x, u) to (new x, new u), and each the inverse of the other.
    auxiliary, reverse_auxiliary : callable, optional
        From the state of the source, or of the target, to the distribution of its u: one
        distribution or a dict of them, which may be discrete.
    log_jacobian : callable, optional
        From the source's (x, u) to the logarithm of the absolute determinant of `forward`, over the
        real entries; zero by default. This and the inverse are checked before the run.

    Examples
    --------
    Split a mean into two, or merge them:

    >>> import numpy as np
    >>> import fermiac as fm
    >>> from fermiac.distributions import Normal
    >>> split = fm.mcmc.Jump(
    ...     "one",
    ...     "two",
    ...     forward=lambda x, u: ([x - u, x + u], None),
    ...     backward=lambda x, u: (x.mean(), (x[1] - x[0]) / 2),
    ...     auxiliary=lambda x: Normal(0.0, 1.0),
    ...     log_jacobian=lambda x, u: np.log(2.0),
    ... )
    """

    source: Hashable
    target: Hashable
    forward: Callable[[Any, Any], Any]
    backward: Callable[[Any, Any], Any]
    _: KW_ONLY
    auxiliary: Callable[[Any], Any] | None = None
    reverse_auxiliary: Callable[[Any], Any] | None = None
    log_jacobian: Callable[[Any, Any], Any] | None = None

    def __post_init__(self) -> None:
        for name, value in vars(self).items():
            if name in ("source", "target"):
                if not isinstance(value, Hashable):
                    raise TypeError(f"{name} must be the name of a model, got {value!r}")
            elif not (callable(value) or (value is None and name not in ("forward", "backward"))):
                raise TypeError(f"{name} must be a function, got {value!r}")


class Form:
    """A layout, or with None the form of nothing."""

    def __init__(self, layout: Layout | None):
        self.layout, self.size = layout, layout.size if layout else 0
        self.is_real = real_rows(layout) if layout else np.zeros(0, bool)

    def pack(self, value: Any, origin: str) -> Any:
        if (value is None) != (self.layout is None):
            wanted = (
                f"a value for {self.layout.label}" if self.layout else "None for what is absent"
            )
            raise ValueError(f"{origin} must return {wanted}, but it gave {value!r}")
        return self.layout.pack(value, origin) if self.layout else np.zeros(0)

    def unpack(self, flat: Any) -> Any:
        return self.layout.unpack(flat) if self.layout else None


class _Side:
    """One end of a jump: a model's state and its u, and the map that leaves it."""

    u: Form

    def __init__(self, space: Space, is_empty: bool, name: str, mapping: Any, auxiliary: Any):
        self.space, self.x = space, Form(None if is_empty else space.layout)
        self.name, self.mapping, self.auxiliary = name, mapping, auxiliary

    def draw(self, x: Any) -> Any:
        return None if self.auxiliary is None else sampled(self.auxiliary(x))

    def log_density(self, x: Any, u: Any) -> Any:
        if self.auxiliary is None:
            return 0.0
        with explaining(f"{self.name} needs the density of its u, but "):
            with drawing_nothing():
                law = self.auxiliary(x)
            return log_density(law, u, "u")

    def unpack(self, flat: Any) -> tuple[Any, Any]:
        return self.x.unpack(flat[: self.x.size]), self.u.unpack(flat[self.x.size :])

    def cross(self, flat: Any, other: "_Side") -> Any:
        """From this side's x and u to the other's, all flat."""
        with explaining(f"{self.name} must be a plain map, but "), drawing_nothing():
            pair = self.mapping(*self.unpack(flat))
        if type(pair) is not tuple or len(pair) != 2:
            raise TypeError(f"{self.name} must return a pair (state, u), where u may be None")
        state = other.x.pack(pair[0], self.name)
        try:
            return np.concatenate([state, other.u.pack(pair[1], self.name)])
        except Widened:
            raise TypeError(
                f"{self.name} gave a real number for a u that is drawn as an integer; "
                "write .astype(int)"
            ) from None

    def start(self, flat: Any) -> Any:
        """A state, and a new u for it."""
        flat = flat[: self.x.size]
        return np.concatenate([flat, self.u.pack(self.draw(self.x.unpack(flat)), "auxiliary")])


class Crossing:
    """A jump, with the spaces of its two models."""

    def __init__(self, jump: Jump, spaces: list[Space], are_empty: list[bool]):
        self.jump, self.label = jump, f"the jump from {jump.source!r} to {jump.target!r}"
        names = f"forward() of {self.label}", f"backward() of {self.label}"
        maps, laws = (jump.forward, jump.backward), (jump.auxiliary, jump.reverse_auxiliary)
        self.sides = list(map(_Side, spaces, are_empty, names, maps, laws))
        for side in self.sides:
            with drawing_from(StreamSource((0, 9))):
                u = side.draw(side.x.unpack(side.space.starts[0]))
            side.u = Form(None if side.auxiliary is None else Layout(u, "u"))
        counts = [int(side.x.is_real.sum() + side.u.is_real.sum()) for side in self.sides]
        if counts[0] != counts[1]:
            raise ValueError(
                f"{self.label} must keep the number of real entries in the state and u together, "
                f"but it goes from {counts[0]} to {counts[1]}"
            )

    def _log_jacobian(self, flat: Any) -> Any:
        if self.jump.log_jacobian is None:
            return 0.0
        return one_number("log_jacobian", self.jump.log_jacobian(*self.sides[0].unpack(flat)))[0]

    def routine(self, way: int, reporter: SlowPathReporter) -> Routine:
        """From a state on one side to a log-ratio, and then a state on the other."""
        here, there = self.sides[way], self.sides[1 - way]

        def leave(flat: Any) -> Any:
            before = here.start(flat)
            after = here.cross(before, there)
            new, space = after[: there.x.size], there.space
            # Beyond its bounds, where the jump will be refused, the other side need not be valid.
            outside = np.any((new < space.low[: len(new)]) | (new > space.high[: len(new)]))
            safe = np.concatenate(
                [np.where(outside, space.starts[0][: len(new)], new), after[len(new) :]]
            )
            ratio = there.log_density(*there.unpack(safe)) - here.log_density(*here.unpack(before))
            ratio = ratio - self._log_jacobian(after) if way else ratio + self._log_jacobian(before)
            return np.concatenate([np.reshape(ratio, 1), new, np.zeros(space.size - len(new))])

        jump, space = self.jump, here.space
        code = (
            here.mapping,
            *filter(None, (jump.auxiliary, jump.reverse_auxiliary, jump.log_jacobian)),
        )
        size, show = 1 + there.space.size, space.layout.show
        return Routine(here.name, leave, size, code, space.probes(), show, reporter).lower()

    def _measured_log_jacobian(self, point: Floats, step: float) -> float:
        source, target = self.sides
        own, other = (np.append(side.x.is_real, side.u.is_real) for side in self.sides)
        steps = np.diag(step * np.where(point, abs(point), 1e-3))[own]
        slopes = [
            (source.cross(point + h, target) - source.cross(point - h, target))[other]
            / (2 * h.max())
            for h in steps
        ]
        return float(np.linalg.slogdet(np.reshape(slopes, (len(steps),) * 2))[1])

    def check(self, way: int, states: list[Floats], is_possible: Callable[[Floats], bool]) -> None:
        """Refuse maps that are not inverses, or a wrong Jacobian, from some states of one side."""
        here, there = self.sides[way], self.sides[1 - way]
        for number, state in enumerate(states):
            with drawing_from(StreamSource((number, 10))):
                before = here.start(state).astype(float)
                after = here.cross(before, there).astype(float)
                new = np.resize(after, there.space.size) if there.x.size else there.space.starts[0]
                if not (is_possible(new) and there.log_density(*there.unpack(after)) > -np.inf):
                    continue
                back, point = there.cross(after, here), after if way else before
                try:
                    found = np.array([self._measured_log_jacobian(point, h) for h in (1e-4, 1e-6)])
                except ParameterError:
                    found = np.full(2, np.nan)
                claimed = self._log_jacobian(point)
            if not np.allclose(
                back, before, 1e-6, 1e-9 * abs(np.append(before, after)).max(initial=0)
            ):
                raise ValueError(
                    f"forward() and backward() of {self.label} must be inverses, but (x, u) = "
                    f"{here.unpack(before)} comes back as {here.unpack(back)}"
                )
            # The two measurements disagree at a kink.
            if abs(found[0] - found[1]) < 1e-3 and not abs(claimed - found[1]) < 1e-2:
                raise ValueError(
                    f"log_jacobian of {self.label} is {claimed:.6g} at (x, u) = "
                    f"{self.sides[0].unpack(point)}, but finite differences give {found[1]:.6g}"
                )
