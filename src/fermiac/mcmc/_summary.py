"""A table with a row for each entry of the state."""

from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from fermiac._display import html_table, text_table
from fermiac._trace.layout import Layout
from fermiac.mcmc._diagnostics import Diagnostics, read_draws
from fermiac.mcmc._space import entry_names

_COLUMNS = ("mean", "sd", "5%", "50%", "95%", "std_error", "ess", "ess_tail", "rhat")
_FORMATS = (".4g",) * 5 + (".2g", ".0f", ".0f", ".3f")


class Summary(Mapping[str, dict[str, float]]):
    """A table of draws: ``summary["theta[0]"]["mean"]``. A state that is not a dict is ``x``.

    The columns are ``mean``, ``sd``, ``5%``, ``50%``, ``95%``, the mean's ``std_error``, the bulk
    ``ess``, ``ess_tail`` and ``rhat``. A long table prints only its ends.
    """

    @np.errstate(all="ignore")
    def __init__(self, layout: Layout, checks: Diagnostics):
        pooled = checks.draws.reshape(-1, layout.size)
        # In these units no sum of squares overflows or underflows.
        unit = np.ldexp(0.5, np.frexp(abs(pooled).max(0))[1])
        scaled = pooled / unit
        spread = scaled.std(0, ddof=1) if len(pooled) > 1 else np.full(layout.size, np.nan)
        self._rows = {name: row for row, name in enumerate(entry_names(layout))}
        if len(self._rows) < layout.size:
            self._rows = {name: row for row, name in enumerate(layout.row_names("x"))}
        self._table = np.column_stack(
            [
                unit * scaled.mean(0), unit * spread, *np.quantile(pooled, [0.05, 0.5, 0.95], 0),
                checks.std_error, checks.ess_bulk, checks.ess_tail, checks.rhat,
            ]
        )  # fmt: skip

    def __getitem__(self, name: str) -> dict[str, float]:
        if not (isinstance(name, str) and name in self._rows):
            raise KeyError(f"no row has the name {name!r}; the first is {next(iter(self))!r}")
        return dict(zip(_COLUMNS, self._table[self._rows[name]].tolist(), strict=True))

    def __iter__(self) -> Iterator[str]:
        return iter(self._rows)

    def __len__(self) -> int:
        return len(self._rows)

    def to_pandas(self) -> Any:
        """The whole table as a data frame."""
        import pandas  # type: ignore[import-untyped, import-not-found, unused-ignore]

        return pandas.DataFrame(self._table.copy(), list(self), list(_COLUMNS))

    def _cells(self) -> list[list[str]]:
        rows = [[name, *map(format, self._table[k], _FORMATS)] for name, k in self._rows.items()]
        return [["", *_COLUMNS], *rows]

    def __repr__(self) -> str:
        return text_table(self._cells())

    def _repr_html_(self) -> str:
        return html_table(self._cells())


def summary(draws: Any) -> Summary:
    """The table of moments, quantiles and diagnostics of any draws.

    Parameters
    ----------
    draws : array_like or dict
        Indexed (chain, draw, ...). With under four draws a chain, the diagnostics are NaN.

    Returns
    -------
    Summary

    Examples
    --------
    >>> import numpy as np
    >>> import fermiac as fm
    >>> draws = {"rate": np.random.default_rng(0).gamma(3.0, size=(4, 5000))}
    >>> round(fm.mcmc.summary(draws)["rate"]["mean"], 1)
    3.0
    """
    layout, flat = read_draws(draws)
    return Summary(layout, Diagnostics(flat))
