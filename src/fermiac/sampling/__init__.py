"""Exact samplers, and estimates with error bars.

A log-density or any other function is written for one point in plain NumPy, and is traced as a
model's methods are. Samplers that are built once (`AliasTable`, `CumulativeTable`,
`InverseCDF`) are distributions too. `WeightedSample` is the library's one type for weighted draws.
"""

from fermiac.sampling._adaptive_rejection import AdaptiveRejection
from fermiac.sampling._categorical import (
    multinomial_counts,
    sample_rows,
    sample_without_replacement,
)
from fermiac.sampling._cross_entropy import cross_entropy
from fermiac.sampling._estimate import Estimate
from fermiac.sampling._expectation import expectation
from fermiac.sampling._importance import importance_sample
from fermiac.sampling._inverse_cdf import InverseCDF
from fermiac.sampling._lcg import LCG
from fermiac.sampling._rare_event import RareEventResult, rare_event
from fermiac.sampling._rejection import RejectionResult, rejection_sample
from fermiac.sampling._resampling import ess, resample
from fermiac.sampling._tables import AliasTable, CumulativeTable
from fermiac.sampling._weighted import WeightedSample

__all__ = [
    "LCG",
    "AdaptiveRejection",
    "AliasTable",
    "CumulativeTable",
    "Estimate",
    "InverseCDF",
    "RareEventResult",
    "RejectionResult",
    "WeightedSample",
    "cross_entropy",
    "ess",
    "expectation",
    "importance_sample",
    "multinomial_counts",
    "rare_event",
    "rejection_sample",
    "resample",
    "sample_rows",
    "sample_without_replacement",
]
