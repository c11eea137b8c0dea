"""Monte Carlo inference for models written in plain NumPy, at vector speed."""

from fermiac import datasets, distributions, models, plot, sampling, statespace
from fermiac._errors import (
    BudgetError,
    ErrorBarWarning,
    ModelError,
    SlowPathWarning,
    WeightCollapseWarning,
    ZeroLikelihoodError,
)
from fermiac._runtime import get_include, runtime_info
from fermiac._trace.compiled import compiled
from fermiac._trace.vectorized import vectorized
from fermiac._version import __version__ as __version__
from fermiac.statespace import (
    CompiledModel,
    LinearGaussian,
    ParticleFilter,
    StateSpaceModel,
    Step,
    explain,
    kalman_filter,
    kalman_smoother,
    particle_filter,
    smooth,
)

__all__ = [
    "BudgetError",
    "CompiledModel",
    "ErrorBarWarning",
    "LinearGaussian",
    "ModelError",
    "ParticleFilter",
    "SlowPathWarning",
    "StateSpaceModel",
    "Step",
    "WeightCollapseWarning",
    "ZeroLikelihoodError",
    "compiled",
    "datasets",
    "distributions",
    "explain",
    "get_include",
    "kalman_filter",
    "kalman_smoother",
    "models",
    "particle_filter",
    "plot",
    "runtime_info",
    "sampling",
    "smooth",
    "statespace",
    "vectorized",
]
