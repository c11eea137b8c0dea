"""State-space models, their filters and their smoothers."""

from fermiac.statespace._compiled_model import CompiledModel
from fermiac.statespace._explain import Explanation, explain
from fermiac.statespace._filter import FilterResult, particle_filter
from fermiac.statespace._history import History
from fermiac.statespace._kalman import KalmanResult, kalman_filter, kalman_smoother
from fermiac.statespace._linear_gaussian import LinearGaussian
from fermiac.statespace._model import StateSpaceModel
from fermiac.statespace._online import Forecast, ParticleFilter
from fermiac.statespace._series import Step
from fermiac.statespace._smooth import SmoothResult, smooth

__all__ = [
    "CompiledModel",
    "Explanation",
    "FilterResult",
    "Forecast",
    "History",
    "KalmanResult",
    "LinearGaussian",
    "ParticleFilter",
    "SmoothResult",
    "StateSpaceModel",
    "Step",
    "explain",
    "kalman_filter",
    "kalman_smoother",
    "particle_filter",
    "smooth",
]
