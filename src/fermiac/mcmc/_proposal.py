"""The routines of a user's function from a state to a distribution of one of its blocks."""

from collections.abc import Callable
from contextlib import suppress
from typing import Any

import numpy as np

from fermiac._arguments import Floats
from fermiac._errors import NoDensityError
from fermiac._trace.blame import SlowPathReporter
from fermiac._trace.layout import as_value
from fermiac._trace.sources import StreamSource, drawing_from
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

    block.space.require_exact_integers()
    probes = block.space.probes()
    return Routine(name, draw, len(block.rows), function, probes, layout.show, reporter).lower()


def _log_density_of_moves(function: Callable[[Any], Any], block: Block) -> Callable[..., Any]:
    """From a flat state and new entries of the block to their log-density."""
    layout = block.space.layout
    first_drawn: list[Any] = []

    def terms(state: Any, values: Any) -> Any:
        with drawing_nothing():
            laws = block.split(function(layout.unpack(state)), "proposal", True)
        drawn = [key for key in block.parts if key in laws and not is_value(laws[key])]
        if not drawn:
            raise NoDensityError("it returns a value, not a distribution")
        first_drawn[:] = first_drawn or drawn
        if drawn != first_drawn:
            raise ValueError(
                f"proposal must give distributions for the same keys at every state, but it gave "
                f"{first_drawn} and then {drawn}. To move some keys at a time, use gibbs."
            )
        total, before = 0.0, block.unpack(state[block.rows])
        for key, value in block.unpack(values).items():
            if key in drawn:
                total = total + log_density(laws[key], value, "the state")
            elif key in laws:
                moved = differs(as_value("the proposal", laws[key]) * 1.0, before[key])
                refuse(moved, laws, "a key that a proposal gives as a value must stay as it was")
        return total

    return terms


def check_symmetry(function: Callable[[Any], Any], block: Block, draw: Routine) -> None:
    """Refuse a proposal whose density, if it has one, differs between a move and its reverse."""
    terms, space = _log_density_of_moves(function, block), block.space
    for attempt, start in enumerate(space.probes() * 3):
        # Without a density, or a valid reverse move, there is nothing to compare.
        with suppress(Exception), drawing_from(StreamSource((attempt, 11))):
            there, back, end = 0.0, 0.0, start.copy()
            end[block.rows] = draw.call(start, attempt)
            if ((space.low <= end) & (end <= space.high)).all():
                there, back = terms(start, end[block.rows]), terms(end, start[block.rows])
        if 1e-6 * (1 + abs(there)) < abs(there - back) < np.inf:
            raise ValueError(
                f"proposal is not symmetric: from {space.layout.show(start)} to "
                f"{space.layout.show(end)} its log-density is {there:.6g}, but back it is "
                f"{back:.6g}. Leave out symmetric=True."
            )


def scoring(
    function: Callable[[Any], Any], block: Block, example: Floats, reporter: SlowPathReporter
) -> Routine:
    """From a state and then new entries of the block, such as `example`, to their log-density."""
    layout, terms = block.space.layout, _log_density_of_moves(function, block)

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
