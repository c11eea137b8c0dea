"""FastSLAM on the Victoria Park data, against GPS.

    python benchmarks/slam.py FOLDER [--plot map.png]

The folder has inputs.dat, measurements.dat and gps.dat: the Australian Centre for Field Robotics'
recording, in the text form of Leung and Inostroza's RFS-SLAM.
"""

import argparse
import time
from pathlib import Path

import numpy as np
from report import describe_machine, header, row, versions_of

import fermiac as fm

CAR = fm.statespace.Ackermann(2.83, 0.76, (3.78, 0.50), speed_noise=0.1, steering_noise=0.02)
SENSOR = {"range_noise": 1.0, "bearing_noise": 0.05, "gate": 4.0}


def read(folder):
    controls, readings, gps = (
        np.loadtxt(Path(folder, f"{name}.dat")) for name in ("inputs", "measurements", "gps")
    )
    return controls, readings[:, :3] - [0, 0, np.pi / 2], gps


def fit_to_gps(times, poses, gps):
    """The RMS distance after the best rigid motion, and that motion, on complex numbers."""
    gps = gps[(gps[:, 0] >= times[0]) & (gps[:, 0] <= times[-1])]
    ours = np.interp(gps[:, 0], times, poses[:, :2] @ [1, 1j])
    theirs = gps[:, 1:] @ [1, 1j]
    turn = np.exp(1j * np.angle(np.vdot(ours - ours.mean(), theirs - theirs.mean())))

    def place(points):
        return (points - ours.mean()) * turn + theirs.mean()

    return np.sqrt(np.mean(abs(place(ours) - theirs) ** 2)), place


def draw(slam, gps, path):
    from matplotlib import pyplot

    (times, poses), landmarks = slam.path(), slam.landmarks()
    _, place = fit_to_gps(times, poses, gps)
    track = place(poses[:, :2] @ [1, 1j])
    trees = place(landmarks.mean[landmarks.n_sightings >= 5] @ [1, 1j])
    _, ax = pyplot.subplots(figsize=(7, 6), layout="constrained")
    ax.plot(gps[:, 1], gps[:, 2], ".", color="0.6", ms=2, label="GPS")
    ax.plot(track.real, track.imag, lw=0.8, label="FastSLAM")
    ax.plot(trees.real, trees.imag, "^", color="C2", ms=3, label="trees")
    ax.set(aspect="equal", xlabel="metres", ylabel="metres")
    ax.legend()
    pyplot.savefig(path, dpi=90)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder")
    parser.add_argument("--seeds", type=int, default=5)
    parser.add_argument("--candidates", type=int, default=1)
    parser.add_argument("--plot")
    arguments = parser.parse_args()
    controls, readings, gps = read(arguments.folder)
    describe_machine(versions_of("numpy"))
    header("slam", "Seed", "RMS from GPS", "Landmarks", "Times real time")
    for seed in range(arguments.seeds):
        start = time.perf_counter()
        slam = fm.FastSLAM(
            **SENSOR, motion=CAR, n_candidates=arguments.candidates, workers=1, rng=seed
        )
        slam.update(controls, readings)
        speed = np.ptp(controls[:, 0]) / (time.perf_counter() - start)
        error, _ = fit_to_gps(*slam.path(), gps)
        row(seed, f"{error:.1f} m", len(slam.landmarks()), f"{speed:.0f}")
    if arguments.plot:
        draw(slam, gps, arguments.plot)


if __name__ == "__main__":
    main()
