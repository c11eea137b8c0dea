"""Backward simulation of whole paths."""

from typing import Any

import numpy as np

from fermiac._arguments import Floats, Key
from fermiac._core.backward_kernel import BackwardKernel
from fermiac._core.backward_smoother import (
    AncestorSmoother,
    ExactSmoother,
    MetropolisSmoother,
    RejectionSmoother,
)
from fermiac._core.pairs import Pairs
from fermiac._runtime import useful_workers, working
from fermiac.distributions._features import NoBoundError
from fermiac.statespace._program import batch_for
from fermiac.statespace._smoother import Smoother
from fermiac.statespace._stage import Stage, model_error

# "auto" is exact if that should take less than this, by the tape's own guess at its cost.
_EXACT_NANOSECONDS = 1e9


class BackwardPass:
    def __init__(
        self, smoother: Smoother, n_paths: int, n_moves: int, log_bound: float | None, key: Key
    ):
        self.smoother, self.record, self.program = smoother, smoother.record, smoother.program
        self.n_paths, self.n_moves, self.log_bound = n_paths, n_moves, log_bound
        # Even with the filter's own seed, its resampling must be independent of these draws.
        self.key = key[0], key[1] ^ 0x5DEECE66D
        self.last = smoother.last

    def choose(self) -> str:
        """The method for "auto", if the transition has a density."""
        if not self.last:
            return "exact"
        count = self.record.count
        cost = 1.0 + self.smoother.density(split=True).schedule().load(self.last).cost
        pairs = count * (self.n_paths if self.smoother.completes else min(self.n_paths, count))
        cheap = pairs * self.last * cost < _EXACT_NANOSECONDS
        return "exact" if cheap or pairs <= self.n_paths * self.n_moves else "mcmc"

    def _log_bounds(self) -> Floats:
        """For each step, the highest peak of the density from any particle with weight."""
        if self.log_bound is not None:
            return np.full(self.last + 1, self.log_bound)
        record, bounds = self.record, np.zeros(self.last + 1)
        try:
            peaks = self.program.transition_peak().schedule()
            with working(1) as team:
                for index in range(1, self.last + 1):
                    states = record.particles[index - 1]
                    alive = record.log_weights[index - 1] > -np.inf
                    found = peaks.along(
                        np.array([index]), states[None], record.count, 1, self.key, team
                    )
                    bounds[index] = np.fmax.reduce(found[0, 0, alive])
        except NoBoundError as error:
            raise ValueError(
                f"method='rejection' needs log_bound, a bound on the transition's log-density, "
                f"since {error}. method='mcmc' needs none."
            ) from None
        return bounds

    def _completions(self) -> list[Stage]:
        if not self.smoother.completes:
            return []
        later, last = self.program.completions()
        lower = self.program.lower_pointwise

        def probes(index: int) -> list[dict[str, Floats]]:
            return [
                {"state": self.record.particles[index, :, self.record.log_weights[index].argmax()]}
            ]

        make, slots = self.program.make_stage, ("step", "state", "other")
        return [
            make("linear_transition", "complete", later, self.smoother.probes, lower, slots),
            make("linear_transition", "complete last", last, probes, lower, slots[:2]),
        ]

    def run(self, method: str) -> Floats:
        """The paths, indexed (time, row, path)."""
        record, smoother, count = self.record, self.smoother, self.record.count
        single, split = smoother.density(), smoother.density(split=True)
        stage = split if method == "exact" else single
        schedules = {each: each.schedule() for each in (single, split)}
        if self.last and method != "ancestors":
            schedules[stage].load(self.last)
        if self.last and (method != "ancestors" or smoother.completes):
            record.check_unchanged(self.program)
        bounds = self._log_bounds() if method == "rejection" else None
        tries = {"exact": 2 * count, "ancestors": 0}.get(method, 5 * self.n_moves)
        threads = useful_workers(smoother.workers, self.n_paths * tries)
        with working(threads, "smooth", self.last + 1, smoother.progress) as team:
            batch = batch_for(self.n_paths)
            kernel = BackwardKernel(
                schedules[single], count, record.layout.size, batch, team.workers
            )
            completions = [each.schedule() for each in self._completions()]
            rows = record.view.state_layout.size
            common: Any = (record, self.n_paths, rows, kernel, completions, self.key, team)
            if method == "ancestors":
                core = AncestorSmoother(*common)
            elif method == "mcmc":
                core = MetropolisSmoother(self.n_moves, *common)
            else:
                exact = Pairs(schedules[split], count, batch_for(count), team), *common
                core = (
                    ExactSmoother(*exact) if bounds is None else RejectionSmoother(bounds, *exact)
                )
            failure = core.run()
        paths = core.paths[..., : self.n_paths]
        if failure is not None:
            index, earlier, later, path = failure
            state = record.particles[
                index - 1, :, record.parents(index)[later] if earlier is None else earlier
            ]
            pair = {"state": state, "other": paths[index, :, path]}
            if earlier is None:
                raise model_error(
                    "transition", "gives its own draw zero density", index, record.layout, state
                )
            level = float(stage.plain_value(index, pair))
            if bounds is not None and bounds[index] < level < np.inf:
                raise ValueError(
                    f"the transition's log-density is {level:.6g} at time index {index}, above "
                    f"log_bound={bounds[index]:.6g}, so the paths would be biased"
                )
            smoother.refuse(stage, index, pair)
        if smoother.completes and np.isnan(paths).any():
            index = int(np.isnan(paths).nonzero()[0][-1])
            raise model_error("linear_transition", "gave NaN in the backward pass", index + 1)
        return paths
