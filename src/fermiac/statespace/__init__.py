"""State-space models, their filters and their smoothers."""

from fermiac.statespace._compiled_model import CompiledModel
from fermiac.statespace._conditionally_linear import ConditionallyLinear
from fermiac.statespace._explain import Explanation, explain
from fermiac.statespace._filter import FilterResult, particle_filter
from fermiac.statespace._history import History
from fermiac.statespace._kalman import KalmanResult, kalman_filter, kalman_smoother
from fermiac.statespace._linear import Linear
from fermiac.statespace._linear_gaussian import LinearGaussian
from fermiac.statespace._model import StateSpaceModel
from fermiac.statespace._online import Forecast, ParticleFilter
from fermiac.statespace._rig import Lagged, StdErrors
from fermiac.statespace._series import Step
from fermiac.statespace._slam import FastSLAM, Landmarks
from fermiac.statespace._smooth import MapPath, SmoothResult, map_path, smooth
from fermiac.statespace._suggest import suggest_particles
from fermiac.statespace._switching import SwitchingLinear
from fermiac.statespace._vehicles import Ackermann, Unicycle

__all__ = [
    "Ackermann",
    "CompiledModel",
    "ConditionallyLinear",
    "Explanation",
    "FastSLAM",
    "FilterResult",
    "Forecast",
    "History",
    "KalmanResult",
    "Lagged",
    "Landmarks",
    "Linear",
    "LinearGaussian",
    "MapPath",
    "ParticleFilter",
    "SmoothResult",
    "StateSpaceModel",
    "StdErrors",
    "Step",
    "SwitchingLinear",
    "Unicycle",
    "explain",
    "kalman_filter",
    "kalman_smoother",
    "map_path",
    "particle_filter",
    "smooth",
    "suggest_particles",
]
