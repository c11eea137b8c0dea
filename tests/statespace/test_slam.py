import copy
import itertools
import math
from functools import cache

import numpy as np
import pytest
from helpers import assert_mean
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import fermiac as fm
from fermiac.distributions import Bernoulli, Normal
from fermiac.statespace import Ackermann, Unicycle

NOISE = np.diag([0.2**2, 0.03**2])


def wrap(angle):
    return (angle + np.pi) % (2 * np.pi) - np.pi


def textbook_map(poses, scans):
    """The map and the log-likelihood given a path, by the usual extended Kalman filter."""
    marks, total = {}, 0.0
    for pose, scan in zip(poses, scans, strict=True):
        for _, distance, bearing, label in scan:
            if label not in marks:
                cosine, sine = np.cos(pose[2] + bearing), np.sin(pose[2] + bearing)
                slope = np.array([[cosine, -distance * sine], [sine, distance * cosine]])
                marks[label] = pose[:2] + distance * slope[:, 0], slope @ NOISE @ slope.T
                continue
            mean, cov = marks[label]
            (dx, dy), length = mean - pose[:2], np.hypot(*(mean - pose[:2]))
            slope = np.array([[dx * length, dy * length], [-dy, dx]]) / length**2
            miss = [distance - length, wrap(bearing + pose[2] - np.arctan2(dy, dx))]
            spread = slope @ cov @ slope.T + NOISE
            gain = cov @ slope.T @ np.linalg.inv(spread)
            marks[label] = mean + gain @ miss, cov - gain @ spread @ gain.T
            total += stats.multivariate_normal.logpdf(miss, cov=spread)
    return marks, total


def circuit(n_scans=60, n_marks=90, seed=0):
    """A robot that drives in a circle, on a true path, among landmarks that lie well apart."""
    rng, times = np.random.default_rng(seed), np.arange(float(n_scans))
    grid = np.stack(np.meshgrid(np.arange(10) * 4.0 - 18, np.arange(9) * 4.0 - 7), -1).reshape(
        -1, 2
    )
    marks = (grid + rng.uniform(-0.5, 0.5, grid.shape))[:n_marks]
    headings = 0.2 * times
    poses = np.stack([10 * np.sin(headings), 10 - 10 * np.cos(headings), headings], 1)
    scans = []
    for time, pose in zip(times, poses, strict=True):
        offsets = marks - pose[:2]
        lengths = np.hypot(*offsets.T)
        (near,) = ((lengths < 9) & (lengths > 1.5)).nonzero()
        seen = np.stack([lengths, wrap(np.arctan2(*offsets.T[::-1]) - pose[2])], 1)[near]
        seen += rng.normal(size=seen.shape) * [0.05, 0.005]
        scans.append(np.c_[np.full(len(near), time), seen, 100 - near])
    return poses, marks, scans


POSES, MARKS, SCANS = circuit()
READINGS, CONTROLS = np.concatenate(SCANS), [(0.0, 2.0, 0.2)]


def mapper(count=30, **options):
    return fm.FastSLAM(0.2, 0.03, count, **{"rng": 0, **options})


@pytest.mark.parametrize("options", [{}, {"n_candidates": 3, "ess_threshold": 1}])
def test_each_particles_map_is_the_kalman_filter_of_its_path(options):
    slam = mapper(12, **options)
    slam.update(CONTROLS, np.concatenate(SCANS[:25]))
    slam.update([(24.5, 0.0, 0.0)])
    for particle in (0, 5, 11):
        marks, _ = textbook_map(slam.path(particle)[1], SCANS[:25])
        found = slam.landmarks(particle)
        assert len(found) > 64
        assert found.ids.tolist() == list(marks)
        np.testing.assert_allclose(found.mean, [mean for mean, _ in marks.values()], atol=1e-9)
        np.testing.assert_allclose(found.cov, [cov for _, cov in marks.values()], atol=1e-12)
        assert found.n_sightings.sum() == sum(map(len, SCANS[:25]))


@pytest.mark.parametrize("n_candidates", [1, 3])
def test_the_likelihood_is_unbiased_with_four_particles(rng, n_candidates):
    """The robot slips or not at each move, so its paths can be enumerated."""

    def slipping(pose, step):
        return [pose[0] + step.input[0] + 0.3 * Bernoulli(0.3).sample(), pose[1], pose[2]]

    scans = [[(t, 5.0 - 1.2 * t, 0.1, 7), (t, 3.0, 1.4 + 0.35 * t, 8)] for t in range(3)]
    exact = 0
    for first, second in np.ndindex(2, 2):
        poses = np.outer([0, 1 + 0.3 * first, 2 + 0.3 * (first + second)], [1, 0, 0])
        exact += stats.bernoulli(0.3).pmf([first, second]).prod() * np.exp(
            textbook_map(poses, scans)[1]
        )
    found = []
    for _ in range(400):
        slam = mapper(4, motion=slipping, n_candidates=n_candidates, ess_threshold=0.9, rng=rng)
        found.append(slam.update([(0, 1.0)], np.concatenate(scans)))
    assert_mean(np.exp(found), exact)


def test_unknown_association_finds_each_landmark_once():
    slam = mapper(200, motion=Unicycle(0.03, 0.005))
    slam.update(CONTROLS, READINGS[:, :3])
    found, seen = slam.landmarks(), MARKS[100 - np.unique(READINGS[:, 3]).astype(int)]
    assert found.ids is None
    assert len(found) == len(seen)
    assert np.linalg.norm(found.mean[:, None] - seen, axis=2).min(0).max() < 0.5
    np.testing.assert_allclose(slam.path()[1], POSES, atol=0.4)
    np.testing.assert_allclose(slam.pose, [*POSES[-1, :2], wrap(POSES[-1, 2])], atol=0.4)


def test_the_gate_and_one_landmark_for_each_reading_of_a_scan():
    def count(gate, *later):
        slam = mapper(1, gate=gate)
        slam.update(None, [(0, 5.0, 0.0), *later])
        return len(slam.landmarks())

    # The second reading has twice the sensor's variance, and so half the peak density.
    edge = 5.0 + 0.2 * math.sqrt(2 * (3**2 - 2 * math.log(2)))
    assert [count(3, (1, edge + shift, 0.0)) for shift in (-1e-6, 1e-6)] == [1, 2]
    assert count(4, (1, edge + 0.1, 0.0)) == 1
    assert count(4, (1, 5.0, 0.0), (1, 5.1, 0.0)) == 2


def test_candidates_help_a_sharp_sensor(rng):
    def spread(n_candidates):
        options = {"motion": Unicycle(0.3, 0.1), "n_candidates": n_candidates, "rng": rng}
        runs = [mapper(10, **options).update(CONTROLS, READINGS[:200]) for _ in range(20)]
        return np.std(runs)

    assert spread(30) < spread(1) / 2


def test_maps_are_shared():
    slam = mapper(1000, ess_threshold=1, history=False)
    slam.update(CONTROLS, READINGS)
    before = slam._fleet.atlas.n_nodes()
    slam.update([(60, 0, 0)])
    resampled = slam._fleet.atlas.n_nodes()
    slam.update(None, [(60, *READINGS[-1, 1:])])
    # Resampling copies nothing, and a reading at most the three nodes above its landmark.
    assert resampled < before
    assert resampled < slam._fleet.atlas.n_nodes() <= resampled + 3 * 1000
    with pytest.raises(ValueError, match="history=True"):
        slam.path()


@cache
def uncut_run():
    controls = np.array([(0.5, 2.0, 0.2), (3.0, 2.1, 0.2), (3.0, 2.0, 0.19), (7.25, 2.0, 0.2)])
    readings, whole = np.concatenate(SCANS[:10])[:, :3], mapper(workers=1, n_candidates=20)
    whole.update(controls, readings)
    return controls, readings, whole


@given(st.lists(st.floats(-1, 12), max_size=5), st.integers(1, 2))
def test_the_logs_may_be_cut_anywhere(cuts, workers):
    controls, readings, whole = uncut_run()
    parts = mapper(workers=workers, n_candidates=20)
    edges = [-np.inf, *sorted(cuts), np.inf]
    for low, high in itertools.pairwise(edges):
        parts.update(
            *(log[(log[:, 0] >= low) & (log[:, 0] < high)] for log in (controls, readings))
        )
    assert parts.log_likelihood == whole.log_likelihood
    np.testing.assert_array_equal(parts.path()[1], whole.path()[1])
    np.testing.assert_array_equal(parts.landmarks().mean, whole.landmarks().mean)


def test_a_failed_update_changes_nothing():
    def fragile(pose, step):
        return [pose[0] + np.sqrt(step.input[0]), pose[1], Normal(pose[2], 0.01), pose[3] + 1]

    slam, twin = (mapper(motion=fragile, initial_pose=[0, 0, 0, 5]) for _ in range(2))
    for each in (slam, twin):
        each.update([(0, 1.0)], np.concatenate(SCANS[:2]))
    with pytest.raises(fm.ModelError, match=r"motion\(\) gave NaN") as caught:
        slam.update([(3, -1.0)], np.concatenate(SCANS[2:5]))
    assert "time 4" in caught.value.__notes__[0]
    with pytest.raises(fm.ZeroLikelihoodError, match="scan at time 2"):
        slam.update(None, [(2, 1e200, 0, READINGS[0, 3])])
    for each in (slam, twin):
        each.update(None, [*SCANS[2], (2, np.nan, 0.0, 1)])
    assert (slam.time, slam.log_likelihood, slam.pose[3]) == (
        2,
        twin.log_likelihood,
        pytest.approx(7),
    )
    np.testing.assert_array_equal(slam.landmarks().cov, twin.landmarks().cov)


def test_python_in_the_motion():
    slam = mapper(3, motion=lambda pose, step: [pose[0] + math.sqrt(pose[1] + 4), 0.0, 0.0])
    with pytest.warns(fm.SlowPathWarning, match="motion"):
        slam.update([(0, 1), (1, 1), (2, 1)])
    np.testing.assert_allclose(slam.poses[:, 0], 4)


@pytest.mark.parametrize("n_cuts", [200, 1000])
def test_the_vehicles_follow_their_equations_however_time_is_cut(rng, n_cuts):
    times = np.linspace(0, 4, n_cuts + 1)
    slam = mapper(20_000, motion=Unicycle(0.3, 0.0), rng=rng)
    slam.update(np.c_[times, np.tile([1.0, 0.0], (n_cuts + 1, 1))])
    assert_mean((slam.poses[:, 0] - 4) ** 2, 0.3**2 * 4)
    slam = mapper(1, motion=Ackermann(2.0, 0.5, (3.0, 0.4), 0.0, 0.0))
    slam.update(np.c_[times, np.tile([1.0, 0.3], (n_cuts + 1, 1))])
    radius = 2.0 / np.tan(0.3)
    turn, centre = 4 / (radius - 0.5), complex(-3.0, radius - 0.4)
    place = centre - centre * np.exp(1j * turn)
    np.testing.assert_allclose(slam.poses[0], [place.real, place.imag, turn], atol=1e-4)


@pytest.mark.parametrize(
    ("options", "logs", "message"),
    [
        ({"range_noise": 0}, [], "range_noise must be"),
        ({"motion": Unicycle}, [], "motion must be a function"),
        ({"initial_pose": [0, 0]}, [], "initial_pose must be"),
        ({"n_particles": 10**9, "n_candidates": 10**9}, [], "GB of memory"),
        ({}, [([(1, 1, 0), (0, 1, 0)], None)], r"controls\[1, 0\] is 0.0, after 1.0"),
        ({}, [([(1, 1, 0)], None), (None, [(0, 1, 0)])], r"readings\[0, 0\] is 0.0, after 1.0"),
        ({}, [([(0, np.nan, 0)], None)], r"controls\[0, 1\] is nan"),
        ({}, [([(0, 1), (1, 1)], None)], r"must be \(time, speed, rate of turn\)"),
        ({}, [([(0, 1, 0)], None), ([(1, 1)], None)], "has had 3 entries"),
        ({}, [(None, [(0, -1, 0)])], "range must be above zero"),
        ({}, [(None, [(0, 1)])], "has 2 entries"),
        ({}, [(None, [(0, 1, 0)]), (None, [(0, 1, 0, 3)])], "always or never"),
        ({}, [(None, [(0, 1, 0, 3)]), (None, [(0, 1, 0)])], "always or never"),
        (
            {"motion": lambda pose, step: pose[:2]},
            [([(0, 1), (1, 1)], None)],
            r"motion\(\) returned",
        ),
    ],
)
def test_bad_input(options, logs, message):
    def run():
        slam = fm.FastSLAM(**{"range_noise": 1, "bearing_noise": 0.1, **options})
        for pair in logs:
            slam.update(*pair)

    with pytest.raises((TypeError, ValueError), match=message):
        run()


@pytest.mark.parametrize("angle", [1e-9, np.pi / 2, np.pi, 2 * np.pi, -5.0])
def test_a_control_that_is_held_gives_an_arc(angle):
    for motion, control in (
        (Unicycle(0.0, 0.0), [1.0, np.sign(angle)]),
        (Ackermann(1.0, speed_noise=0.0, steering_noise=0.0), [1.0, np.sign(angle) * np.pi / 4]),
    ):
        pose = motion([0.0, 0.0, 0.0], fm.Step(dt=abs(angle), input=control))
        expected = [np.sin(abs(angle)), np.sign(angle) * (1 - np.cos(angle)), angle]
        np.testing.assert_allclose(pose, expected, atol=1e-12)


def test_a_scan_cannot_be_split_nor_a_filter_copied():
    slam = fm.FastSLAM(0.1, 0.01, rng=0)
    slam.update(readings=[(0.0, 5.0, 0.0, 3), (0.0, np.nan, np.nan, np.nan)])
    with pytest.raises(ValueError, match=r"scan at time 0\.0 has been taken"):
        slam.update(readings=(0.0, 5.1, 0.0, 4))
    assert np.arange(9)[slam.landmarks().ids].tolist() == [3]
    with pytest.raises(TypeError, match="cannot be copied"):
        copy.copy(slam)


def test_the_weights_sum_to_one_after_an_absurd_reading():
    slam = mapper(8, motion=Unicycle(0.0, 0.0))
    slam.update([(0, 1, 0)], [(0, 5, 0, 1), (1, 1e20, 0, 1)])
    assert slam.weights.sum() == pytest.approx(1)
    assert slam.pose == pytest.approx([1, 0, 0])
