"""Models that are linear and Gaussian once part of their state is known."""

from collections.abc import Mapping
from typing import Any, ClassVar

import numpy as np

from fermiac._arguments import Seed
from fermiac.distributions import MultivariateNormal, Normal
from fermiac.distributions._joint import sampled
from fermiac.statespace._linear import Linear
from fermiac.statespace._model import StateSpaceModel

LINEAR = "linear"
METHODS = ("initial", "transition", "linear_initial", "linear_transition", "observation")


class ConditionallyLinear(StateSpaceModel):
    """A model with a sampled part u, and a linear part z that the filters integrate out.

    Each particle draws u and carries a Kalman filter for z (Rao-Blackwellisation). `initial` and
    `transition` describe u as in any model, and the other methods describe z and the data, given u.
    In results the state is a dict: z is under ``"linear"``, and u under ``"sampled"`` or, if it
    is a dict, under its own keys.

    Examples
    --------
    A level whose readings have a wandering noise:

    >>> import numpy as np
    >>> import fermiac as fm
    >>> from fermiac.distributions import Normal
    >>> class Level(fm.ConditionallyLinear):
    ...     def initial(self):
    ...         return Normal(0.0, 1.0)
    ...
    ...     def transition(self, u, step):
    ...         return Normal(0.9 * u, 0.3)
    ...
    ...     def linear_initial(self, u):
    ...         return Normal(0.0, 10.0)
    ...
    ...     def linear_transition(self, previous, u, step):
    ...         return fm.Linear(1.0, 0.1)
    ...
    ...     def observation(self, u, step):
    ...         return fm.Linear(1.0, np.exp(u))
    >>> filtered = fm.particle_filter(Level(), [3.1, 2.8, 3.3], rng=0)
    >>> sorted(filtered.mean), filtered.mean["linear"].round()
    (['linear', 'sampled'], array([3., 3., 3.]))
    """

    _sampled_name: ClassVar[str] = "sampled"

    def transition(self, u: Any, step: Any) -> Any:
        """The distribution of u at ``step.index``, or a `Linear` of the previous z."""
        raise NotImplementedError(f"{type(self).__name__} must define transition(self, u, step)")

    def linear_initial(self, u: Any) -> Any:
        """The `Normal` or `MultivariateNormal` distribution of z at the first row."""
        raise NotImplementedError(f"{type(self).__name__} must define linear_initial(self, u)")

    def linear_transition(self, previous: Any, u: Any, step: Any) -> Linear:
        """z at ``step.index`` as a `Linear` of the previous z, given the previous and the new u."""
        raise NotImplementedError(
            f"{type(self).__name__} must define linear_transition(self, previous, u, step)"
        )

    def observation(self, u: Any, step: Any) -> Any:
        """A row of the data as a `Linear` of z, or any distribution if z has no part in it."""
        raise NotImplementedError(f"{type(self).__name__} must define observation(self, u, step)")

    def joint(self) -> StateSpaceModel:
        """The same model as an ordinary one, whose filters sample z as well."""
        return _Joint(self)

    def simulate(
        self, n_steps: int, *, times: Any = None, inputs: Any = None, rng: Seed = None
    ) -> tuple[Any, Any]:
        return self.joint().simulate(n_steps, times=times, inputs=inputs, rng=rng)


def with_whole_states(model: Any) -> Any:
    """The model, in a form whose methods draw every part of its state."""
    return model.joint() if isinstance(model, ConditionallyLinear) else model


def named(model: ConditionallyLinear, u: Any) -> dict[Any, Any]:
    """The sampled part, as the entries that it has in a whole state."""
    if not isinstance(u, Mapping):
        return {model._sampled_name: u}
    taken = (LINEAR, "linear_cov", model._sampled_name)
    if clash := [key for key in u if key in taken or str(key).startswith("_")]:
        raise ValueError(f"the sampled part of the state may not have the key {clash[0]!r}")
    return dict(u)


def sampled_part(model: ConditionallyLinear, state: Mapping[Any, Any]) -> Any:
    parts = {k: v for k, v in state.items() if k != LINEAR and not str(k).startswith("_")}
    return parts.get(model._sampled_name, parts)


def initial_moments(law: Any) -> tuple[Any, Any]:
    """The mean, which may be a scalar, and the covariance matrix of what `linear_initial` gave."""
    if isinstance(law, MultivariateNormal) and not law._batch:
        return law.mean, law.cov
    if isinstance(law, Normal) and len(law._batch) < 2:
        variances = np.ravel(np.broadcast_to(law.scale**2, law._batch))
        return np.broadcast_to(law.loc, law._batch), np.diag(variances)
    raise TypeError(
        f"linear_initial() must return one Normal or MultivariateNormal, got {type(law).__name__}"
    )


def as_linear(law: Any) -> Linear:
    if not isinstance(law, Linear):
        raise TypeError(f"linear_transition() must return a Linear, got {type(law).__name__}")
    return law


class _Joint(StateSpaceModel):
    def __init__(self, model: ConditionallyLinear):
        self.model = model
        # What tracing should look into.
        self.__wrapped__ = tuple(getattr(model, name) for name in METHODS)

    def initial(self) -> Any:
        u = sampled(self.model.initial())
        law = self.model.linear_initial(u)
        initial_moments(law)
        return {**named(self.model, u), LINEAR: law}

    def transition(self, x: Any, step: Any) -> Any:
        previous, z = sampled_part(self.model, x), x[LINEAR]
        law = self.model.transition(previous, step)
        u = sampled(law.given(z) if isinstance(law, Linear) else law)
        law = as_linear(self.model.linear_transition(previous, u, step))
        return {**named(self.model, u), LINEAR: np.reshape(sampled(law.given(z)), np.shape(z))}

    def observation(self, x: Any, step: Any) -> Any:
        law = self.model.observation(sampled_part(self.model, x), step)
        return law.given(x[LINEAR]) if isinstance(law, Linear) else law
