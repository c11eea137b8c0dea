"""The base class of models."""

from typing import Any

from fermiac._arguments import Seed, as_count, as_key
from fermiac._runtime import require_memory
from fermiac.statespace._program import Program
from fermiac.statespace._series import Series
from fermiac.statespace._simulate import simulate_paths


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
