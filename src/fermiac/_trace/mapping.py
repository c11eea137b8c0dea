"""A function of one point, compiled for use on many."""

from collections.abc import Callable, Hashable
from typing import Any, NamedTuple, NoReturn

import numpy as np

from fermiac._arguments import Floats, Key, as_key
from fermiac._core.machine import Machine
from fermiac._core.sweep import sweep
from fermiac._errors import ParameterError
from fermiac._runtime import working
from fermiac._trace.blame import SlowPathReporter
from fermiac._trace.compiled import compiled
from fermiac._trace.fingerprint import Recent, fingerprint
from fermiac._trace.graph import Node, in_order
from fermiac._trace.layout import Layout, require_log_density, require_one_number
from fermiac._trace.lower import lower
from fermiac._trace.pointers import is_compiled
from fermiac._trace.sources import Shape, StreamSource, drawing_from
from fermiac._trace.tape import Tape
from fermiac._trace.traced import Traced
from fermiac._trace.tracer import Inputs, Target, trace


class _Compiled(NamedTuple):
    result: Layout
    output: Node
    tape: Tape
    is_condition: bool


_recent: Recent[_Compiled] = Recent()


def is_out_of_range(error: Exception) -> bool:
    """Whether Python's arithmetic raised where NumPy's would have given NaN or an infinity."""
    return isinstance(error, OverflowError) or (
        type(error) is ValueError and str(error).startswith(("math domain error", "expected a "))
    )


class PointFunction:
    """A user's function of a value with a given layout, traced at some example points.

    Points are indexed (point, row) and results (row, point). `result` is the layout of the
    results. If `forgiving`, an overflow or a domain error in a plain call counts as NaN.
    """

    # The source of any draws that the function makes; by default, fresh entropy.
    key: Key | None = None

    def __init__(
        self,
        function: Callable[[Any], Any],
        layout: Layout,
        examples: Floats,
        name: str = "",
        reporter: SlowPathReporter | None = None,
        forgiving: bool = False,
    ):
        self.name = name or str(getattr(function, "__name__", "the function"))
        function = compiled(function) if is_compiled(function) else function
        if not callable(function):
            raise TypeError(f"{self.name} must be a function of one point, got {function!r}")
        self.function, self.layout, self.forgiving = function, layout, forgiving
        self.n_calls, self._examples = 0, examples
        identity = fingerprint(function)
        key: Hashable = identity and (identity, tuple(layout.fields.items()))
        known = _recent.get(key) or self._compile(examples, reporter, identity is not None)
        self.result, self._output, self.tape, self._is_condition = known
        if not self.tape.calls:
            _recent.remember(key, known)

    def __reduce_ex__(self, protocol: Any) -> Any:
        if not self.tape.calls:
            return super().__reduce_ex__(protocol)
        # A tape that calls Python holds closures, so the function is traced again.
        reporter = SlowPathReporter()
        reporter.silent = True
        options = self.name, reporter, self.forgiving
        return PointFunction, (self.function, self.layout, self._examples, *options)

    def _call_plainly(self, point: Floats) -> Any:
        with drawing_from(StreamSource((0, 0))):
            return self.function(self.layout.unpack(point))

    def _result_layout(self, examples: Floats) -> Layout:
        """Every example is tried first, since the tracer would swallow the user's exception."""
        values, failure = [], None
        for point in examples:
            try:
                values.append(self._call_plainly(point))
            except Exception as error:
                if not (isinstance(error, ParameterError) or self._forgives(error)):
                    raise
                failure = failure or error
        if failure is not None and not values:
            raise failure
        return Layout(values[0], f"what {self.name} returns")

    def _forgives(self, error: Exception) -> bool:
        return self.forgiving and is_out_of_range(error)

    def _compile(
        self, examples: Floats, reporter: SlowPathReporter | None, closed: bool
    ) -> _Compiled:
        result, voice = self._result_layout(examples), reporter or SlowPathReporter()
        is_condition = all(field.kind == "b" for field in result.fields.values())
        result.as_real()

        def flat(inputs: Inputs) -> Any:
            try:
                value = self.function(self.layout.unpack(inputs["state"]))
            except Exception as error:
                if isinstance(inputs["state"], Traced) or not self._forgives(error):
                    raise
                return np.full(result.size, np.nan)
            return result.pack(value, self.name)

        traced = trace(
            Target(flat, result.size, self.function, closed=closed),
            [{"state": point} for point in examples],
            lambda obstacle: voice.point_by_point(self.name, obstacle),
        )
        return _Compiled(result, traced.output, lower(traced.graph, traced.output), is_condition)

    @property
    def _shape(self) -> Shape | None:
        return self.result.fields[None].shape if None in self.result.fields else None

    def require_one_number(self) -> "PointFunction":
        require_one_number(self.name, self._shape)
        return self

    def require_log_density(self) -> "PointFunction":
        require_log_density(self.name, self._shape, self._is_condition)
        return self

    def __call__(
        self, points: Floats, workers: int = 1, skipping: tuple[Floats, float, int] | None = None
    ) -> Floats:
        """The results at some points; `skipping` is as in the cores' `sweep`."""
        self.n_calls += 1
        first, second = self.key or as_key(None)
        key = first, (second + self.n_calls) % 2**64
        with working(workers) as team:
            machine, points = Machine(self.tape, workers), np.ascontiguousarray(points, float)
            return sweep(machine, points, key, team, skipping)

    def inline(self, point: Traced) -> Traced:
        """The flat result at a flat point of another trace, with no new call of the function."""
        graph = point.recorder.graph
        copies: dict[Node, Node] = {}
        for node in in_order([self._output]):
            args = tuple(copies[arg] for arg in node.args)
            if node.op == "input":
                copies[node] = point.node
            elif node.op == "call":
                # It is not among the other trace's events, so a check must call it.
                copies[node] = graph.node(
                    "call", args, node.size, node.detail._replace(number=None)
                )
            elif args:
                copies[node] = graph.rebuild(node, args)
            else:
                copies[node] = graph.node(node.op, (), node.size, node.detail, node.sources)
        return point.like(copies[self._output], (self.result.size,), "f")

    def refuse(self, point: Floats, value: Any, where: str = "", advice: str = "") -> NoReturn:
        """Raise what a plain call at the point raises, or else say what it gave."""
        place = f"{where and ' '}{where} for {self.layout.show(point)}"
        try:
            self._call_plainly(point)
        except Exception as error:
            error.add_note(f"{self.name} raised this{place}")
            raise
        shown = "NaN" if np.isnan(value) else f"{value:+}"
        raise ValueError(f"{self.name} gave {shown}{place}{advice and '; '}{advice}")
