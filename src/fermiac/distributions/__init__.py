"""Probability distributions, for models and for use on their own.

Each has ``sample(size=None, *, rng=None)`` and ``logpdf(value)``, and in one dimension ``cdf``
and ``ppf``. Parameters broadcast as NumPy's do and, in a model, may depend on the state. They
are kept as attributes, to be read: to change one, make a new distribution.
"""

from fermiac.distributions._base import Distribution
from fermiac.distributions._bounded import Beta, TruncatedNormal, Uniform
from fermiac.distributions._discrete import (
    Bernoulli,
    Binomial,
    Categorical,
    NegativeBinomial,
    Poisson,
)
from fermiac.distributions._mixture import Mixture
from fermiac.distributions._multivariate import Dirichlet, Multinomial, MultivariateNormal
from fermiac.distributions._positive import (
    Exponential,
    Gamma,
    HalfCauchy,
    HalfNormal,
    InverseGamma,
    LogNormal,
)
from fermiac.distributions._real import Cauchy, Laplace, Normal, StudentT

__all__ = [
    "Bernoulli",
    "Beta",
    "Binomial",
    "Categorical",
    "Cauchy",
    "Dirichlet",
    "Distribution",
    "Exponential",
    "Gamma",
    "HalfCauchy",
    "HalfNormal",
    "InverseGamma",
    "Laplace",
    "LogNormal",
    "Mixture",
    "Multinomial",
    "MultivariateNormal",
    "NegativeBinomial",
    "Normal",
    "Poisson",
    "StudentT",
    "TruncatedNormal",
    "Uniform",
]
