"""Monte Carlo inference for models written in plain NumPy, at vector speed."""

from fermiac import datasets, distributions, mcmc, models, plot, sampling, statespace
from fermiac._errors import (
    BudgetError,
    ConvergenceWarning,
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
    ConditionallyLinear,
    FastSLAM,
    Linear,
    LinearGaussian,
    ParticleFilter,
    StateSpaceModel,
    Step,
    SwitchingLinear,
    explain,
    kalman_filter,
    kalman_smoother,
    map_path,
    particle_filter,
    smooth,
    suggest_particles,
)

__all__ = [
    "BudgetError",
    "CompiledModel",
    "ConditionallyLinear",
    "ConvergenceWarning",
    "ErrorBarWarning",
    "FastSLAM",
    "Linear",
    "LinearGaussian",
    "ModelError",
    "ParticleFilter",
    "SlowPathWarning",
    "StateSpaceModel",
    "Step",
    "SwitchingLinear",
    "WeightCollapseWarning",
    "ZeroLikelihoodError",
    "compiled",
    "datasets",
    "distributions",
    "explain",
    "get_include",
    "kalman_filter",
    "kalman_smoother",
    "map_path",
    "mcmc",
    "models",
    "particle_filter",
    "plot",
    "runtime_info",
    "sampling",
    "smooth",
    "statespace",
    "suggest_particles",
    "vectorized",
]
