"""The routines of a user's function from a state to a distribution of one of its blocks."""

from collections.abc import Callable
from typing import Any

import numpy as np

from fermiac._arguments import Floats
from fermiac._errors import NoDensityError
from fermiac._trace.blame import SlowPathReporter
from fermiac._trace.layout import as_value
from fermiac.distributions._joint import (
    differs,
    drawing_nothing,
    explaining,
    is_value,
    log_density,
    sampled,
)
from fermiac.distributions._parameters import refuse
from fermiac.mcmc._routine import Routine
from fermiac.mcmc._space import Block


def drawing(
    name: str,
    function: Callable[[Any], Any],
    block: Block,
    partly: bool,
    reporter: SlowPathReporter,
) -> Routine:
    """From a state to new entries of the block. If `partly`, a key that is left out stays."""
    layout = block.space.layout

    def draw(flat: Any) -> Any:
        values = sampled(block.split(function(layout.unpack(flat)), name, partly))
        if len(values) < len(block.parts):
            values = {**block.unpack(flat[block.rows]), **values}
        return block.pack(values, name)

    probes = block.space.probes()
    return Routine(name, draw, len(block.rows), function, probes, layout.show, reporter).lower()


def scoring(
    function: Callable[[Any], Any], block: Block, example: Floats, reporter: SlowPathReporter
) -> Routine:
    """From a state and then new entries of the block, such as `example`, to their log-density."""
    layout = block.space.layout

    def terms(state: Any, values: Any) -> Any:
        with drawing_nothing():
            laws = block.split(function(layout.unpack(state)), "proposal", True)
        if all(map(is_value, laws.values())):
            raise NoDensityError("it returns a value, not a distribution")
        total = 0.0
        for key, value in block.unpack(values).items():
            if key in laws and not is_value(laws[key]):
                total = total + log_density(laws[key], value, "the state")
            elif key in laws:
                moved = differs(
                    as_value("the proposal", laws[key]) * 1.0, block.unpack(state[block.rows])[key]
                )
                refuse(moved, laws, "a key that a proposal gives as a value must stay as it was")
        return total

    def score(flat: Any) -> Any:
        with explaining(
            "the Hastings ratio needs the proposal's density, but ",
            "Return a distribution, or pass symmetric=True if a move is as likely as its reverse.",
        ):
            return np.reshape(terms(flat[: layout.size], flat[layout.size :]), 1)

    def show(flat: Floats) -> str:
        new = flat[: layout.size].copy()
        new[block.rows] = flat[layout.size :]
        return f"the move from {layout.show(flat[: layout.size])} to {layout.show(new)}"

    probes = [np.append(probe, example) for probe in block.space.probes()]
    return Routine("proposal", score, 1, function, probes, show, reporter).lower()
