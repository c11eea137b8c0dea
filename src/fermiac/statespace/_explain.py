"""Show what a model becomes, and what in it is slow."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from fermiac.statespace._conditionally_linear import with_whole_states
from fermiac.statespace._data import count_rows
from fermiac.statespace._model import StateSpaceModel
from fermiac.statespace._options import Options
from fermiac.statespace._program import Program
from fermiac.statespace._rao_blackwell import program_for
from fermiac.statespace._rig import Rig
from fermiac.statespace._series import Series
from fermiac.statespace._stage import MANY_TRACES, Stage

_TAPES_SHOWN = 3


@dataclass(frozen=True, repr=False)
class Explanation:
    """What `explain` returns. Print it.

    Attributes
    ----------
    text : str
        The tape of each method, and a verdict.
    slow : tuple of str
        Each thing that runs in Python; empty if the whole model runs at vector speed.
    """

    text: str
    slow: tuple[str, ...]

    def __repr__(self) -> str:
        return self.text


def _describe(
    stage: Stage, pending: Any, names: dict[str, list[str]]
) -> tuple[list[str], list[str]]:
    """The listing of a method for the pending indices, and what is slow in it."""
    lines, slow = [], []
    for number in range(MANY_TRACES + 1):
        if not pending.size:
            break
        trace, served = stage.trace_at(int(pending[0]))
        (tape,) = stage.assemble(trace)
        if trace.method is None:
            slow.append(f"{stage.name}() runs point by point, because {trace.obstacle}")
        elif number == MANY_TRACES:
            slow.append(
                f"{stage.name}() is traced again as the step changes, because {trace.obstacle}"
            )
        else:
            slow += [f"{stage.name}() calls {label}" for label in tape.calls]
        if number < _TAPES_SHOWN:
            scope = f", for steps like index {pending[0]}" if trace.guards else ""
            lines += [f"{stage.name}(){scope}", *(f"  {line}" for line in tape.listing(names))]
        elif number == _TAPES_SHOWN:
            lines.append(f"{stage.name}() has more tapes, for other steps")
        pending = np.setdiff1d(pending, served)
    return lines, slow


def explain(
    model: StateSpaceModel,
    y: Any = None,
    *,
    method: str = "bootstrap",
    n_moves: int = 0,
    times: Any = None,
    inputs: Any = None,
) -> Explanation:
    """Trace a model as `particle_filter` would, and report its tapes and anything slow.

    In the listing, ``x`` is the state, ``v0`` a value for each particle, ``u0`` a value that
    all share, and ``out0`` the new state or the log-density.

    Parameters
    ----------
    model : StateSpaceModel
    y, method, n_moves, times, inputs : optional
        As for `particle_filter`. Without `y`, the model's own observation gives its shape.

    Returns
    -------
    Explanation

    Examples
    --------
    >>> import fermiac as fm
    >>> explanation = fm.explain(fm.models.StochasticVolatility())
    >>> explanation.slow
    ()
    """
    options = Options.check(1, method, "systematic", 1.0, False, n_moves)
    if y is None:
        n_steps = count_rows(times, inputs, 2 * MANY_TRACES)
        drawn = Program(with_whole_states(model), Series(None, times, inputs, n_steps))
        layout = drawn.run(drawn.observation_layout)
        y = layout.unpack(np.ones((n_steps, layout.size)))
    program = program_for(model, Series(y, times, inputs))
    program.shared.reporter.silent = True
    series = program.series
    names = {"step": series.row_names(), "state": program.layout.row_names("x")}
    names["other"] = program.layout.row_names("previous")

    def attempt() -> Explanation:
        lines: list[str] = []
        slow: list[str] = []
        rig, steps = Rig(program, options, Stage.schedule), np.arange(series.n_steps)
        numbers = rig.program.series.kinds(steps)
        for part in ("lookahead", "mover", "scorer", "walk"):
            stages = [getattr(route, part) for route in rig.routes]
            for stage in filter(None, dict.fromkeys(stages)):
                uses = np.array([each is stage for each in stages])[numbers]
                listing, findings = _describe(stage, steps[uses], names)
                lines, slow = lines + listing, slow + findings
        slow = list(dict.fromkeys(slow))
        verdict = [f"SLOW: {finding}" for finding in slow] or ["Everything runs at vector speed."]
        return Explanation("\n".join([*lines, "", *verdict]), tuple(slow))

    return program.run(attempt)
