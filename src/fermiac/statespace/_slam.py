"""Simultaneous localisation and mapping."""

from collections.abc import Callable
from dataclasses import dataclass
from threading import Lock
from typing import Any, NoReturn

import numpy as np
from numpy.typing import ArrayLike

from fermiac._arguments import (
    Floats,
    Integers,
    Seed,
    as_count,
    as_flag,
    as_fraction,
    as_key,
    as_number,
    as_real,
)
from fermiac._core.atlas import Atlas
from fermiac._core.fastslam import Fleet, Mapper
from fermiac._core.kernels.dispatch import PAD_LANES
from fermiac._errors import ZeroLikelihoodError
from fermiac._runtime import most_workers, require_memory, useful_workers, working
from fermiac._trace.blame import SlowPathReporter
from fermiac._trace.tracer import Inputs
from fermiac.distributions._joint import sampled
from fermiac.statespace._history import snapshot
from fermiac.statespace._model import StateSpaceModel
from fermiac.statespace._program import Program, batch_for
from fermiac.statespace._series import Series
from fermiac.statespace._slam_log import Events, Progress, merge
from fermiac.statespace._vehicles import Unicycle

_NANOSECONDS_PER_READING = 100.0


@dataclass(frozen=True, eq=False, repr=False)
class Landmarks:
    """One particle's map, in the order of discovery.

    Attributes
    ----------
    mean : ndarray, shape (landmark, 2)
    cov : ndarray, shape (landmark, 2, 2)
        Given that particle's path, so it leaves out the doubt about the path.
    n_sightings : ndarray of int
        A false reading leaves a landmark that was seen once.
    ids : ndarray or None
        Those of the readings, if they have any; integers if they are whole.
    """

    mean: Floats
    cov: Floats
    n_sightings: Integers
    ids: Floats | Integers | None

    def __len__(self) -> int:
        return len(self.mean)

    def __repr__(self) -> str:
        return f"Landmarks(n_landmarks={len(self)})"


class _Robot(StateSpaceModel):
    def __init__(self, motion: Callable[[Any, Any], Any], pose: Floats):
        self.motion, self.pose = motion, pose

    def initial(self) -> Any:
        return self.pose

    def transition(self, x: Any, step: Any) -> Any:
        return self.motion(x, step)


class _Motion:
    """The motion model's stage, for controls of one length."""

    def __init__(self, robot: _Robot, example: Floats, workers: int, reporter: SlowPathReporter):
        self.series = Series(None, None, np.zeros((2, max(1, len(example) - 3))), 2)
        self.series.table[:, : len(example)] = example
        self.program = program = Program(robot, self.series, workers, None, reporter)

        def move(inputs: Inputs) -> Any:
            step = self.series.step(inputs["step"])
            law = program.ask("motion", program.layout.unpack(inputs["state"]), step)
            return program.layout.pack(sampled(law), "motion()")

        self.stage = program.stage(("motion",), "", move, len(robot.pose))
        self.schedule = self.stage.row_schedule(lambda stage, machine: None)


class FastSLAM:
    """Track a robot and map point landmarks, from their ranges and bearings.

    Each particle is a path, with a small extended Kalman filter for each landmark. Particles share
    whatever their maps have in common. A pose is (x, y, heading), and angles are anticlockwise, in
    radians, with a bearing of zero straight ahead.

    Parameters
    ----------
    range_noise, bearing_noise : float
        The sensor's noise. Overstating it keeps more hypotheses alive.
    n_particles : int
    motion : callable, optional
        From (pose, step) to the next pose, written like a model's `transition`. ``step.input`` is
        the vector of controls, held for ``step.dt``. By default it is a `Unicycle`.
    initial_pose : array_like
        Any entries after the third are for the motion model's own use.
    gate : float
        Without ids, a reading goes to its most likely landmark, or starts a new one if that is
        less likely than an error of this many standard deviations of the sensor.
    n_candidates : int
        The poses that each particle tries for each scan, to choose one that fits. 1 is FastSLAM
        1.0. More help as FastSLAM 2.0 does, when the sensor is sharper than the motion.
    ess_threshold, workers, rng
        As for `particle_filter`.
    history : bool
        Keep the poses at every scan, for `path`.

    Examples
    --------
    >>> import fermiac as fm
    >>> slam = fm.FastSLAM(range_noise=0.1, bearing_noise=0.01, rng=0)
    >>> controls = [(0.0, 1.0, 0.0)]  # from time 0: speed 1, no turn
    >>> readings = [(0.0, 5.0, 0.0), (1.0, 4.0, 0.0), (2.0, 3.0, 0.0)]
    >>> increment = slam.update(controls, readings)
    >>> slam.pose[0].round(), slam.landmarks().mean[:, 0].round()
    (np.float64(2.0), array([5.]))
    """

    def __init__(
        self,
        range_noise: float,
        bearing_noise: float,
        n_particles: int = 100,
        *,
        motion: Callable[[Any, Any], Any] | None = None,
        initial_pose: ArrayLike = (0.0, 0.0, 0.0),
        gate: float = 5.0,
        n_candidates: int = 1,
        ess_threshold: float = 0.5,
        history: bool = True,
        workers: int | None = None,
        rng: Seed = None,
    ):
        sensor = (
            as_number("range_noise", range_noise, 1e-30, 1e30),
            as_number("bearing_noise", bearing_noise, 1e-30, np.pi),
            as_number("gate", gate, 0.0, 1e3),
        )
        if motion is not None and (not callable(motion) or isinstance(motion, type)):
            raise TypeError(f"motion must be a function of (pose, step), got {motion!r}")
        pose = as_real("initial_pose", initial_pose).astype(float)
        if pose.ndim != 1 or len(pose) < 3 or not np.isfinite(pose).all():
            raise ValueError(f"initial_pose must be a finite (x, y, heading), got {initial_pose!r}")
        count, each = as_count("n_particles", n_particles), as_count("n_candidates", n_candidates)
        lanes = -(-count * each // PAD_LANES) * PAD_LANES
        require_memory(
            lanes * (4 * len(pose) + 2) + 20 * count,
            f"n_particles={count:,} with n_candidates={each:,}",
        )
        self._robot = _Robot(Unicycle() if motion is None else snapshot(motion), pose)
        self._n_candidates, self._workers = each, workers
        self._most_workers = most_workers(workers)
        self._mapper = Mapper(
            count, each, len(pose), batch_for(lanes), sensor,
            as_fraction("ess_threshold", ess_threshold), as_key(rng), self._most_workers,
        )  # fmt: skip
        self._fleet = fleet = Fleet()
        fleet.poses, fleet.atlas = np.repeat(pose[:, None], lanes, 1), Atlas(count)
        fleet.log_weights, fleet.lineage = np.full(count, -np.log(count)), np.arange(count)
        fleet.ess = count
        self._progress, self._reporter, self._updating = Progress(), SlowPathReporter(), Lock()
        self._motion: _Motion | None = None
        self._trail: list[tuple[Floats, Floats, Integers]] | None = None
        if as_flag("history", history):
            self._trail = []

    def update(
        self, controls: ArrayLike | None = None, readings: ArrayLike | None = None, *,
        progress: bool | None = None,
    ) -> float:  # fmt: skip
        """Take in the next stretch of both logs, and return its part of the log-likelihood.

        However the logs are cut, the result is the same, so long as they are cut at the same times
        and never within a scan. An update that raises leaves the filter as it was.

        Parameters
        ----------
        controls : array_like, optional
            Rows of (time, control, ...). Each holds until the next, and before the first the robot
            stands still.
        readings : array_like, optional
            Rows of (time, range, bearing), or always of (time, range, bearing, id) if the landmarks
            are known by number. The rows of one time are a scan. One with NaN is missing.
        progress : bool, optional
            As for `particle_filter`.
        """
        progress = as_flag("progress", progress, optional=True)
        if not self._updating.acquire(blocking=False):
            raise RuntimeError("this filter is already in an update, and takes one at a time")
        try:
            return self._take(merge(controls, readings, self._progress), progress)
        finally:
            self._updating.release()

    def _take(self, events: Events, progress: bool | None) -> float:
        rows, count, fleet = events.rows, self.n_particles, self._fleet.copy()
        motion = self._motion
        if motion is None:
            example = rows[rows[:, 2].argmax()] if len(rows) else np.zeros(3)
            motion = _Motion(self._robot, example, self._most_workers, self._reporter)
        times, trail = rows[np.diff(events.starts) > 0, 1], None
        if self._trail is not None:
            size = len(self._robot.pose)
            request = f"a history of {len(times):,} scans of {count:,} particles"
            require_memory(len(times) * count * (size + 1), request, "use history=False")
            trail = np.empty((len(times), count, size)), np.empty((len(times), count), np.intp)
        work = count * self._n_candidates * len(events.readings) / max(1, len(times))
        threads = useful_workers(self._workers, work * _NANOSECONDS_PER_READING)
        with working(min(threads, self._most_workers), "map", len(rows), progress) as team:
            table = motion.series.table
            failure = self._mapper.run(fleet, motion.schedule, table, *events[:3], trail, team)
        if failure is not None:
            self._fail(motion, fleet, rows[failure[0], 1], failure[1])
        increment = fleet.log_likelihood - self._fleet.log_likelihood
        self._fleet, self._progress = fleet, events.progress
        self._motion = motion if fleet.n_moves else None
        if self._trail is not None and trail is not None and len(times):
            self._trail.append((times, *trail))
        return increment

    @staticmethod
    def _fail(motion: _Motion, fleet: Fleet, time: float, lane: int) -> NoReturn:
        if lane < 0:
            raise ZeroLikelihoodError(
                f"the scan at time {time} is impossible under every particle", fleet.n_scans - 1
            )
        try:
            pose = {"state": fleet.poses[:, lane]}
            motion.stage.fail(fleet.n_moves + 1, motion.program.layout, pose, "NaN or an infinity")
        except Exception as error:
            error.add_note(f"That move ends at time {time}.")
            raise

    @property
    def n_particles(self) -> int:
        """The number of particles."""
        return len(self._fleet.log_weights)

    @property
    def time(self) -> float | None:
        """The time of the latest control or reading."""
        return self._progress.time

    @property
    def log_likelihood(self) -> float:
        """That of the readings, where a first sighting counts as 1, or without ids as the gate."""
        return self._fleet.log_likelihood

    @property
    def weights(self) -> Floats:
        """The particles' normalised weights."""
        with np.errstate(under="ignore"):
            return np.exp(self._fleet.log_weights)

    @property
    def ess(self) -> float:
        """The effective sample size after the latest scan."""
        return self._fleet.ess

    @property
    def poses(self) -> Floats:
        """Each particle's pose. Headings are not wrapped."""
        lanes = slice(0, self.n_particles * self._n_candidates, self._n_candidates)
        return np.array(self._fleet.poses[:, lanes].T)

    @property
    def pose(self) -> Floats:
        """The weighted mean pose, whose heading is the circular mean, from -pi to pi."""
        poses, weights = self.poses, self.weights
        mean: Floats = weights @ poses
        mean[2] = np.angle(weights @ np.exp(1j * poses[:, 2]))
        return mean

    def _particle(self, particle: int | None) -> int:
        if particle is None:
            return int(self._fleet.log_weights.argmax())
        return as_count("particle", particle, 0, self.n_particles - 1)

    def landmarks(self, particle: int | None = None) -> Landmarks:
        """The map of a particle, by default the heaviest."""
        rows, indices = self._fleet.atlas.read(self._particle(particle)), self._progress.indices
        ids = np.array(list(indices)) if indices else None
        if ids is not None and ((ids % 1 == 0) & (abs(ids) <= 2**53)).all():
            ids = ids.astype(int)
        return Landmarks(rows[:, :2].copy(), rows[:, [[2, 3], [3, 4]]], rows[:, 5].astype(int), ids)

    def path(self, particle: int | None = None) -> tuple[Floats, Floats]:
        """The time of each scan, and the pose then of a particle, by default the heaviest."""
        if self._trail is None:
            raise ValueError("path needs the poses at every scan: use history=True")
        index, path = self._fleet.lineage[self._particle(particle)], []
        for _, poses, lineages in reversed(self._trail):
            for scan in range(len(poses) - 1, -1, -1):
                path.append(poses[scan, index])
                index = lineages[scan, index]
        times = np.concatenate([[], *(each[0] for each in self._trail)])
        return times, np.reshape(path[::-1], (len(times), len(self._robot.pose)))

    def __reduce__(self) -> NoReturn:
        raise TypeError("a FastSLAM cannot be copied or pickled")

    def __repr__(self) -> str:
        return f"FastSLAM(n_particles={self.n_particles}, n_scans={self._fleet.n_scans})"
