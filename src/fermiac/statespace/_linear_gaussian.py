"""The linear Gaussian model."""

from dataclasses import KW_ONLY, dataclass
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from fermiac._arguments import Floats, first_entry
from fermiac._errors import ParameterError
from fermiac._trace.layout import as_value
from fermiac._trace.traced import Traced
from fermiac.distributions import MultivariateNormal
from fermiac.distributions._parameters import FINITE, checked
from fermiac.statespace._limits import MOST_GAUSSIAN_ENTRIES, require_entries
from fermiac.statespace._linear import gaussian
from fermiac.statespace._model import StateSpaceModel


class Matrices(NamedTuple):
    """A model's parameters with their full shapes, for n states and m observed entries."""

    initial_mean: Floats
    initial_cov: Floats
    transition_matrix: Floats
    transition_cov: Floats
    transition_offset: Floats
    observation_matrix: Floats
    observation_cov: Floats
    observation_offset: Floats
    input_matrix: Floats | None


@dataclass(eq=False)
class LinearGaussian(StateSpaceModel):
    """A model that the Kalman filter solves exactly, and any particle filter approximately.

    ::

        x[0] ~ N(initial_mean, initial_cov)
        x[t] ~ N(transition_matrix @ x[t-1] + transition_offset + input_matrix @ input[t],
                 transition_cov)
        y[t] ~ N(observation_matrix @ x[t] + observation_offset, observation_cov)

    The state is a scalar if `transition_matrix` is, and then `observation_matrix` may be a
    scalar or have an entry for each sensor. For a vector state, one row of `observation_matrix`
    given as a vector makes the observation a scalar.

    Parameters
    ----------
    transition_matrix, observation_matrix : array_like
        With at most 1,000 rows.
    transition_cov, observation_cov, initial_cov : array_like
        A matrix, a vector of variances or one variance. It may be singular.
    initial_mean, transition_offset, observation_offset : array_like
        A vector, or one number for every entry.
    input_matrix : array_like, optional
        With a column for each entry of a row of `inputs`.

    Examples
    --------
    >>> import fermiac as fm
    >>> trend = fm.LinearGaussian(
    ...     transition_matrix=[[1, 1], [0, 1]], transition_cov=[0.1, 0.01],
    ...     observation_matrix=[1, 0], observation_cov=1.0, initial_cov=10.0,
    ... )
    >>> states, observations = trend.simulate(20, rng=0)
    >>> states.shape, observations.shape
    ((20, 2), (20,))
    """

    transition_matrix: ArrayLike
    transition_cov: ArrayLike
    observation_matrix: ArrayLike
    observation_cov: ArrayLike
    initial_mean: ArrayLike = 0.0
    initial_cov: ArrayLike = 1.0
    _: KW_ONLY
    transition_offset: ArrayLike = 0.0
    observation_offset: ArrayLike = 0.0
    input_matrix: ArrayLike | None = None

    def __post_init__(self) -> None:
        self._checked_matrices()

    def _checked_matrices(self) -> Matrices:
        matrices = self._matrices()
        for name in ("initial_cov", "transition_cov", "observation_cov"):
            cov = getattr(matrices, name)
            try:
                MultivariateNormal(np.zeros(len(cov)), cov)
            except ParameterError as error:
                raise ValueError(f"{name} is not a covariance ({error})") from None
        return matrices

    def _read(self, name: str, *shapes: tuple[int, ...]) -> Any:
        """A parameter with one of the shapes, where -1 is any length."""
        array: Any = as_value(name, getattr(self, name)).astype(np.float64)
        array = array if isinstance(array, Traced) else np.array(array, order="C")
        if not np.isfinite(array).all():
            raise ValueError(
                f"{name} must be finite, but {first_entry(name, array, ~np.isfinite(array))}"
            )
        for shape in shapes:
            pairs = zip(shape, array.shape, strict=False)
            if array.size and len(shape) == array.ndim and all(a in (-1, b) for a, b in pairs):
                return array
        wanted = " or ".join(str(shape).replace("-1", "any") for shape in shapes)
        raise ValueError(f"{name} must have shape {wanted}, got {array.shape}")

    def _matrices(self) -> Matrices:
        def vector(name: str, size: int) -> Any:
            return self._read(name, (), (size,)) + np.zeros(size)

        def covariance(name: str, size: int) -> Any:
            cov = self._read(name, (), (size,), (size, size))
            return cov if cov.ndim == 2 else cov * np.eye(size)

        n = (*np.shape(as_value("transition_matrix", self.transition_matrix)), 1)[0]
        require_entries("a row of transition_matrix", n, MOST_GAUSSIAN_ENTRIES)
        single: list[tuple[int, ...]] = [(), (-1,)] if n == 1 else [(n,)]
        design = self._read("observation_matrix", *single, (-1, n)).reshape(-1, n)
        require_entries("a column of observation_matrix", len(design), MOST_GAUSSIAN_ENTRIES)
        control = None
        if self.input_matrix is not None:
            control = self._read("input_matrix", *single, (n, -1)).reshape(n, -1)
        return Matrices(
            vector("initial_mean", n),
            covariance("initial_cov", n),
            self._read("transition_matrix", *[()] * (n == 1), (n, n)).reshape(n, n),
            covariance("transition_cov", n),
            vector("transition_offset", n),
            design,
            covariance("observation_cov", len(design)),
            vector("observation_offset", len(design)),
            control,
        )

    @property
    def _scalar_state(self) -> bool:
        return np.ndim(self.transition_matrix) == 0

    @property
    def _scalar_y(self) -> bool:
        return (
            len(self._matrices().observation_matrix) == 1 and np.ndim(self.observation_matrix) < 2
        )

    def initial(self) -> Any:
        matrices = self._matrices()
        return gaussian(matrices.initial_mean, matrices.initial_cov, self._scalar_state)

    def transition(self, x: Any, step: Any) -> Any:
        matrices = self._matrices()
        drift = matrices.transition_offset
        if matrices.input_matrix is not None:
            drift = drift + matrices.input_matrix @ step_inputs(self, matrices.input_matrix, step)
        mean = matrices.transition_matrix @ np.ravel(x) + drift
        return gaussian(mean, matrices.transition_cov, self._scalar_state)

    def observation(self, x: Any, step: Any) -> Any:
        matrices = self._matrices()
        mean = matrices.observation_matrix @ np.ravel(x) + matrices.observation_offset
        return gaussian(mean, matrices.observation_cov, self._scalar_y)


def exact_matrices(model: Any, role: str, advice: str = "") -> Matrices:
    """The checked matrices of a model that they describe in full."""
    if not isinstance(model, LinearGaussian):
        raise TypeError(f"{role} must be a LinearGaussian, got {type(model).__name__}{advice}")
    for name in ("initial", "transition", "observation"):
        if getattr(type(model), name) is not getattr(LinearGaussian, name):
            raise TypeError(
                f"{type(model).__name__} overrides {name}(), so its matrices are not the model"
            )
    return model._checked_matrices()


def step_inputs(model: Any, input_matrix: Floats, step: Any) -> Any:
    """The vector that the matrix takes at a step, with no entry missing."""
    check_inputs(input_matrix, None if step.input is None else np.size(step.input))
    return checked(model, "inputs", np.ravel(step.input), FINITE)


def check_inputs(input_matrix: Floats | None, size: int | None) -> None:
    """Refuse inputs, with `size` entries a row or None at all, that the model does not take."""
    wanted = None if input_matrix is None else input_matrix.shape[1]
    if wanted is None and size is not None:
        raise ValueError("inputs were given, but the model has no input_matrix")
    if wanted != size:
        raise ValueError(f"input_matrix needs inputs with {wanted} entries a row, got {size}")
