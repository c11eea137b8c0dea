"""Motion models for `FastSLAM`: functions from a pose and a step to the next pose.

Their noise is white, so its effect does not depend on how finely time is cut.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np

from fermiac.distributions import Normal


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

    Each noise is the standard deviation of that control's error, averaged over one unit of time.

    Examples
    --------
    >>> import fermiac as fm
    >>> exact = fm.statespace.Unicycle(0.0, 0.0)
    >>> [float(entry) for entry in exact([0, 0, 0], fm.Step(dt=2.0, input=[1.5, 0.0]))]
    [3.0, 0.0, 0.0]
    """

    speed_noise: float = 0.1
    turn_noise: float = 0.02

    def __call__(self, pose: Any, step: Any) -> Any:
        speed, rate = _controls(step, "speed, rate of turn")
        speed, rate = (
            _jittered(speed, self.speed_noise, step),
            _jittered(rate, self.turn_noise, step),
        )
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

    def __call__(self, pose: Any, step: Any) -> Any:
        wheel, angle = _controls(step, "wheel speed, steering angle")
        tangent, (ahead, left) = np.tan(angle), self.sensor_offset
        speed = wheel / (1 - tangent * self.wheel_offset / self.wheelbase)
        distance = _jittered(speed, self.speed_noise, step) * step.dt
        turn = speed * step.dt / self.wheelbase * _jittered(tangent, self.steering_noise, step)
        turn = turn + (distance - speed * step.dt) * (tangent / self.wheelbase)
        return _advanced(pose, distance - turn * left, turn * ahead, turn)
