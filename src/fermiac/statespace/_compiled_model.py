"""A model whose parts are compiled functions."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from fermiac._arguments import as_shape
from fermiac._errors import NoDensityError
from fermiac._trace.compiled import compiled
from fermiac.distributions._base import Distribution, Size
from fermiac.statespace._limits import MOST_ROW_ENTRIES, MOST_STATE_ENTRIES
from fermiac.statespace._model import StateSpaceModel


@dataclass
class CompiledLaw(Distribution):
    """A compiled sampler and density, which take the value after `given` and before `step`."""

    sampler: Callable[..., Any] | None
    density: Callable[..., Any] | None
    given: Any = None
    step: Any = None

    def sample(self, size: Size = None, *, rng: Any = None) -> Any:
        if self.sampler is None:
            raise TypeError("to be simulated, a CompiledModel needs observation=")
        return self.sampler(self.given, self.step)

    def logpdf(self, value: Any) -> Any:
        if self.density is None:
            raise NoDensityError("the CompiledModel was given no transition_density")
        return self.density(self.given, value, self.step)


def _checked_shape(name: str, value: Any, most: int) -> tuple[int, ...]:
    shape = as_shape(value, name)
    if not 0 < math.prod(shape) <= most:
        raise ValueError(f"{name} must have from 1 to {most:,} entries, got {value}")
    return shape


class CompiledModel(StateSpaceModel):
    """A state-space model given as compiled batch callbacks, each as for `fermiac.compiled`.

    Below, *step* is the index, the time, dt and then any inputs. A missing entry of y is NaN.

    Parameters
    ----------
    initial : callback
        From nothing to a state.
    transition : callback
        From (state, step) to a new state.
    observation_density : callback
        From (state, y, step) to a log-density.
    state_shape : int or tuple of int
        By default the state is a scalar.
    transition_density : callback, optional
        From (state, new state, step) to a log-density, which backward smoothing needs.
    observation : callback, optional
        From (state, step) to an observation, which `simulate` and forecasts need.
    observation_shape : int or tuple of int
        That of what `observation` draws.
    user_data : ndarray, pointer or address, optional
        Passed to every callback.

    Examples
    --------
    >>> import fermiac as fm
    >>> from fermiac.capi import Callback
    >>> @Callback
    ... def zeros(n, points, n_in, out, n_out, rng, user_data):
    ...     for i in range(n):
    ...         out[i] = 0.0
    ...     return n
    >>> fm.particle_filter(fm.CompiledModel(zeros, zeros, zeros), [1.0, 2.0], 10).mean
    array([0., 0.])
    """

    def __init__(
        self,
        initial: Any,
        transition: Any,
        observation_density: Any,
        state_shape: Any = (),
        *,
        transition_density: Any = None,
        observation: Any = None,
        observation_shape: Any = (),
        user_data: Any = None,
    ):
        def wrap(name: str, callback: Any, shape: Any = ()) -> Any:
            try:
                return compiled(callback, shape, user_data=user_data)
            except (TypeError, ValueError) as error:
                raise type(error)(f"{name}: {error}") from None

        state = _checked_shape("state_shape", state_shape, MOST_STATE_ENTRIES)
        seen = _checked_shape("observation_shape", observation_shape, MOST_ROW_ENTRIES)
        self._initial = wrap("initial", initial, state)
        self._move = wrap("transition", transition, state)
        self._weigh = wrap("observation_density", observation_density)
        self._score = self._emit = None
        if transition_density is not None:
            self._score = wrap("transition_density", transition_density)
        if observation is not None:
            self._emit = wrap("observation", observation, seen)

    def initial(self) -> Any:
        return self._initial()

    def transition(self, x: Any, step: Any) -> Any:
        return CompiledLaw(self._move, self._score, x, step)

    def observation(self, x: Any, step: Any) -> Any:
        return CompiledLaw(self._emit, self._weigh, x, step)
