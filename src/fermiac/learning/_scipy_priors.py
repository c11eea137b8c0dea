"""SciPy's common distributions in a form that can be traced, and so costs a chain nothing."""

from collections.abc import Callable
from typing import Any

import numpy as np

from fermiac import distributions as own

# From SciPy's shape parameters to its standard form.
_STANDARD: dict[str, Callable[..., Any]] = {
    "norm": own.Normal,
    "t": own.StudentT,
    "cauchy": own.Cauchy,
    "laplace": own.Laplace,
    "uniform": own.Uniform,
    "beta": own.Beta,
    "expon": own.Exponential,
    "gamma": own.Gamma,
    "invgamma": own.InverseGamma,
    "halfnorm": own.HalfNormal,
    "halfcauchy": own.HalfCauchy,
    "lognorm": lambda s: own.LogNormal(0.0, s),
}


class _Placed:
    def __init__(self, standard: Any, loc: Any, scale: Any):
        self.standard, self.loc, self.scale = standard, np.asarray(loc), np.asarray(scale)

    def logpdf(self, value: Any) -> Any:
        return self.standard.logpdf((value - self.loc) / self.scale) - np.log(self.scale)


def traceable(law: Any) -> Any:
    """Something with the same `logpdf`, which is the law itself unless it is one of these."""
    family: Any = getattr(law, "dist", None)
    if not type(family).__module__.startswith("scipy.") or family.name not in _STANDARD:
        return law
    shapes = (law.dist.shapes or "").replace(",", " ").split()
    given = dict(zip([*shapes, "loc", "scale"], law.args, strict=False)) | law.kwds
    standard = _STANDARD[law.dist.name](*(given[name] for name in shapes))
    return _Placed(standard, given.get("loc", 0.0), given.get("scale", 1.0))
