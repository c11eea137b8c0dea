"""Monte Carlo inference for models written in plain NumPy, at vector speed."""

import importlib as _importlib
import typing as _typing

from fermiac._version import __version__ as __version__

if _typing.TYPE_CHECKING:
    from fermiac import (
        capi,
        datasets,
        distributions,
        graphical,
        learning,
        mcmc,
        models,
        plot,
        sampling,
        statespace,
    )
    from fermiac._errors import (
        BudgetError,
        ConvergenceWarning,
        ErrorBarWarning,
        FileFormatError,
        ImpossibleEvidenceError,
        ModelError,
        SlowPathWarning,
        WeightCollapseWarning,
        ZeroLikelihoodError,
    )
    from fermiac._runtime import get_include, runtime_info
    from fermiac._trace.compiled import compiled
    from fermiac._trace.vectorized import vectorized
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
    "FileFormatError",
    "ImpossibleEvidenceError",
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
    "capi",
    "compiled",
    "datasets",
    "distributions",
    "explain",
    "get_include",
    "graphical",
    "kalman_filter",
    "kalman_smoother",
    "learning",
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

_PACKAGES = "capi datasets distributions graphical learning mcmc models plot sampling statespace"
_HOMES = {
    "compiled": "_trace.compiled",
    "vectorized": "_trace.vectorized",
    "get_include": "_runtime",
    "runtime_info": "_runtime",
}


def _load(name: str) -> object:
    """Import a name at its first use, so that a program pays only for the parts that it runs."""
    if name in _PACKAGES.split():
        return _importlib.import_module(f"fermiac.{name}")
    if name not in __all__:
        raise AttributeError(f"module 'fermiac' has no attribute {name!r}")
    home = _HOMES.get(name, "_errors" if name.endswith(("Error", "Warning")) else "statespace")
    globals()[name] = getattr(_importlib.import_module(f"fermiac.{home}"), name)
    return globals()[name]


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__})


if not _typing.TYPE_CHECKING:  # So that a type checker still reports a misspelt name.
    __getattr__ = _load
