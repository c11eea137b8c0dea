"""Draw paths of a model, from its start or from given states."""

from typing import Any

from fermiac._arguments import Floats, Key
from fermiac._core.simulation import Simulation
from fermiac._runtime import require_memory, working
from fermiac._trace.layout import Layout
from fermiac.statespace._program import Program


def simulate_paths(
    program: Program, n_paths: int, start: Floats | None, key: Key, seen: Layout | None = None
) -> tuple[Floats, Floats, Layout]:
    """States and observations, indexed (path, time, row), and the observations' layout."""
    layout, seen = program.layout, seen or program.run(program.observation_layout)
    n_steps = program.series.n_steps
    request = f"n_steps={n_steps:,}" + f" for n_paths={n_paths:,}" * (n_paths > 1)
    require_memory(n_steps * (12 + 2 * n_paths * (layout.size + seen.size)), request)

    def attempt() -> tuple[Any, Any, Layout]:
        initial, transition = program.initial(), program.transition()
        emission = program.emission(seen)
        core = Simulation(n_paths, n_steps, layout.size, seen.size)
        with working(1, "simulate", n_steps, None) as team:
            schedules = initial.schedule(), transition.schedule(), emission.schedule()
            failure = core.run(*schedules, start, key, team)
        if failure is not None:
            cause, index, path = failure
            if cause == "observation":
                emission.fail(index, layout, {"state": core.states[path, index]}, "NaN")
            before = core.states[:, index - 1] if index else start
            if before is not None:
                transition.fail(index, layout, {"state": before[path]}, "NaN")
            initial.fail(0, layout, {}, "NaN")
        return core.states, core.observations, seen

    return program.run(attempt)
