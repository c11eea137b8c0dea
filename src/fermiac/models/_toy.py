from dataclasses import dataclass
from typing import Any

import numpy as np

from fermiac.distributions import Normal
from fermiac.statespace import StateSpaceModel, Step


@dataclass
class NonlinearToy(StateSpaceModel):
    """The classic test of particle filters. Only the square is observed, so the sign is unsure.

    ::

        x[0] ~ N(0, initial_var)
        x[t] ~ N(x/2 + 25 x / (1 + x**2) + 8 cos(1.2 t), transition_var),  x = x[t-1]
        y[t] ~ N(x[t]**2 / 20, observation_var)

    Here t is ``step.time``, by default the index of the new state.

    Parameters
    ----------
    initial_var, transition_var, observation_var : float

    Examples
    --------
    >>> import fermiac as fm
    >>> states, observations = fm.models.NonlinearToy().simulate(100, rng=0)
    >>> states.shape
    (100,)
    """

    initial_var: float = 10.0
    transition_var: float = 10.0
    observation_var: float = 1.0

    def initial(self) -> Any:
        for name in ("initial_var", "transition_var", "observation_var"):
            self._check_parameter(name, 0)
        return Normal(0.0, np.sqrt(self.initial_var))

    def transition(self, x: Any, step: Step) -> Any:
        mean = x / 2 + 25 * x / (1 + x**2) + 8 * np.cos(1.2 * step.time)
        return Normal(mean, np.sqrt(self.transition_var))

    def observation(self, x: Any, step: Step) -> Any:
        return Normal(x**2 / 20, np.sqrt(self.observation_var))
