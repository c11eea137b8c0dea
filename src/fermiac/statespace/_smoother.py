"""What every smoother of a stored filter needs: the model as it was, and its densities."""

from typing import NoReturn

import numpy as np

from fermiac._arguments import Floats, as_flag
from fermiac._errors import NoDensityError
from fermiac._runtime import most_workers
from fermiac._trace.lower import lower
from fermiac._trace.optimize import split as split_graph
from fermiac._trace.tape import Tape
from fermiac._trace.tracer import Trace
from fermiac.statespace._filter import FilterResult
from fermiac.statespace._rao_blackwell import LinearProgram, program_for
from fermiac.statespace._stage import Stage


class Smoother:
    def __init__(
        self, filtered: FilterResult, purpose: str, workers: int | None, progress: bool | None
    ):
        if not isinstance(filtered, FilterResult):
            raise TypeError(
                f"filtered must be a result of particle_filter, got {type(filtered).__name__}"
            )
        self.record, self.series = filtered._record(purpose), filtered._series
        self.workers, self.progress = workers, as_flag("progress", progress, optional=True)
        record, self.last = self.record, self.series.n_steps - 1
        self.program = program_for(record.model, self.series, most_workers(workers), record.layout)
        # Whether a state has to be drawn from each particle.
        self.completes = isinstance(self.program, LinearProgram)

    def probes(self, index: int) -> list[dict[str, Floats]]:
        """Transitions that the filter really made."""
        record = self.record
        alive = np.flatnonzero(record.log_weights[index, : record.count] > -np.inf)
        chosen = alive[[0, len(alive) // 2, -1]]
        later = record.view.draw_states(record.particles[index : index + 1, :, chosen], (0, 0))[0]
        earlier = record.particles[index - 1][:, record.parents(index)[chosen]]
        return [{"state": a, "other": b} for a, b in zip(earlier.T, later.T, strict=True)]

    def density(self, split: bool = False, reverse: bool = False) -> Stage:
        """The transition's, for pairs or else `split` for one point against a cloud.

        The cloud is the earlier one, unless in `reverse`.
        """

        def assemble(trace: Trace) -> list[Tape]:
            if trace.uses_foreign_randomness:
                raise NoDensityError("it draws random numbers of its own")
            if not split:
                return self.program.lower_pointwise(trace)
            return [lower(trace.graph, p) for p in reversed(split_graph(trace.graph, trace.output))]

        def probes(index: int) -> list[dict[str, Floats]]:
            pairs = self.probes(index)
            return [{"state": p["other"], "other": p["state"]} for p in pairs] if reverse else pairs

        return self.program.make_stage(
            "transition", f"density {split} {reverse}", self.program.transition_density(reverse),
            probes, assemble, ("step", "state", "other"),
        )  # fmt: skip

    def refuse(self, stage: Stage, index: int, pair: dict[str, Floats]) -> NoReturn:
        """Explain a density of NaN or +inf."""
        if stage.plain_value(index, pair) == np.inf:
            later = self.record.view.state_layout.show(pair["other"])
            raise NoDensityError(
                f"its density is infinite at {later}, which it drew at time index {index}"
            )
        stage.fail(index, self.record.view.shown, pair, "a log-density of NaN")
