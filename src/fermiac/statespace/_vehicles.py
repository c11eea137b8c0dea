"""Motion models for `FastSLAM`: functions from a pose and a step to the next pose.

Their noise is white, so its effect does not depend on how finely time is cut.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np

from fermiac.distributions import Normal
from fermiac.distributions._parameters import FINITE, POSITIVE, Domain, checked

_NOISE = Domain("from 0 to 1e150", 0.0, 1e150)


def _check(vehicle: Any, name: str, domain: Domain, shape: tuple[int, ...] = ()) -> None:
    found = checked(vehicle, name, getattr(vehicle, name), domain).shape
    if found != shape:
        raise ValueError(f"{type(vehicle).__name__}: {name} must have shape {shape}, got {found}")


def _controls(step: Any, names: str) -> Any:
    if np.shape(step.input) != (2,):
        raise ValueError(f"a row of controls must be (time, {names})")
    return step.input


def _jittered(value: Any, noise: Any, step: Any) -> Any:
    return Normal(value, noise / np.sqrt(step.dt)).sample()


def _advanced(pose: Any, forward: Any, leftward: Any, turn: Any) -> Any:
    """Follow an arc, whose chord is shorter than it and points along the heading halfway."""
    half = turn / 2
    chord = np.where(half == 0, 1.0, np.sin(half) / np.where(half == 0, 1.0, half))
    cosine, sine = chord * np.cos(pose[2] + half), chord * np.sin(pose[2] + half)
    return [
        pose[0] + forward * cosine - leftward * sine,
        pose[1] + forward * sine + leftward * cosine,
        pose[2] + turn,
    ]


@dataclass(frozen=True)
class Unicycle:
    """A vehicle whose controls are its speed and its rate of turn.

    Parameters
    ----------
    speed_noise, turn_noise : float
        The standard deviation of each control's error, averaged over one unit of time.

    Examples
    --------
    >>> import fermiac as fm
    >>> exact = fm.statespace.Unicycle(0.0, 0.0)
    >>> [float(entry) for entry in exact([0, 0, 0], fm.Step(dt=2.0, input=[1.5, 0.0]))]
    [3.0, 0.0, 0.0]
    """

    speed_noise: float = 0.1
    turn_noise: float = 0.02

    def __post_init__(self) -> None:
        _check(self, "speed_noise", _NOISE)
        _check(self, "turn_noise", _NOISE)

    def __call__(self, pose: Any, step: Any) -> Any:
        speed, rate = _controls(step, "speed, rate of turn")
        speed = _jittered(speed, self.speed_noise, step)
        rate = _jittered(rate, self.turn_noise, step)
        return _advanced(pose, speed * step.dt, 0.0, rate * step.dt)


@dataclass(frozen=True)
class Ackermann:
    """A car, whose controls are the speed of a rear wheel and the steering angle.

    The pose is that of the sensor.

    Parameters
    ----------
    wheelbase : float
    wheel_offset : float
        How far the measured wheel is to the left of the middle of the rear axle.
    sensor_offset : (float, float)
        How far the sensor is ahead of that middle, and to the left of it.
    speed_noise, steering_noise : float
        The standard deviation of each control's error, averaged over one unit of time. The
        steering's is that of the angle's tangent.

    Examples
    --------
    >>> import fermiac as fm
    >>> exact = fm.statespace.Ackermann(2.5, speed_noise=0.0, steering_noise=0.0)
    >>> round(float(exact([0, 0, 0], fm.Step(dt=0.1, input=[5.0, 0.1]))[2]), 3)
    0.02
    """

    wheelbase: float
    wheel_offset: float = 0.0
    sensor_offset: tuple[float, float] = (0.0, 0.0)
    speed_noise: float = 0.1
    steering_noise: float = 0.01

    def __post_init__(self) -> None:
        _check(self, "wheelbase", POSITIVE)
        _check(self, "wheel_offset", FINITE)
        _check(self, "sensor_offset", FINITE, (2,))
        _check(self, "speed_noise", _NOISE)
        _check(self, "steering_noise", _NOISE)

    def __call__(self, pose: Any, step: Any) -> Any:
        wheel, angle = _controls(step, "wheel speed, steering angle")
        tangent, (ahead, left) = np.tan(angle), self.sensor_offset
        speed = wheel / (1 - tangent * self.wheel_offset / self.wheelbase)
        distance = _jittered(speed, self.speed_noise, step) * step.dt
        turn = speed * step.dt / self.wheelbase * _jittered(tangent, self.steering_noise, step)
        turn = turn + (distance - speed * step.dt) * (tangent / self.wheelbase)
        return _advanced(pose, distance - turn * left, turn * ahead, turn)
