"""Iterated filtering, IF2 (Ionides, Nguyen, Atchadé, Stoev and King, 2015).

Each particle carries its own parameters, on the unconstrained scale, and they take a random walk
that shrinks from one pass over the data to the next.
"""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np

from fermiac._arguments import Floats, as_key
from fermiac._core.forward_filter import ForwardFilter
from fermiac._core.pool import Team
from fermiac._errors import ModelError
from fermiac._trace.layout import Layout, Widened
from fermiac._trace.traced import Traced
from fermiac._trace.tracer import Inputs
from fermiac.distributions import Normal
from fermiac.learning._engine import Problem
from fermiac.learning._parametric import building
from fermiac.learning._transform import Transform
from fermiac.sampling._resampling import resample
from fermiac.statespace._rao_blackwell import program_for
from fermiac.statespace._rig import Rig
from fermiac.statespace._routes import FilterProgram, Route
from fermiac.statespace._stage import Stage
from fermiac.statespace._view import View


class _Swarm(FilterProgram):
    """A particle is that of the `inner` program, and then its parameters.

    The last columns of the table of steps are the sizes of their next steps. If `is_trusting`, a
    branch on the parameters is traced one way, and a particle that would go the other fails.
    """

    def __init__(self, problem: Problem, transform: Transform, start: Floats, is_trusting: bool):
        self.recipe, self.transform, self.is_trusting = problem.recipe, transform, is_trusting
        self.series, self.start = problem.series.widened(len(start)), start
        self.model = self.recipe.build(transform.constrain(start))
        self.inner = program_for(self.model, self.series, 1, None, problem.reporter)
        self.inner.example_states()
        self.shared = self.inner.shared._replace(tapes={})

    @property
    def layout(self) -> Layout:  # type: ignore[override]
        parts = {"state": np.zeros(self.inner.layout.size), "parameters": self.start}
        return Layout(parts, "the state")

    @property
    def view(self) -> View:
        return View(self.layout)

    @contextmanager
    def _with_parameters(self, free: Any) -> Iterator[None]:
        entries = self.transform.entries(free)
        if isinstance(free, Traced):
            free.recorder.trusted = {each.node for each in entries if self.is_trusting}
        try:
            self.inner.model = self.recipe.build(np.stack(entries))
            yield
        finally:
            self.inner.model = self.model

    def _carrying(self, stage: Stage | None, moves: bool) -> Stage | None:
        """A stage of the inner program, under each particle's own parameters."""
        if stage is None:
            return None
        size, n_free = self.inner.layout.size, len(self.start)

        def function(inputs: Inputs) -> Any:
            row, state, free = inputs["step"], inputs["state"][:size], inputs["state"][size:]
            free = Normal(free, row[-n_free:]).sample() if moves else free
            with self._with_parameters(free):
                found = stage.target.function({"step": row, "state": state})
            return np.concatenate([found[:size], free, found[size:]]) if moves else found

        def probes(index: int) -> list[dict[str, Floats]]:
            return [{"state": np.append(x, self.start)} for x in self.inner.example_states()]

        target = building(stage.target)._replace(
            function=function,
            size=stage.target.size + n_free * moves,
            code=(stage.target.code, self.recipe.factory, self.recipe.fixed),
        )
        return Stage(stage.name, "", target, self.shared, probes, self.lower_pointwise)

    def routes(self, method: str, moves: bool = False) -> list[Route]:
        made: dict[Any, Any] = {}

        def carrying(stage: Stage | None, moves: bool) -> Any:
            return made.get(stage) or made.setdefault(stage, self._carrying(stage, moves))

        return [
            Route(carrying(mover, True), carrying(scorer, False), carrying(ahead, False), defence)
            for mover, scorer, ahead, defence, _ in self.inner.routes(method)
        ]


def _passes(
    swarm: _Swarm, problem: Problem, sizes: Floats, cooling: Floats, generator: np.random.Generator
) -> tuple[Floats, Floats]:
    count, n_free, n_steps = problem.options.n_particles, len(swarm.start), swarm.series.n_steps
    rig = Rig(swarm, problem.options, Stage.schedule)
    core = rig.make_core(ForwardFilter, (0, 0), Team(1, 1), summarise=False)
    # The first step reads the slot that the second one writes.
    before, after = core.particles[-1], core.particles[(n_steps - 1) % len(core.particles)]
    free, lanes = np.tile(swarm.start[:, None], count), np.arange(before.shape[1]) % count
    means, log_likelihoods = [], []
    for share in cooling:
        swarm.series.table[:, -n_free:] = share * sizes
        rig.refresh()
        before[:-n_free], before[-n_free:] = 0, free[:, lanes]
        core.restart(as_key(generator))
        if not core.run():
            rig.fail(core)
        weights = core.take_weights()
        free = after[-n_free:, resample(weights, rng=generator, workers=1)]
        means.append(free.mean(1))
        log_likelihoods.append(core.log_likelihood)
    return np.array(means), np.array(log_likelihoods)


def iterate(
    problem: Problem, transform: Transform, start: Floats, sizes: Floats, cooling: Floats, seed: Any
) -> tuple[Floats, Floats]:
    """The swarm's mean and the log-likelihood after each pass. `sizes` is indexed (step, entry)."""
    swarm = _Swarm(problem, transform, start, True)
    while True:
        try:
            return _passes(swarm, problem, sizes, cooling, np.random.default_rng(seed))
        except Widened:
            pass
        except ModelError:
            if not swarm.is_trusting:
                raise
            swarm.is_trusting = False
