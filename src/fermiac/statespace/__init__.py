"""State-space models, their filters and their smoothers.

A `Program` traces a model into *stages*, each a function of a particle and a row of the data. A
filter is a choice of stages (`_routes`, or `_rao_blackwell` for particles that carry Kalman
filters), which `_rig` hands to the one step loop in batch or online. A `View` says what a
particle's rows mean. The smoothers share `_smoother`, which has the transition's density.

The online filter keeps its core in a `Session`, reads a row by `_rows`, its time by `_timeline`,
and its file by `_saved_filter`. A small batch run leaves its core in `_spares`, for the next.
"""

from fermiac.statespace._compiled_model import CompiledModel
from fermiac.statespace._conditionally_linear import ConditionallyLinear
from fermiac.statespace._explain import Explanation, explain
from fermiac.statespace._filter import FilterResult, particle_filter
from fermiac.statespace._forecast import Forecast
from fermiac.statespace._history import History
from fermiac.statespace._kalman import KalmanResult, kalman_filter, kalman_smoother
from fermiac.statespace._linear import Linear
from fermiac.statespace._linear_gaussian import LinearGaussian
from fermiac.statespace._model import StateSpaceModel
from fermiac.statespace._online import ParticleFilter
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
