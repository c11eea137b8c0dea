"""Smoothers that relate every particle to every one at the next time."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np

from fermiac._arguments import Floats, Integers, Key
from fermiac._core.pairs import Pairs
from fermiac._core.pool import Team
from fermiac._core.schedule import Schedule
from fermiac._errors import NoDensityError, ZeroLikelihoodError
from fermiac._runtime import useful_workers, working
from fermiac._trace.tracer import Inputs
from fermiac.distributions._joint import drawing_nothing, log_density, sampled
from fermiac.sampling._resampling import resample
from fermiac.statespace._program import batch_for
from fermiac.statespace._smoother import Smoother
from fermiac.statespace._stage import Stage, model_error
from fermiac.statespace._summaries import Clouds


class Grid:
    """Sums over pairs of states. Clouds are indexed (row, lane), and padded like log-weights."""

    def __init__(self, smoother: Smoother, team: Team, key: Key, exact_for: str):
        self.smoother, self.record, self.program = smoother, smoother.record, smoother.program
        self.count, self.team, self.key = smoother.record.count, team, key
        self._stages = [smoother.density(True, reverse) for reverse in (False, True)]
        self._pairs = [
            Pairs(stage.schedule(), self.count, batch_for(self.count), team)
            for stage in self._stages
        ]
        self._scorers = [self.program.likelihood(gaps, exact_for) for gaps in (True, False)]
        self._schedules: dict[Stage, Schedule] = {}

    def _reduce(
        self, reverse: bool, index: int, cloud: Floats, logs: Floats, points: Floats,
        wanted: Any, largest: bool = False, doubtful: Any = False,
    ) -> tuple[Floats, Integers]:  # fmt: skip
        (lanes,) = wanted[: self.count].nonzero()
        sums, culprits, winners = self._pairs[reverse].reduce(
            index, cloud, logs, points.T[lanes], largest
        )
        sums[culprits >= 0] = -np.inf
        wrong = (culprits >= 0) & ~np.broadcast_to(doubtful, len(logs))[lanes]
        if wrong.any():
            first = wrong.argmax()
            pair = [cloud[:, culprits[first]], points[:, lanes[first]]][:: -1 if reverse else 1]
            self.smoother.refuse(self._stages[0], index, {"state": pair[0], "other": pair[1]})
        results, best = np.full(len(logs), -np.inf), np.zeros(len(logs), np.intp)
        results[lanes], best[lanes] = sums, winners
        return results, best

    def arriving(self, index: int, points: Floats, wanted: Any) -> Floats:
        """The filter's predictive log-density of some states, but for a constant."""
        earlier = self.record.particles[index - 1], self.record.log_weights[index - 1]
        return self._reduce(False, index, *earlier, points, wanted)[0]

    def leaving(
        self,
        index: int,
        points: Floats,
        wanted: Any,
        later: Floats,
        logs: Floats,
        doubtful: Any = False,
    ) -> Floats:
        """The log of the weighted sum of the densities from each state to a later cloud.

        A `doubtful` state may be outside the model's domain.
        """
        return self._reduce(True, index + 1, later, logs, points, wanted, doubtful=doubtful)[0]

    def best_arriving(self, index: int, scores: Floats, wanted: Any) -> tuple[Floats, Integers]:
        """For each of the filter's particles, the best earlier score plus density, and whose."""
        earlier, points = self.record.particles[index - 1 : index + 1]
        return self._reduce(False, index, earlier, scores, points, wanted, True)

    def apply(self, stage: Stage, index: int, cloud: Floats, wanted: Any) -> Floats:
        """A stage's results, indexed (row, lane); -inf for any that is invalid and not wanted."""
        if stage not in self._schedules:
            self._schedules[stage] = stage.schedule()
        (found,) = self._schedules[stage].along(
            np.array([index]), cloud[None], self.count, stage.target.size, self.key, self.team
        )
        wrong = np.isnan(found).any(0) | (found[-1] == np.inf) & (len(found) == 1)
        if (culprits := np.flatnonzero((wrong & wanted)[: self.count])).size:
            stage.fail(index, self.record.layout, {"state": cloud[:, culprits[0]]}, "NaN or +inf")
        found[:, wrong] = -np.inf
        found[:, self.count :] = found[:, self.count - 1 : self.count]
        return np.asarray(found)

    def log_likelihoods(self, index: int, cloud: Floats, wanted: Any) -> Floats:
        series = self.program.series
        if not series.observed[index]:
            return np.zeros(cloud.shape[1])
        stage = self._scorers[int(series.observed[index] == series.n_entries)]
        return np.asarray(self.apply(stage, index, cloud, wanted)[0])

    def log_priors(self, cloud: Floats, wanted: Any) -> Floats:
        """The initial density; zero if the initial state is one known value."""
        program = self.program

        def score(inputs: Inputs) -> Any:
            with drawing_nothing():
                law = program.ask("initial")
            return log_density(law, program.layout.unpack(inputs["state"]), "the state")

        try:
            stage = program.stage(("initial",), "initial density", score, 1)
            return np.asarray(self.apply(stage, 0, cloud, wanted)[0])
        except NoDensityError as error:
            known = program.example_states()[0]
            if (program.example_states()[1] == known).all() and (known == cloud.T).all():
                return np.zeros(cloud.shape[1])
            raise ValueError(f"this needs the density of initial(), but {error}") from None

    def report(self, steps_done: int) -> None:
        self._pairs[0].report(steps_done)


@contextmanager
def grid_of(
    smoother: Smoother, label: str, key: Key = (0, 0), observes: bool = True, exact: bool = False
) -> Iterator[Grid]:
    smoother.program.require_plain_states(label)
    smoother.record.check_unchanged(smoother.program, observes)
    threads = useful_workers(smoother.workers, 2.0 * smoother.record.count**2)
    with (
        working(threads, "smooth", smoother.last + 1, smoother.progress) as team,
        np.errstate(invalid="ignore"),
    ):
        yield Grid(smoother, team, key, label * exact)


def _quotient(top: Floats, bottom: Floats) -> Floats:
    """A quotient in logarithms, scaled to a largest of one, where 0 / 0 is 0."""
    logs = np.where(top > -np.inf, top - bottom, -np.inf)
    return np.asarray(logs - logs.max())


def _refuse_unreachable(smoother: Smoother, index: int, wrong: Any) -> None:
    if wrong.any():
        record = smoother.record
        parent = record.particles[index - 1, :, record.parents(index)[wrong.argmax()]]
        raise model_error(
            "transition", "gives its own draw zero density", index, record.layout, parent
        )


def marginal(smoother: Smoother) -> Clouds:
    """Reweigh the filter's particles from the end back (Doucet, Godsill and Andrieu, 2000)."""
    record = smoother.record
    particles, logs = record.particles, record.log_weights.copy()
    with grid_of(smoother, "method='marginal'", observes=False) as grid:
        for index in range(smoother.last, 0, -1):
            alive = logs[index] > -np.inf
            predicted = grid.arriving(index, particles[index], alive)
            _refuse_unreachable(smoother, index, alive & (predicted == -np.inf))
            later = particles[index], _quotient(logs[index], predicted)
            logs[index - 1] += grid.leaving(
                index - 1, particles[index - 1], logs[index - 1] > -np.inf, *later
            )
            grid.report(smoother.last - index + 2)
    return Clouds(record.layout, particles[..., : record.count], logs[:, : record.count])


def _backward_prior(smoother: Smoother) -> Stage:
    program = smoother.program

    def draw(inputs: Inputs) -> Any:
        with drawing_nothing():
            law = program.ask("backward_prior", program.series.step(inputs["step"]))
        flat = program.pack_state(sampled(law), "backward_prior()")
        level = log_density(law, program.layout.unpack(flat), "the state")
        return np.concatenate([flat, np.reshape(level, 1)])

    def checked(inputs: Inputs) -> Any:
        try:
            return draw(inputs)
        except NoDensityError as error:
            raise TypeError(f"backward_prior() must return a distribution, but {error}") from None

    return program.stage(
        ("backward_prior",), "backward prior", checked, program.layout.size + 1, ("step",)
    )


def two_filter(smoother: Smoother, key: Key) -> Clouds:
    """The generalised two-filter smoother (Briers, Doucet and Maskell, 2010).

    The backward filter targets the artificial prior times the likelihood of the data from each
    time on. It draws from that prior, and sums over all its later particles.
    """
    record, program, count = smoother.record, smoother.program, smoother.record.count
    states, logs = np.empty_like(record.particles), np.empty_like(record.log_weights)
    real, rng = np.arange(logs.shape[1]) < count, np.random.default_rng(key)
    own = _backward_prior(smoother) if program.has("backward_prior") else None
    movers, backward = (program.initial(), program.transition()), np.empty(0)
    with grid_of(smoother, "method='two-filter'", key) as grid:
        for index in range(smoother.last, -1, -1):
            cloud = states[index]
            if own is not None:
                drawn = grid.apply(own, index, cloud, real)
                cloud[...], prior = drawn[:-1], drawn[-1]
            else:
                if index:
                    picks = resample(log_weights=record.log_weights[index - 1, :count], rng=rng)
                    cloud[...] = record.particles[index - 1][:, np.resize(picks, len(real))]
                cloud[...] = grid.apply(movers[index > 0], index, cloud, real)
            if index:
                predicted = grid.arriving(index, cloud, real)
            else:
                predicted = grid.log_priors(cloud, real) if own else np.zeros(len(real))
            if own is None:
                prior = predicted
            if (prior[:count] == -np.inf).any():
                raise model_error((own or movers[1]).name, "gives its own draw zero density", index)
            informed = np.where(
                real, grid.log_likelihoods(index, cloud, predicted > -np.inf), -np.inf
            )
            if index < smoother.last:
                informed += grid.leaving(
                    index,
                    cloud,
                    informed > -np.inf,
                    states[index + 1],
                    backward,
                    predicted == -np.inf,
                )
            if not (informed + predicted > -np.inf).any():
                raise ZeroLikelihoodError(
                    f"the two filters have no state in common at time index {index}; use more "
                    "particles, or a backward_prior() that is nearer the smoothed state",
                    index,
                )
            backward = _quotient(informed, prior)
            logs[index] = backward + predicted
            grid.report(smoother.last - index + 1)
    return Clouds(record.layout, states[..., :count], logs[:, :count])


def viterbi(smoother: Smoother) -> tuple[Floats, float]:
    """The best path through the particles, indexed (time, row), and its joint log-density."""
    record = smoother.record
    best, scores = np.zeros(record.log_weights.shape, np.intp), np.empty(0)
    with grid_of(smoother, "map_path", exact=True) as grid:
        for index, cloud in enumerate(record.particles):
            # A particle that its own parent made impossible may yet follow from another.
            alive = record.log_weights[index] > -np.inf
            local = grid.log_likelihoods(index, cloud, alive)
            local[record.count :] = -np.inf
            if index:
                scores, best[index] = grid.best_arriving(index, scores, local > -np.inf)
                _refuse_unreachable(smoother, index, alive & (scores == -np.inf))
            else:
                scores = grid.log_priors(cloud, alive)
            scores = scores + local
            grid.report(index + 1)
    path, particle = np.empty(record.particles.shape[:2]), scores.argmax()
    for index in range(smoother.last, -1, -1):
        path[index], particle = record.particles[index, :, particle], best[index, particle]
    return path, float(scores.max())
