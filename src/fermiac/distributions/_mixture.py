"""Finite mixtures."""

from collections.abc import Callable, Iterable, Mapping, Set
from typing import Any

import numpy as np

from fermiac._trace.sources import Shape, Source
from fermiac.distributions._base import Distribution, Family, Univariate
from fermiac.distributions._formulas import draw_category, least_where, log_sum_exp
from fermiac.distributions._parameters import as_probabilities


class Mixture(Univariate):
    """A draw from one of the `components`, chosen in proportion to `weights`.

    The weights are equal by default, and lie along their last axis. If the components have
    array parameters, each entry chooses for itself; to move a whole vector together, mix
    `MultivariateNormal` components. `cdf`, `sf` and `ppf` need components of one dimension.
    `logpdf` adds densities to probabilities, so mix discrete with continuous components only
    where their supports do not overlap.

    Attributes
    ----------
    components : tuple of Distribution
    weights : ndarray
        Scaled to sum to one.

    Examples
    --------
    >>> from fermiac.distributions import Mixture, Normal
    >>> Mixture([Normal(-10, 1), Normal(10, 1)], weights=[3, 7]).cdf(0.0).round(6)
    np.float64(0.3)
    """

    _shown = ("components", "weights")

    def __init__(
        self, components: Iterable[Distribution], weights: Any = None, *, log_weights: Any = None
    ):
        # A dict's values would be lost, and a set has no order for the weights to follow.
        is_ordered = isinstance(components, Iterable) and not isinstance(components, Mapping | Set)
        self.components: tuple[Any, ...] = tuple(components) if is_ordered else ()
        if not self.components or not all(isinstance(each, Family) for each in self.components):
            raise TypeError("Mixture: components must be a list of fermiac's own distributions")
        if weights is None and log_weights is None:
            weights = np.ones(len(self.components))
        self.weights, self._log_weights = as_probabilities(self, "weights", weights, log_weights)
        if self.weights.shape[-1] != len(self.components):
            raise ValueError(
                f"Mixture: {len(self.components)} components need as many weights, "
                f"got {self.weights.shape[-1]}"
            )
        events = {each._event for each in self.components}
        if len(events) > 1:
            raise ValueError(f"Mixture: the components draw different shapes, {sorted(events)}")
        (self._event,) = events
        batches = {f"components[{k}]": each._batch for k, each in enumerate(self.components)}
        self._broadcast(**batches, **{"rows of weights": self.weights.shape[:-1]})

    def _draw(self, source: Source, shape: Shape) -> Any:
        choice = draw_category(source, shape, self.weights).reshape(shape + (1,) * len(self._event))
        result = self.components[0]._draw(source, shape)
        for k, component in enumerate(self.components[1:], 1):
            result = np.where(choice == k, component._draw(source, shape), result)
        return result

    def _mixed(self, logpdf: Callable[[Any], Any]) -> Any:
        return log_sum_exp(
            [logpdf(each) + self._log_weights[..., k] for k, each in enumerate(self.components)]
        )

    def _logpdf(self, value: Any) -> Any:
        return self._mixed(lambda component: component._logpdf(value))

    def _logpdf_observed(self, value: Any) -> Any:
        return self._mixed(lambda component: component._logpdf_observed(value))

    def _as_numbers(self, name: str, value: Any) -> Any:
        if self._event:
            raise TypeError("a mixture of vectors has no cdf, sf or ppf")
        return super()._as_numbers(name, value)

    def _weighted(self, chances: list[Any]) -> Any:
        return np.minimum(sum(each * self.weights[..., k] for k, each in enumerate(chances)), 1.0)

    def _cdf(self, value: Any) -> Any:
        return self._weighted([each._cdf(value) for each in self.components])

    def _sf(self, value: Any) -> Any:
        return self._weighted([each._sf(value) for each in self.components])

    def _ppf(self, q: Any) -> Any:
        # The answer lies between the components' quantiles.
        q = q + np.zeros(self._batch)
        ends = np.stack([each._ppf(q) for each in self.components], -1)
        lowest = np.min(np.where(self.weights > 0, ends, np.inf), -1)
        highest = np.max(np.where(self.weights > 0, ends, -np.inf), -1)
        return np.where(q == 1, highest, least_where(lambda x: self._cdf(x) >= q, lowest, highest))
