"""The cores of recent small runs, for which setting up takes as long as filtering.

A core can serve again if the model, the options and the gaps in the data are the same, and each of
its tapes serves every step. It then needs only the new numbers of the series and a new key. The
same gaps mean the same stages, so a spare never goes back to its model, which may have changed.
"""

from collections.abc import Hashable

from fermiac._arguments import Key
from fermiac._core.forward_filter import ForwardFilter
from fermiac._core.kernels import dispatch
from fermiac._core.machine import Machine
from fermiac._trace.fingerprint import Recent
from fermiac.statespace._options import Options
from fermiac.statespace._program import Program
from fermiac.statespace._rig import Rig

# Of the particles, and of the series. A spare then holds about a megabyte at most.
_MOST_NUMBERS = 2**14
_MOST_NANOSECONDS = 1e8

_spares: Recent[tuple[Rig, ForwardFilter]] = Recent()


def label_for(program: Program, options: Options, workers: int | None) -> Hashable:
    """What a run must share with another to use its core; None if it has no use for one."""
    series, count = program.series, options.n_particles
    if (
        program.key is None
        or options.history or options.std_errors or options.lag or options.additive
        or options.n_moves
        or max(count * program.layout.size, series.n_steps * series.width) > _MOST_NUMBERS
        or count * series.n_steps > 2**20
    ):  # fmt: skip
        return None
    return program.key, options, workers, series.observed.tobytes(), dispatch.selected()


def is_brief(rig: Rig, machines: list[Machine]) -> bool:
    """Whether a run of these machines should be over long before it would want a progress bar."""
    work = rig.options.n_particles * rig.program.series.n_steps
    return rig.is_settled() and work * sum(each.cost for each in machines) < _MOST_NANOSECONDS


def rerun(label: Hashable, program: Program, key: Key) -> tuple[Rig, ForwardFilter] | None:
    """Take a spare and run it. A failure is left for a new core to meet and explain."""
    if (spare := _spares.take(label)) is None:
        return None
    rig, core = spare
    rig.program.series.table[:] = program.series.table
    rig.refresh()
    core.restart(key)
    return spare if core.run() else None


def keep(label: Hashable, rig: Rig, core: ForwardFilter) -> None:
    """Nothing else may go on using the core's arrays, or the series of the rig."""
    _spares.remember(label, (rig, core))
