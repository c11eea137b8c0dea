"""Distributions that are tabulated once and then drawn from many times."""

from typing import Any, ClassVar, Self

import numpy as np
from numpy.typing import ArrayLike, NDArray

from fermiac._arguments import (
    MAX_COUNT,
    Floats,
    Seed,
    as_key,
    either_weights,
    scaled_weights,
)
from fermiac._core.alias import Alias
from fermiac._core.cumulative import Cumulative
from fermiac._core.table import Table
from fermiac._runtime import require_memory, workers_for_pass, working
from fermiac._trace.sources import Shape, Source, ambient_source
from fermiac.distributions._base import Size, Univariate
from fermiac.distributions._discrete import Categorical
from fermiac.sampling._output import output_array, returned


class Tabulated(Univariate):
    """A distribution whose draws come from one of the cores' tables."""

    _table: Table

    @property
    def _dtype(self) -> type[Any]:
        return self._table.dtype

    def _draw_one(self, rng: Seed) -> Any:
        return self._table.draw_one(rng)

    def _draw(self, source: Source, shape: Shape) -> Any:
        return source.draw_from(self._table, shape)

    def _fill(self, array: NDArray[Any], workers: int | None, rng: Seed) -> None:
        with working(workers_for_pass(workers, 3.0 * array.size)) as team:
            self._table.fill(array, as_key(rng), team)

    def sample(
        self,
        size: Size = None,
        *,
        out: NDArray[Any] | None = None,
        workers: int | None = None,
        rng: Seed = None,
    ) -> Any:
        """Draw independent values.

        Parameters
        ----------
        size : int or tuple of int, optional
            The shape of the result. By default it is that of `out`, or else one number.
        out : ndarray, optional
            A C-contiguous array to fill and return: int64 for indices, float64 otherwise.
        workers : int, optional
            Threads. The result does not depend on them.
        rng : optional
            Anything that ``numpy.random.default_rng`` accepts. For many small calls pass a
            ``Generator``, since making one from a seed costs far more than a draw. In a model
            leave it out.
        """
        if out is None:
            if ambient_source() is not None:
                return super().sample(size, rng=rng)
            if size is None and workers is None:
                return self._draw_one(rng)
        array = output_array(size, self._dtype, out)
        self._fill(array, workers, rng)
        return returned(array, out)

    def __deepcopy__(self, memo: Any) -> Self:
        return self


class WeightTable(Tabulated):
    """Indices drawn in proportion to weights."""

    _core: ClassVar[type[Alias | Cumulative]]
    _table: Alias | Cumulative

    def __init__(self, weights: ArrayLike | None = None, *, log_weights: ArrayLike | None = None):
        name, given = either_weights(weights, log_weights)
        if given.size > MAX_COUNT:
            raise ValueError(f"{name} may have at most {MAX_COUNT:,} entries, got {given.size:,}")
        require_memory(6 * given.size, f"a table of {given.size:,} {name}")
        # A private copy, from which the density comes when it is first needed.
        self._given = {"weights": None, "log_weights": None, name: given.copy()}
        self._table = self._core(scaled_weights(name, given))
        self._exact: Categorical | None = None
        self._probabilities: Floats | None = None
        self._length = given.size

    @property
    def probabilities(self) -> Floats:
        """The probability that the table gives each index, counted from the table itself.

        Each is a whole multiple of ``2**-63``, and differs from the normalised weight by
        rounding and at most ``2**-62``.
        """
        if self._probabilities is None:
            self._probabilities = self._table.shares().astype(np.float64) / 2**63
            self._probabilities.flags.writeable = False
        return self._probabilities

    def _categorical(self) -> Categorical:
        if self._exact is None:
            self._exact = Categorical(
                self._given["weights"], log_weights=self._given["log_weights"]
            )
        return self._exact

    def _logpdf(self, value: Any) -> Any:
        return self._categorical()._logpdf(value)

    def _cdf(self, value: Any) -> Any:
        return self._categorical()._cdf(value)

    def _sf(self, value: Any) -> Any:
        return self._categorical()._sf(value)

    def _ppf(self, q: Any) -> Any:
        return self._categorical()._ppf(q)

    def __len__(self) -> int:
        return self._length

    def __getstate__(self) -> Any:
        return self._given

    def __setstate__(self, given: Any) -> None:
        WeightTable.__init__(self, **given)

    def __repr__(self) -> str:
        shown = np.array2string(self.probabilities, precision=4, threshold=10, separator=", ")
        return f"{type(self).__name__}({shown})"


class AliasTable(WeightTable):
    """Indices drawn in proportion to weights, by Walker's alias method.

    Set-up takes time in proportion to the number of weights, and a draw takes constant time.
    It serves wherever a distribution does.

    Parameters
    ----------
    weights, log_weights : array_like
        One or the other. They need not be normalised. A zero weight is never drawn.

    Examples
    --------
    >>> from fermiac.sampling import AliasTable
    >>> table = AliasTable([2, 6, 12, 0])
    >>> table.probabilities
    array([0.1, 0.3, 0.6, 0. ])
    >>> table.sample((2, 5), rng=0).shape
    (2, 5)
    """

    _core = Alias


class CumulativeTable(WeightTable):
    """Indices drawn in proportion to weights, by a guided search of their prefix sums.

    It is somewhat slower than `AliasTable`, but a draw rises with its random number, so
    similar weights and one seed give similar draws. It serves wherever a distribution does.

    Parameters
    ----------
    weights, log_weights : array_like
        One or the other. They need not be normalised. A zero weight is never drawn.

    Examples
    --------
    >>> from fermiac.sampling import CumulativeTable
    >>> table = CumulativeTable(log_weights=[-1000.0, 0.0, 0.0])
    >>> table.probabilities, table.ppf(0.75)
    (array([0. , 0.5, 0.5]), np.float64(2.0))
    """

    _core = Cumulative
