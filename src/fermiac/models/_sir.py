from dataclasses import dataclass
from typing import Any

import numpy as np

from fermiac.distributions import Binomial, Poisson
from fermiac.statespace import StateSpaceModel, Step


@dataclass
class SIR(StateSpaceModel):
    """A stochastic epidemic in a closed population, with a reported count.

    The state is a dict of the integers ``"S"``, ``"I"`` and ``"R"``. The time between two rows
    is cut into `n_substeps`. In each, the flows S to I, I to R and out of R are binomial, with
    probability ``1 - exp(-rate * duration)``. The first row is the start of the outbreak: put
    NaN there if it was not observed. The transition has no density.

    The defaults are a fit to the 1978 outbreak of influenza in an English boarding school, in
    which R is the boys confined to bed.

    Parameters
    ----------
    infection_rate : float
        Each susceptible is infected at this rate times ``I / population``.
    recovery_rate, removal_rate : float
        The rates at which each person leaves I, and leaves R.
    reporting : float
        The count is Poisson with mean ``reporting * x[observed] + background``.
    observed : {"S", "I", "R"}
    background : float
    population, initial_infected : int
    n_substeps : int
        At most 1,000.

    Examples
    --------
    >>> import fermiac as fm
    >>> states, in_bed = fm.models.SIR().simulate(15, rng=0)
    >>> int(states["S"][0]), in_bed.shape
    (762, (15,))
    """

    infection_rate: float = 3.65096
    recovery_rate: float = 2.09665
    removal_rate: float = 0.332468
    reporting: float = 0.97243
    observed: str = "R"
    background: float = 1e-6
    population: int = 763
    initial_infected: int = 1
    n_substeps: int = 12

    def initial(self) -> Any:
        for name in ("infection_rate", "recovery_rate", "removal_rate", "reporting", "background"):
            self._check_parameter(name, 0)
        self._check_parameter("population", 1, 2**53, whole=True)
        self._check_parameter("initial_infected", 0, 2**53, whole=True)
        # Each substep is traced, which takes about 2 ms.
        self._check_parameter("n_substeps", 1, 1000, whole=True)
        if self.initial_infected > self.population:
            raise ValueError(
                f"initial_infected must be from 0 to the population, got {self.initial_infected}"
            )
        if not isinstance(self.observed, str) or self.observed not in ("S", "I", "R"):
            raise ValueError(f"observed must be 'S', 'I' or 'R', got {self.observed!r}")
        return {"S": self.population - self.initial_infected, "I": self.initial_infected, "R": 0}

    def transition(self, x: Any, step: Step) -> Any:
        duration = step.dt / self.n_substeps

        def flow(people: Any, rate: Any) -> Any:
            return Binomial(people, -np.expm1(rate * -duration)).sample()

        susceptible, infected, recovered = x["S"], x["I"], x["R"]
        for _ in range(int(self.n_substeps)):
            infections = flow(susceptible, infected * (self.infection_rate / self.population))
            recoveries = flow(infected, self.recovery_rate)
            removals = flow(recovered, self.removal_rate)
            susceptible = susceptible - infections
            infected = infected + infections - recoveries
            recovered = recovered + recoveries - removals
        return {"S": susceptible, "I": infected, "R": recovered}

    def observation(self, x: Any, step: Step) -> Any:
        return Poisson(self.reporting * x[self.observed] + self.background)
