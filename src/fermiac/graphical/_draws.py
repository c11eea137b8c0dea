"""Draws of all the variables of a network."""

from typing import Any

import numpy as np

from fermiac._arguments import Floats, Seed, States, as_count
from fermiac._runtime import require_memory
from fermiac.graphical._estimates import Estimates, Indicators, Weighing, estimate
from fermiac.graphical._marginals import Marginals
from fermiac.graphical._model import Model
from fermiac.graphical._run import Run, require_room
from fermiac.sampling._resampling import resample
from fermiac.sampling._weighted import WeightedSample


class Draws:
    """Joint states of a network: ``draws[variable]`` is an array of that variable's labels.

    If `is_weighted`, those alone are not draws from the posterior. Every summary here uses the
    weights, and `resample` gives draws that need none.

    Attributes
    ----------
    method : str
        The method that was used, never ``"auto"``.
    ess, log_normalizer, log_normalizer_std_error : float
        As in `Marginals`.
    """

    def __init__(self, model: Model, run: Run, method: str):
        self._model, self._run, self._weighing, self.method = model, run, Weighing(run), method
        self.log_normalizer = self._weighing.log_normalizer
        self.log_normalizer_std_error = self._weighing.std_error
        self._weighing.warn_of_collapse()
        self.ess = self._weighing.ess
        # The draws, if any, that these were picked from, and whose errors they inherit.
        self._parent: Draws | None = None
        if run.edges is not None:
            self.ess = self._estimate(list(range(len(model.names))), judge=True).ess

    def _estimate(self, variables: list[int], judge: bool = False) -> Estimates:
        rows = [self._run.states[variable] for variable in variables]
        cells = Indicators(rows, [self._model.sizes[variable] for variable in variables])
        own = estimate(cells, self._weighing, judge)
        if self._parent is None:
            return own
        errors = np.hypot(own.std_errors, self._parent._estimate(variables).std_errors)
        return Estimates(own.probabilities, errors, self.ess)

    @property
    def variables(self) -> tuple[Any, ...]:
        """The names, in the network's order."""
        return self._model.names.values

    @property
    def indices(self) -> States:
        """The position of each state among its variable's, as int16 indexed (draw, variable)."""
        return np.broadcast_to(self._run.states.T, (len(self), len(self.variables)))

    @property
    def is_weighted(self) -> bool:
        """Whether the weights may differ."""
        return self._run.log_weights is not None

    @property
    def weights(self) -> Floats:
        """The weights, scaled to sum to one."""
        return self._weighing.weights

    @property
    def log_weights(self) -> Floats:
        """The logarithms of the weights before scaling; zeros unless `is_weighted`."""
        logs = self._run.log_weights
        return np.broadcast_to(0.0 if logs is None else logs, len(self))

    def __len__(self) -> int:
        return self._weighing.size

    def __getitem__(self, variable: Any) -> Any:
        position = self._model.names.index(variable)
        labels = self._model.states[position].as_array()
        require_memory(len(self) * labels.itemsize / 8, f"the labels of {variable!r}")
        return labels[self._run.states[position]]

    def __iter__(self) -> Any:
        raise TypeError("draws are not iterable; use draws[variable], .indices or .to_pandas()")

    def marginals(self, variables: Any = None) -> Marginals:
        """The weighted frequencies of some variables' states, by default of all."""
        positions = self._model.names.selection("variables", variables)
        found = self._estimate(positions)
        normalizer = (self.log_normalizer, self.log_normalizer_std_error)
        return Marginals(self._model, positions, found, self.method, len(self), normalizer)

    def resample(self, n: int | None = None, *, rng: Seed = None) -> "Draws":
        """Pick `n` of the draws, by default as many, independently and by their weights.

        The picks need no weights, but their `ess` stays below that of these draws.
        """
        n = len(self) if n is None else as_count("n", n)
        require_room(len(self.variables), n, "n")
        chosen = resample(self.weights, n, method="multinomial", rng=rng)
        states = self._run.states.take(chosen, 1)
        run = Run(states, None, None, self.log_normalizer, self.log_normalizer_std_error)
        picks = Draws(self._model, run, self.method)
        picks._parent, picks.ess = self, 1 / (1 / n + 1 / self.ess)
        return picks

    def to_pandas(self) -> Any:
        """A categorical column of state names for each variable.

        Weighted draws get a last column, ``_weight``, which sums to one.
        """
        import pandas  # type: ignore[import-untyped, import-not-found, unused-ignore]

        def index(labels: tuple[Any, ...]) -> Any:
            # pandas takes None and NaN for missing values, which no category may be.
            named = [str(each) if each is None or each != each else each for each in labels]
            return pandas.Index(named, tupleize_cols=False)

        pairs = zip(self._run.states, self._model.states, strict=True)
        columns = [pandas.Categorical.from_codes(row, index(own.values)) for row, own in pairs]
        names = list(self.variables)
        if self.is_weighted:
            names.append("_weight")
            while names[-1] in self.variables:
                names[-1] = f"_{names[-1]}"
            columns.append(self.weights)
        return pandas.DataFrame(dict(enumerate(columns))).set_axis(index(tuple(names)), axis=1)

    def weighted_sample(self) -> WeightedSample:
        """A dict of state positions for each draw, with `WeightedSample.expect` for any function.

        That gives no standard error for chains or resampled draws, which are not independent.
        For the error of the normaliser, use `log_normalizer_std_error` of these draws.
        """
        require_memory(3 * self._run.states.size, "a weighted sample of these draws")
        columns = dict(zip(self.variables, self._run.states, strict=True))
        logs = self.log_weights + (0 if self.is_weighted else np.nan_to_num(self.log_normalizer))
        sample = WeightedSample(columns, log_weights=logs)
        # Equal weights would claim a normaliser of 1 for chains, which know nothing of it.
        sample.log_normalizer = self.log_normalizer
        sample._independent = self._run.edges is None and self._parent is None
        return sample

    def __repr__(self) -> str:
        return (
            f"Draws(size={len(self)}, n_variables={len(self.variables)}, method={self.method!r}, "
            f"is_weighted={self.is_weighted}, ess={self.ess:.1f})"
        )
