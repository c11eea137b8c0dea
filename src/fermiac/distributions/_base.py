"""What all distributions share."""

import math
from types import FunctionType
from typing import Any, ClassVar

import numpy as np

from fermiac._arguments import Seed, as_levels, as_shape
from fermiac._errors import NoDensityError
from fermiac._runtime import require_memory
from fermiac._trace.layout import as_value
from fermiac._trace.sources import Shape, Source, source_for
from fermiac._trace.traced import Traced
from fermiac.distributions._formulas import has_a_zero, is_always
from fermiac.distributions._parameters import REAL, SCALE, checked

Size = int | tuple[int, ...] | None


class Distribution:
    """The base of all distributions. Subclass it to write your own.

    An observation needs only `logpdf`; a transition needs `sample`, and `logpdf` as well for
    backward smoothing. Written in NumPy, with draws from other distributions, both are traced
    like the rest of a model.

    Examples
    --------
    >>> import numpy as np
    >>> from fermiac.distributions import Distribution, Exponential
    >>> class Gumbel(Distribution):
    ...     def __init__(self, loc):
    ...         self.loc = loc
    ...
    ...     def logpdf(self, value):
    ...         return self.loc - value - np.exp(self.loc - value)
    ...
    ...     def sample(self, size=None, *, rng=None):
    ...         return self.loc - np.log(Exponential().sample(size, rng=rng))
    >>> float(Gumbel(2.0).logpdf(2.0))
    -1.0
    """

    def sample(self, size: Size = None, *, rng: Seed = None) -> Any:
        """Draw values.

        Parameters
        ----------
        size : int or tuple of int, optional
            The shape of the array of draws, to which the parameters must broadcast. By default
            it is their own shape. A vector-valued distribution adds its axis at the end.
        rng : optional
            Anything that ``numpy.random.default_rng`` accepts. In a model leave it out: the
            draw then comes from the run's own stream.
        """
        raise NotImplementedError(f"{type(self).__name__} defines no sample method")

    def logpdf(self, value: Any) -> Any:
        """The log of the density, or of the probability if discrete; -inf off the support."""
        raise NoDensityError(f"{type(self).__name__} defines no logpdf method")


def _renamed(function: FunctionType, name: str) -> FunctionType:
    twin = FunctionType(function.__code__, function.__globals__, closure=function.__closure__)
    twin.__defaults__, twin.__kwdefaults__ = function.__defaults__, function.__kwdefaults__
    twin.__qualname__, twin.__annotations__ = name, function.__annotations__
    return twin


class Family(Distribution):
    """A built-in distribution: one formula for traced and plain values alike.

    A subclass checks its parameters, calls `_broadcast`, and defines `_draw` and `_logpdf`.
    """

    _shown: ClassVar[tuple[str, ...]] = ()
    # The shape of one draw is the parameters' `_batch` shape followed by `_event`.
    _batch: Shape = ()
    _event: Shape = ()

    def __init_subclass__(cls) -> None:
        own, is_ours = {"sample", "logpdf"} & set(vars(cls)), cls.__module__.startswith("fermiac.")
        if own and not is_ours:
            raise TypeError(
                f"{cls.__name__} overrides {min(own)} of a built-in distribution, which filters "
                "and samplers would pass over. Subclass Distribution, and call the built-in one."
            )
        if is_ours and "__init__" not in vars(cls) and type(cls.__init__) is FunctionType:
            # Python names the function in its error for a wrong argument.
            name = f"{cls.__name__}.__init__"
            cls.__init__ = _renamed(cls.__init__, name)  # type: ignore[method-assign]

    def _common_shape(self, **shapes: Shape) -> Shape:
        try:
            shape = np.broadcast_shapes(*shapes.values())
        except ValueError:
            raise ValueError(f"{self._describe(shapes)} do not broadcast together") from None
        if math.prod(shape) > max(map(math.prod, shapes.values())):
            require_memory(2 * math.prod(shape + self._event), self._describe(shapes))
        return shape

    def _describe(self, shapes: dict[str, Shape]) -> str:
        listed = " and ".join(f"{name} of shape {shape}" for name, shape in shapes.items() if shape)
        return f"{type(self).__name__}: {listed}"

    def _broadcast(self, **shapes: Shape) -> None:
        """Set `_batch` from the shapes of all the parameters, less any axes of one draw."""
        if any(shapes.values()):
            self._batch = self._common_shape(**shapes)

    def _check_fit(self, name: str, shape: Shape) -> None:
        """Check the shape of an argument against one draw's and against the parameters'."""
        if self._event:
            if shape[-1:] != self._event:
                raise ValueError(
                    f"{type(self).__name__}: the last axis of {name} must have length "
                    f"{self._event[0]}, got shape {shape}"
                )
            shape = shape[:-1]
        if self._batch and shape and shape != self._batch:
            self._common_shape(**{name: shape}, parameters=self._batch)

    def _draw(self, source: Source, shape: Shape) -> Any:
        raise NotImplementedError

    def _logpdf(self, value: Any) -> Any:
        raise NotImplementedError

    def _logpdf_observed(self, value: Any) -> Any:
        """The marginal log-density of the entries that are not NaN."""
        return np.where(np.isnan(value), 0.0, self._logpdf(value))

    def _shape_for(self, size: Any) -> Shape:
        lengths = size if isinstance(size, tuple | list) else (size,)
        shape = as_shape([n.__index__() if isinstance(n, Traced) else n for n in lengths])
        pairs = zip(reversed(self._batch), reversed(shape), strict=False)
        if len(self._batch) > len(shape) or any(own not in (1, wanted) for own, wanted in pairs):
            raise ValueError(
                f"size={size} does not fit parameters of shape {self._batch}; for that many "
                f"draws of each, pass size={shape + self._batch}"
            )
        require_memory(2 * math.prod(shape + self._event), f"size={size}")
        return shape

    def sample(self, size: Size = None, *, rng: Seed = None) -> Any:
        shape = self._batch if size is None else self._shape_for(size)
        with np.errstate(all="ignore"):
            return self._draw(source_for(rng), shape)[()]

    def logpdf(self, value: Any) -> Any:
        value = as_value("value", value).astype(float, copy=False)
        self._check_fit("value", value.shape)
        with np.errstate(all="ignore"):
            return self._logpdf(value)[()]

    def __repr__(self) -> str:
        def show(value: Any) -> str:
            if isinstance(value, Traced | tuple):
                return repr(value)
            return repr(value.tolist()) if value.size <= 16 else f"<array of shape {value.shape}>"

        shown = ", ".join(f"{name}={show(getattr(self, name))}" for name in self._shown)
        return f"{type(self).__name__}({shown})"


class Univariate(Family):
    """A distribution of one number."""

    def _cdf(self, value: Any) -> Any:
        raise NotImplementedError

    def _sf(self, value: Any) -> Any:
        return 1 - self._cdf(value)

    def _ppf(self, q: Any) -> Any:
        raise NotImplementedError

    def _as_numbers(self, name: str, value: Any) -> Any:
        value = as_value(name, value).astype(float)
        self._check_fit(name, value.shape)
        return value

    def cdf(self, value: Any) -> Any:
        """The probability of a draw at or below the value."""
        value = self._as_numbers("value", value)
        with np.errstate(all="ignore"):
            return self._cdf(value)[()]

    def sf(self, value: Any) -> Any:
        """The probability of a draw above the value.

        It keeps its digits in the upper tail, except that an `InverseCDF` is good to its `u_error`.
        """
        value = self._as_numbers("value", value)
        with np.errstate(all="ignore"):
            return self._sf(value)[()]

    def ppf(self, q: Any) -> Any:
        """The quantile function: the smallest value whose `cdf` is at least `q`."""
        q = self._as_numbers("q", q)
        if isinstance(q, Traced):
            q.recorder.forbid((~((q >= 0) & (q <= 1))).node)
        else:
            q = as_levels(q)
        with np.errstate(all="ignore"):
            return self._ppf(q)[()]


class LocationScale(Univariate):
    """``loc + scale * Z``. A subclass describes Z by the methods named `_standard_*`.

    It sets any parameters of Z before this constructor runs, and lists them in `_shown`.
    A scale of zero is a point mass, which can be sampled but has no density.
    """

    _shown: ClassVar[tuple[str, ...]] = ("loc", "scale")

    def __init__(self, loc: Any = 0.0, scale: Any = 1.0):
        self.loc = checked(self, "loc", loc, REAL)
        self.scale = checked(self, "scale", scale, SCALE)
        self._broadcast(**{name: getattr(self, name).shape for name in self._shown})

    def _standard_draw(self, source: Source, shape: Shape) -> Any:
        return self._standard_ppf(source.draw("uniform", shape))

    def _standard_logpdf(self, z: Any, offset: Any) -> Any:
        """The log-density of Z plus `offset`, which is best added to the constant terms."""
        raise NotImplementedError

    def _standard_cdf(self, z: Any) -> Any:
        raise NotImplementedError

    def _standard_sf(self, z: Any) -> Any:
        return 1 - self._standard_cdf(z)

    def _standard_ppf(self, q: Any) -> Any:
        raise NotImplementedError

    def _placed(self, z: Any) -> Any:
        scaled = z if is_always(self.scale, 1) else z * self.scale
        return scaled if is_always(self.loc, 0) else scaled + self.loc

    def _draw(self, source: Source, shape: Shape) -> Any:
        z = self._standard_draw(source, shape)
        if not shape or isinstance(z, Traced):
            return self._placed(z)
        # In place, since a large new array costs more in page faults than its draws do.
        if not is_always(self.scale, 1):
            z *= self.scale
        if not is_always(self.loc, 0):
            z += self.loc
        return z

    def _logpdf(self, value: Any) -> Any:
        if has_a_zero(self.scale):
            raise NoDensityError(f"{type(self).__name__} with a scale of zero has no density")
        return self._standard_logpdf((value - self.loc) * (1.0 / self.scale), -np.log(self.scale))

    def _cdf(self, value: Any) -> Any:
        point_mass = (self.scale == 0) & (value == self.loc)
        return np.where(point_mass, 1.0, self._standard_cdf((value - self.loc) / self.scale))

    def _sf(self, value: Any) -> Any:
        point_mass = (self.scale == 0) & (value == self.loc)
        return np.where(point_mass, 0.0, self._standard_sf((value - self.loc) / self.scale))

    def _ppf(self, q: Any) -> Any:
        return np.where(self.scale == 0, self.loc, self._placed(self._standard_ppf(q)))
