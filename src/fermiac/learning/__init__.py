"""Learn the parameters of a model.

A model is given as any callable from keyword parameters to a `StateSpaceModel`, such as its class.
That callable is traced along with the model's methods, on parameters that are columns of the table
of steps. A new value is then only written into the table, and an `Engine` runs the same tapes in
the same memory. A filter is a pure function of its parameters and a seed, so tasks for an executor
are small, and any run can be repeated later to draw a path or a forecast from it.
"""

from fermiac.learning._fit import Fit, maximum_likelihood
from fermiac.learning._likelihoods import Likelihoods, log_likelihoods
from fermiac.learning._particle_gibbs import particle_gibbs
from fermiac.learning._pmmh import pmmh
from fermiac.learning._posterior import Posterior
from fermiac.learning._profile import Profile
from fermiac.learning._smc2 import SequentialPosterior, smc2
from fermiac.learning._tempered import TemperedResult, tempered_smc

__all__ = [
    "Fit",
    "Likelihoods",
    "Posterior",
    "Profile",
    "SequentialPosterior",
    "TemperedResult",
    "log_likelihoods",
    "maximum_likelihood",
    "particle_gibbs",
    "pmmh",
    "smc2",
    "tempered_smc",
]
