"""Trace a function by the first method that a plain call confirms."""

from collections.abc import Callable, Mapping, Sequence
from contextlib import nullcontext
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from fermiac._arguments import Floats, Integers
from fermiac._errors import NoDensityError, ParameterError
from fermiac._trace.blame import DISAGREEMENT, Obstacle, blame_exception
from fermiac._trace.evaluate import evaluate
from fermiac._trace.forks import TooManyPathsError, explore
from fermiac._trace.graph import RANDOM, Callback, Graph, Node, TooLongError
from fermiac._trace.optimize import simplify
from fermiac._trace.reach import Reach
from fermiac._trace.recorder import Recorder
from fermiac._trace.sources import Event, StreamSource, drawing_from
from fermiac._trace.stand_ins import standing_in
from fermiac._trace.traced import Traced, lift

# One flat vector for each of the slots "step", "state" and "other" that a function reads.
Inputs = Mapping[str, Any]


class Target(NamedTuple):
    """A function from flat inputs to `size` numbers, built around the user's `code`."""

    function: Callable[[Inputs], Any]
    size: int
    code: Any
    # The methods that `function` calls on what the code returns.
    methods: tuple[str, ...] = ()
    # Whether the code has a fingerprint, and so can reach no foreign generator.
    closed: bool = False
    # Whether it will run at one point at a time.
    alone: bool = False
    # Whether it builds a model from traced parameters.
    builds: bool = False


class Method(NamedTuple):
    lenient: bool
    concrete_step: bool


METHODS: tuple[Method, ...] = (Method(False, False), Method(True, False), Method(True, True))


@dataclass
class Trace:
    """A graph that computes a target, on the steps where every guard has its value."""

    graph: Graph
    output: Node
    guards: dict[Node, Floats] = field(default_factory=dict)
    # The line that made the guards necessary, or else forced the point-by-point path.
    obstacle: Obstacle | None = None
    # None for the point-by-point path.
    method: Method | None = None
    uses_foreign_randomness: bool = False

    def steps_served(self, table: Floats, steps: Integers) -> Integers:
        """Those of the steps, which index rows of the table, that pass the guards."""
        if not self.guards:
            return steps
        passed = np.ones(len(steps), bool)
        values = evaluate(list(self.guards), {"step": table[steps].T})
        for value, expected in zip(values, self.guards.values(), strict=True):
            passed &= ((value == expected) | np.isnan(value) & np.isnan(expected)).all(0)
        return steps[passed]


class _Refused(Exception):
    def __init__(self, obstacle: Obstacle):
        self.obstacle = obstacle


def call_plainly(target: Target, inputs: Inputs, source: StreamSource) -> Any:
    with drawing_from(source):
        return target.function(inputs)


def _record(target: Target, example: Inputs, method: Method, reach: Reach) -> Trace:
    graph = Graph(target.alone)
    trace = Trace(graph, graph.constant(0.0), method=method)

    def path(choices: dict[Node, int]) -> tuple[Node, Node]:
        recorder = Recorder(graph, example, reach, method.lenient, choices)
        recorder.has_parameters = target.builds
        inputs: dict[str, Any] = {
            slot: Traced(recorder, graph.input(slot, len(values)), values.shape, "f")
            for slot, values in example.items()
        }
        if method.concrete_step:
            trace.guards[inputs["step"].node] = example["step"][:, None]
            inputs["step"] = example["step"]
        try:
            output = lift(recorder, recorder.call(target.function, inputs)).node
        except TooLongError:
            raise
        except Exception as error:
            ends_a_fork = isinstance(error, IndexError) and choices
            if (ends_a_fork or isinstance(error, NoDensityError)) and not recorder.obstacle:
                raise
            raise _Refused(recorder.obstacle or blame_exception(error)) from None
        if recorder.fork is not None:
            raise recorder.fork
        if recorder.obstacle is not None:
            raise _Refused(recorder.obstacle)
        trace.guards.update(recorder.guards)
        trace.obstacle = recorder.guarded_at or trace.obstacle
        return output, recorder.fault

    graph.is_recording = True
    try:
        swapping = standing_in(target.code, target.methods, target.builds)
        with swapping if method.lenient else nullcontext():
            output, fault = explore(graph, path)
    except TooManyPathsError as error:
        raise _Refused(error.obstacle) from None
    except IndexError as error:
        raise _Refused(blame_exception(error)) from None
    graph.is_recording = False
    first, *rest = output.args if output.op == "concatenate" else [output]
    if not graph.alone and first.size > 1 and fault.scalar is None:
        first, *rest = graph.take(first, 0), graph.take(first, range(1, first.size)), *rest
    trace.output = graph.concatenate([graph.apply("where", fault, np.nan, first), *rest])
    return trace


@np.errstate(all="ignore")
def _close(a: Floats, b: Floats) -> bool:
    scale = np.where(np.isfinite(b), abs(b), 0.0)
    near = abs(a - b) <= 1e-7 * scale + 1e-11 * max(scale.max(initial=0), 1e-290)
    return bool((near | (a == b) | np.isnan(a) & np.isnan(b)).all())


def _replayed(trace: Trace, inputs: Inputs, events: list[Event]) -> Floats:
    """The graph's result, when it is given the draws of a plain call."""

    def replay(node: Node, args: list[Floats]) -> Floats:
        if node.event is not None and 0 <= node.event < len(events):
            name, given, value = events[node.event]
            if (name, value.size) == (node.op, node.size) and all(
                a.size in (1, b.size) and _close(a[:, 0], b)
                for a, b in zip(args, given, strict=False)
            ):
                return np.asarray(value)
        # The plain call took another path, or the trace is wrong.
        return np.full(node.size, np.nan)

    return evaluate([trace.output], inputs, replay)[0][:, 0]


def _check(trace: Trace, target: Target, probes: Sequence[Inputs]) -> None:
    """Refuse a trace unless some plain call confirms it and none contradicts it."""
    failure, confirmed = None, False
    for number, inputs in enumerate(probes):
        events: list[Event] = []
        try:
            expected = call_plainly(target, inputs, StreamSource((number, 1), events))
        except Exception as error:
            failure = blame_exception(error)
            # What the tape marks as a fault, a plain call raises: that too is agreement.
            if isinstance(error, ParameterError | IndexError):
                confirmed |= bool(np.isnan(_replayed(trace, inputs, events)).any())
            continue
        if not _close(_replayed(trace, inputs, events), np.asarray(expected, float).reshape(-1)):
            raise _Refused(Obstacle(DISAGREEMENT))
        confirmed = True
    if failure is not None and not confirmed:
        raise _Refused(failure)


def _point_by_point(target: Target, example: Inputs, on_success: Callable[[], None]) -> Trace:
    slots = list(example)

    def batch(arrays: list[Floats]) -> Floats:
        *columns, seeds = arrays
        count = seeds.shape[1]
        points = [np.broadcast_to(column.T, (count, len(column))) for column in columns]
        results = np.empty((count, target.size))
        with drawing_from(StreamSource.from_lanes(seeds)):
            for lane in range(count):
                try:
                    results[lane] = target.function(
                        {slot: rows[lane] for slot, rows in zip(slots, points, strict=True)}
                    )
                except ParameterError:
                    # As on a tape: the caller finds the NaN, and knows whether it matters.
                    results[lane] = np.nan
                else:
                    on_success()
        return results.T

    graph = Graph(target.alone)
    args = [graph.input(slot, len(values)) for slot, values in example.items()]
    seed = graph.node("uniform", (), 2, -1, RANDOM)
    callback = Callback(batch, "the whole method, point by point", nanoseconds=30_000.0)
    return Trace(graph, graph.node("call", (*args, seed), target.size, callback))


def _draws_elsewhere(target: Target, probe: Inputs, reach: Reach) -> bool:
    """Make a plain call, which also fills any cache before stand-ins could get into it."""
    reach.watch_generators()
    try:
        call_plainly(target, probe, StreamSource((0, 2), []))
    except NoDensityError:
        raise
    except Exception:
        pass  # If the error is real, the run will meet it.
    return reach.generators_were_used()


def trace(
    target: Target,
    probes: Sequence[Inputs],
    on_slow_path: Callable[[Obstacle], None],
    methods: Sequence[Method] = METHODS,
) -> Trace:
    """Trace a target for the step of its probes, which are inputs that it might be given.

    If no method works, the result runs point by point. It reports the obstacle only once a
    point has succeeded, so that a plain bug raises without a warning about speed.
    """
    reach = Reach(None if target.closed else target.code, target.methods)
    obstacles: list[Obstacle] = []
    foreign = False
    for method in methods:
        if method.concrete_step and "step" not in probes[0]:
            continue
        if method.lenient:
            foreign = _draws_elsewhere(target, probes[0], reach)
        try:
            result = _record(target, probes[0], method, reach)
            _check(result, target, probes)
        except _Refused as refusal:
            obstacles.append(refusal.obstacle.within(target.code)._replace(alone=target.alone))
            continue
        if method.concrete_step and obstacles:
            result.obstacle = obstacles[-1]
        result.output = simplify(result.graph, result.output)
        return result
    result = _point_by_point(target, probes[0], lambda: on_slow_path(obstacles[-1]))
    result.obstacle, result.uses_foreign_randomness = obstacles[-1], foreign
    return result
