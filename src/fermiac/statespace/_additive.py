"""A user's additive functional, as stages for the cores' online smoother."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from fermiac._trace.layout import Layout, as_value
from fermiac._trace.sources import StreamSource, drawing_from
from fermiac._trace.tracer import Inputs, Target
from fermiac.statespace._program import Program
from fermiac.statespace._stage import Stage


class Functional:
    """The earlier state is in the slot "state", and the later one in "other".

    `layout` is that of a term. The first row's term may be one number, which stands for them all.
    """

    def __init__(self, program: Program, function: Callable[..., Any]):
        self.program, self.function = program, function
        states, series = program.example_states(), program.series
        inputs = {"step": series.row(1), "state": states[0], "other": states[-1]}
        with drawing_from(StreamSource((0, 7))):
            self.layout = Layout(self._call(inputs), "a term of additive").as_real()

    def _call(self, inputs: Inputs) -> Any:
        layout, series, row = self.program.layout, self.program.series, inputs["step"]
        previous = layout.unpack(inputs["state"]) if "state" in inputs else None
        y = series.observation(row) if series.entries else np.float64(np.nan)
        try:
            return self.function(previous, layout.unpack(inputs["other"]), y, series.step(row))
        except TypeError as error:
            if previous is None:
                error.add_note("At the first row, additive() is given None for the previous state.")
            raise

    def _term(self, inputs: Inputs) -> Any:
        value = self._call(inputs)
        if not isinstance(value, Mapping):
            value = as_value("what additive() returned", value)
            if "state" not in inputs and not value.ndim:
                return value + np.zeros(self.layout.size)
        return self.layout.pack(value, "additive()")

    def stage(self, first: bool) -> Stage:
        slots = ("step", "other") if first else ("step", "state", "other")
        target = Target(self._term, self.layout.size, self.function)
        return self.program.stage_of("additive", "", target, slots)
