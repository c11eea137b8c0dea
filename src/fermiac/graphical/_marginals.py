"""The answer to a query."""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any

from fermiac._display import html_table, text_table
from fermiac.graphical._estimates import Estimates
from fermiac.graphical._model import Model


class Marginals(Mapping[Any, Mapping[Any, float]]):
    """Posterior probabilities: ``result[variable][state]``.

    Attributes
    ----------
    std_error : dict
        ``std_error[variable][state]``; zero if exact, and for a state that no draw took.
    ess : float
        The effective sample size: Kish's for weighted draws, the least over these states for
        chains, and infinite if exact.
    method : str
        The method that was used, never ``"auto"``.
    size : int
        The number of draws; 0 if exact.
    log_normalizer, log_normalizer_std_error : float
        The log-probability of the evidence. For a Markov network, the log of the sum of the
        factors' product over the states that agree with it. NaN from chains.
    """

    def __init__(
        self,
        model: Model,
        variables: Sequence[int],
        estimates: Estimates,
        method: str,
        size: int,
        normalizer: tuple[float, float],
    ):
        self._probabilities = model.labelled(variables, estimates.probabilities)
        self.std_error: Mapping[Any, Mapping[Any, float]]
        self.std_error = model.labelled(variables, estimates.std_errors)
        self.ess, self.method, self.size = estimates.ess, method, size
        self.log_normalizer, self.log_normalizer_std_error = normalizer

    def __getitem__(self, variable: Any) -> Mapping[Any, float]:
        return self._probabilities[variable]

    def __iter__(self) -> Iterator[Any]:
        return iter(self._probabilities)

    def __len__(self) -> int:
        return len(self._probabilities)

    def _rows(self) -> list[tuple[Any, Any, float, float]]:
        return [
            (variable, state, probability, self.std_error[variable][state])
            for variable, states in self.items()
            for state, probability in states.items()
        ]

    def to_pandas(self) -> Any:
        """The columns ``probability`` and ``std_error``, indexed by variable and state."""
        import pandas  # type: ignore[import-untyped, import-not-found, unused-ignore]

        columns = ["variable", "state", "probability", "std_error"]
        return pandas.DataFrame(self._rows(), columns=columns).set_index(columns[:2])

    def _cells(self) -> list[list[str]]:
        rows = [[str(v), str(s), f"{p:.6g}", f"{error:.2g}"] for v, s, p, error in self._rows()]
        cells = [["variable", "state", "probability", "std_error"], *rows]
        return cells if self.size else [row[:3] for row in cells]

    def _title(self) -> str:
        draws = f", size={self.size}, ess={self.ess:.1f}" if self.size else ""
        return f"Marginals(method={self.method!r}{draws}, log_normalizer={self.log_normalizer:.4f})"

    def __repr__(self) -> str:
        return f"{self._title()}\n{text_table(self._cells(), 2)}"

    def _repr_html_(self) -> str:
        return f"<p>{self._title()}</p>{html_table(self._cells(), 2)}"
