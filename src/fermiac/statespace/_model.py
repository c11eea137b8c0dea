"""The base class of models."""

from typing import Any

from fermiac._arguments import Seed, as_count, as_key, first_entry
from fermiac._errors import ModelError
from fermiac._runtime import require_memory
from fermiac._trace.layout import as_value
from fermiac._trace.traced import Traced
from fermiac.statespace._program import Program
from fermiac.statespace._series import Series
from fermiac.statespace._simulate import simulate_paths

# The square of this is still a float.
_LARGEST = 1e150


class StateSpaceModel:
    """A hidden Markov process and its observations. Subclass it and write three methods.

    Each is written in NumPy for one particle. The state is a scalar, an array, or a dict of
    those, real or integer. A method returns a distribution, a dict of distributions and values,
    or a value built from ``SomeDistribution(...).sample()`` calls.

    Examples
    --------
    >>> import fermiac as fm
    >>> from fermiac.distributions import Normal
    >>> class Walk(fm.StateSpaceModel):
    ...     def initial(self):
    ...         return Normal(0.0, 1.0)
    ...
    ...     def transition(self, x, step):
    ...         return Normal(x, 1.0)
    ...
    ...     def observation(self, x, step):
    ...         return Normal(x, 1.0)
    >>> states, observations = Walk().simulate(50, rng=0)
    >>> states.shape
    (50,)
    """

    def initial(self) -> Any:
        """The distribution of the state at the first row of the data."""
        raise NotImplementedError(f"{type(self).__name__} must define initial(self)")

    def transition(self, x: Any, step: Any) -> Any:
        """The distribution of the state at ``step.index``, given the previous state `x`."""
        raise NotImplementedError(f"{type(self).__name__} must define transition(self, x, step)")

    def observation(self, x: Any, step: Any) -> Any:
        """The distribution of row ``step.index`` of the data, given the state `x` there."""
        raise NotImplementedError(f"{type(self).__name__} must define observation(self, x, step)")

    def simulate(
        self, n_steps: int, *, times: Any = None, inputs: Any = None, rng: Seed = None
    ) -> tuple[Any, Any]:
        """Draw one path of states, and an observation of each.

        Parameters
        ----------
        n_steps : int
            The length of the path.
        times, inputs : optional
            As for `particle_filter`.
        rng : optional
            Anything that ``numpy.random.default_rng`` accepts.

        Returns
        -------
        states, observations
            Arrays with time on the first axis, or dicts of them.
        """
        n_steps = as_count("n_steps", n_steps)
        require_memory(12 * n_steps, f"n_steps={n_steps:,}")
        program, key = Program(self, Series(None, times, inputs, n_steps)), as_key(rng)
        states, observations, seen = simulate_paths(program, 1, None, key)
        return program.layout.unpack(states[0]), seen.unpack(observations[0])

    def _check_parameter(
        self, name: str, low: float = -_LARGEST, high: float = _LARGEST, *,
        shape: tuple[int, ...] = (), whole: bool = False,
    ) -> None:  # fmt: skip
        """For the ready-made models. As a global, it would add to the time of their fingerprints.

        Out of range is a `ModelError`, so that a search which strays there can go on. The range of
        a traced value is left to the distributions that take it.
        """
        value = as_value(name, getattr(self, name))
        if value.shape != shape:
            raise ValueError(f"{name} must have shape {shape}, got {value.shape}")
        if isinstance(value, Traced):
            return
        wrong = ~((low <= value) & (value <= high))
        if wrong.any() or (whole and (wrong := value % 1 != 0).any()):
            rule = f"{'a whole number ' * whole}from {low:g} to {high:g}"
            culprit = first_entry(name, value, wrong)
            raise ModelError(f"{name} must be {rule}, but {culprit}", "initial")
