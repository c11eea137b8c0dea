"""A distribution and a function of its draws, compiled for the cores' block loop."""

from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from typing import Any, NamedTuple, NoReturn, TypeVar

import numpy as np

from fermiac._arguments import Floats, Key
from fermiac._core.machine import Machine
from fermiac._core.proposals import Proposer
from fermiac._errors import NoDensityError
from fermiac._runtime import workers_for_pass, working
from fermiac._trace.blame import SlowPathReporter
from fermiac._trace.fingerprint import Recent, fingerprint
from fermiac._trace.layout import Layout, Widened
from fermiac._trace.lower import lower
from fermiac._trace.mapping import PointFunction
from fermiac._trace.sources import StreamSource, drawing_from
from fermiac._trace.tape import Tape
from fermiac._trace.tracer import Inputs, Target, trace
from fermiac.distributions._joint import log_density, sampled
from fermiac.sampling._scipy import FromSciPy, in_batches, is_scipys

Core = TypeVar("Core", bound=Proposer)
_METHODS = ("sample", "logpdf", "logpmf")
NAN_ADVICE = "where the density is zero, return -inf, as in np.where(x > 0, np.log(x), -np.inf)"


def as_distribution(name: str, value: Any) -> Any:
    """A distribution, or a dict or list of independent ones, with SciPy's made fast."""
    if isinstance(value, Mapping) and value:
        return {key: as_distribution(f"{name}[{key!r}]", part) for key, part in value.items()}
    if type(value) in (list, tuple) and value:
        return [as_distribution(f"{name}[{k}]", part) for k, part in enumerate(value)]
    can_draw = any(hasattr(value, method) for method in ("rvs", "sample", "resample"))
    # A family of SciPy's that is not frozen counts the parameters that it still needs.
    n_missing = getattr(value, "numargs", 0) if is_scipys(value) else 0
    is_family = isinstance(value, type) or n_missing > 0
    if is_scipys(value) and can_draw and not is_family:
        return FromSciPy(value)
    if is_family or not (can_draw and (hasattr(value, "logpdf") or hasattr(value, "logpmf"))):
        raise TypeError(
            f"{name} must be a distribution, such as Normal(0, 1) or a frozen one of SciPy's, or "
            f"a dict or list of those; got {value!r}"
        )
    return value


def point_function(
    function: Any, layout: Layout, examples: Floats, name: str, **options: Any
) -> PointFunction:
    """Compile a user's function, which may be a method of one of SciPy's distributions."""
    function = in_batches(function, layout.unpack(examples))
    return PointFunction(function, layout, examples, name, **options)


class _Compiled(NamedTuple):
    layout: Layout
    examples: Floats
    tape: Tape


_recent: Recent[_Compiled] = Recent()


class Proposal:
    """A tape that draws one point, followed by its log-density if `scored`."""

    def __init__(self, distribution: Any, name: str, scored: bool, reporter: SlowPathReporter):
        self.distribution, self.name = as_distribution(name, distribution), name
        self.reporter = reporter
        identity = fingerprint(self.distribution)
        key = identity and (identity, scored)
        compiled = _recent.get(key) or self._compile(scored, identity is not None)
        self.layout, self.examples, self.tape = compiled
        if not self.tape.calls:
            _recent.remember(key, compiled)

    def _compile(self, scored: bool, closed: bool) -> _Compiled:
        with drawing_from(StreamSource((0, 7))):
            draws = [sampled(self.distribution) for _ in range(3)]
        layout, origin = Layout(draws[0], "the draw"), f"the {self.name}"

        def packed(value: Any) -> Any:
            try:
                return layout.pack(value, origin)
            except Widened:
                raise TypeError(f"{origin} drew an integer and then a float; draw floats") from None

        def propose(inputs: Inputs) -> Any:
            point = packed(sampled(self.distribution))
            if not scored:
                return point
            score = log_density(self.distribution, layout.unpack(point), "the draw")
            return np.concatenate([point, np.reshape(score, 1)])

        examples = np.array([packed(each) for each in draws], float)
        target = Target(propose, layout.size + scored, self.distribution, _METHODS, closed)
        try:
            traced = trace(target, [{}, {}], lambda why: self.reporter.point_by_point(origin, why))
        except NoDensityError as error:
            raise ValueError(f"{origin} must have a density, but {error}") from None
        return _Compiled(layout, examples, lower(traced.graph, traced.output))

    def compile(self, function: Callable[[Any], Any], name: str) -> PointFunction:
        """A function of this proposal's draws."""
        return point_function(function, self.layout, self.examples, name, reporter=self.reporter)

    def cost(self, function: PointFunction) -> float:
        """A guess at the nanoseconds for one point and its value."""
        return 2.0 + self.tape.cost + function.tape.cost

    @contextmanager
    def running(
        self,
        kind: type[Core],
        function: PointFunction,
        expected: int,
        limit: int,
        key: Key,
        workers: int | None,
        granule: int = 1,
    ) -> Iterator[Core]:
        """A core that may make `limit` points, and is likely to make at least `expected`.

        Its blocks are a multiple of `granule` points.
        """
        tapes = (self.tape, function.tape)
        threads = workers_for_pass(workers, expected * self.cost(function))
        slow = [tape.lanes for tape in tapes if tape.calls]
        block = max(slow) if slow else min(tape.lanes for tape in tapes)
        if slow:
            # Python should not be asked for many more points than are wanted.
            block, threads = min(block, max(64, expected)), 1
        block = -(-block // granule) * granule
        with working(threads) as team:
            proposal, scorer = (Machine(tape, threads) for tape in tapes)
            yield kind(proposal, scorer, self.layout.size, limit, block, key, team)

    def refuse_ratio(self, target: PointFunction, fault: list[float]) -> NoReturn:
        """Explain why the target's density over this one is NaN or +inf at a point."""
        point, (proposed, value) = np.array(fault[:-2]), fault[-2:]
        if np.isfinite(proposed):
            target.refuse(point, value, advice=NAN_ADVICE * bool(np.isnan(value)))
        raise ValueError(
            f"the {self.name} gives its own draw {self.layout.show(point)} a log-density of "
            f"{proposed}, and {target.name} gives it {value}, so their ratio cannot be used"
        )
