from dataclasses import dataclass
from typing import Any

import numpy as np

from fermiac.distributions import Normal
from fermiac.statespace import StateSpaceModel, Step


@dataclass
class StochasticVolatility(StateSpaceModel):
    """Returns whose log-variance is a stationary autoregression.

    ::

        x[t] ~ Normal(mu + rho * (x[t-1] - mu), sigma)
        y[t] ~ Normal(0, exp(x[t] / 2))

    The defaults suit daily exchange-rate returns in percent.

    Parameters
    ----------
    mu : float
    rho : float
        Between -1 and 1, since the first state has the stationary distribution.
    sigma : float

    Examples
    --------
    >>> import fermiac as fm
    >>> log_variance, returns = fm.models.StochasticVolatility(rho=0.9).simulate(250, rng=0)
    >>> returns.shape
    (250,)
    """

    mu: float = -1.02
    rho: float = 0.9702
    sigma: float = 0.178

    def initial(self) -> Any:
        self._check_parameter("mu")
        self._check_parameter("rho")
        self._check_parameter("sigma", 0)
        if not -1 < self.rho < 1:
            raise ValueError(f"rho must be between -1 and 1 for a stationary start, got {self.rho}")
        return Normal(self.mu, self.sigma / np.sqrt(1 - self.rho**2))

    def transition(self, x: Any, step: Step) -> Any:
        return Normal(self.mu + self.rho * (x - self.mu), self.sigma)

    def observation(self, x: Any, step: Step) -> Any:
        return Normal(0.0, np.exp(x / 2))
