"""Ready-made models, written with the public API.

The one exception is `_check_parameter`, which `initial` calls, since parameters may be assigned to.
"""

from fermiac.models._bearings import BearingsOnly
from fermiac.models._sir import SIR
from fermiac.models._toy import NonlinearToy
from fermiac.models._volatility import StochasticVolatility
from fermiac.statespace import LinearGaussian

__all__ = ["SIR", "BearingsOnly", "LinearGaussian", "NonlinearToy", "StochasticVolatility"]
