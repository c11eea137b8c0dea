from dataclasses import dataclass
from typing import Any

import numpy as np

from fermiac.distributions import Distribution, MultivariateNormal, Normal
from fermiac.statespace import StateSpaceModel, Step


def _wrapped(angle: Any) -> Any:
    return angle - 2 * np.pi * np.rint(angle * (0.5 / np.pi))


@dataclass
class _Bearing(Distribution):
    """An angle with normal noise that is small beside a turn: 3.14 is next to -3.14."""

    loc: Any
    scale: float

    def sample(self, size: Any = None, *, rng: Any = None) -> Any:
        return _wrapped(Normal(self.loc, self.scale).sample(size, rng=rng))

    def logpdf(self, value: Any) -> Any:
        return Normal(0.0, self.scale).logpdf(_wrapped(value - self.loc))


@dataclass
class BearingsOnly(StateSpaceModel):
    """A target in the plane, of which a sensor measures only the direction.

    The state is ``[east, north, east velocity, north velocity]``. The velocity is a Brownian
    motion, integrated exactly over ``step.dt``. The observation is ``arctan2(north, east)`` as
    seen from the sensor, in radians. The sensor is at the origin, or at ``step.input``.

    Parameters
    ----------
    initial_mean, initial_scale : tuple of 4 floats
        The mean and standard deviation of each entry of the first state.
    acceleration_noise : float
        The standard deviation of the change in each velocity over one unit of time.
    bearing_noise : float
        The standard deviation of the measurement, at most about half a radian.

    Examples
    --------
    >>> import fermiac as fm
    >>> states, bearings = fm.models.BearingsOnly().simulate(24, rng=0)
    >>> states.shape, bearings.shape
    ((24, 4), (24,))
    """

    initial_mean: tuple[float, ...] = (-0.05, 0.7, 0.001, -0.055)
    initial_scale: tuple[float, ...] = (0.1, 0.1, 0.005, 0.01)
    acceleration_noise: float = 0.001
    bearing_noise: float = 0.05

    def initial(self) -> Any:
        self._check_parameter("initial_mean", shape=(4,))
        self._check_parameter("initial_scale", 0, shape=(4,))
        self._check_parameter("acceleration_noise", 0)
        self._check_parameter("bearing_noise", 0)
        return Normal(self.initial_mean, self.initial_scale)

    def transition(self, x: Any, step: Step) -> Any:
        drifted = np.concatenate([x[:2] + x[2:] * step.dt, x[2:]])
        dt = step.dt
        one_axis = self.acceleration_noise**2 * np.stack([dt**3 / 3, dt**2 / 2, dt**2 / 2, dt])
        return MultivariateNormal(drifted, np.kron(one_axis.reshape(2, 2), np.eye(2)))

    def observation(self, x: Any, step: Step) -> Any:
        if step.input is not None and np.shape(step.input) != (2,):
            raise ValueError(
                f"a row of inputs must be (east, north), got shape {np.shape(step.input)}"
            )
        east, north = x[:2] if step.input is None else x[:2] - step.input
        return _Bearing(np.arctan2(north, east), self.bearing_noise)
