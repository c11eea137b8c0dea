"""The rows of a particle that carries a Kalman filter.

They are the sampled part, an indicator for each regime if there are regimes, the mean, the
variances, and the covariances below the diagonal.
"""

from typing import Any

import numpy as np

from fermiac._arguments import Floats, Key
from fermiac._trace.layout import Layout
from fermiac._trace.linalg import semidefinite_cholesky
from fermiac._trace.sources import StreamSource
from fermiac.statespace._conditionally_linear import LINEAR
from fermiac.statespace._view import View

REGIMES, COV = "_regimes", "_cov"


def packed_entries(n: int) -> tuple[Any, Any]:
    """The row and the column of each stored entry of a covariance."""
    rows, columns = np.tril_indices(n, -1)
    return np.append(np.arange(n), rows), np.append(np.arange(n), columns)


def unpacked(cov: Any, n: int) -> Any:
    """Full covariances, from plain or traced stored entries on the last axis."""
    places, (rows, columns) = np.empty((n, n), int), packed_entries(n)
    places[rows, columns] = places[columns, rows] = np.arange(len(rows))
    return cov[..., places]


@np.errstate(all="ignore")
def _noise(covs: Floats, source: StreamSource) -> Floats:
    factors, _ = semidefinite_cholesky(covs)
    return np.asarray((factors @ source.draw("normal", (*covs.shape[:2], 1)))[..., 0])


class LinearView(View):
    @property
    def n_linear(self) -> int:
        field = self.layout.fields[LINEAR]
        return field.stop - field.start

    @property
    def n_summarised(self) -> int:
        return self.layout.fields[COV].start + self.n_linear

    @property
    def n_sampled(self) -> int:
        return self.layout.fields[LINEAR].start

    def _without(self, *names: str) -> Layout:
        layout = self.layout.copy()
        layout.fields = {k: field for k, field in layout.fields.items() if k not in names}
        return layout

    @property
    def shown(self) -> Layout:
        return self._without(REGIMES, COV)

    @property
    def state_layout(self) -> Layout:
        return Layout(self.shown.unpack(np.zeros(self.layout.size)), "the state")

    def summary(self, rows: Floats) -> Any:
        return self.shown.unpack(rows, "f")

    def variances(self, mean: Floats, var: Floats) -> Any:
        """The variance of the particles' means, plus the mean of their variances."""
        var, start, n = var.copy(), self.n_sampled, self.n_linear
        var[..., start : start + n] += np.maximum(mean[..., start + n : start + 2 * n], 0.0)
        return self.summary(var)

    def sampled(self, rows: Floats, kind: str = "") -> Any:
        return self._without(REGIMES, LINEAR, COV).unpack(rows, kind)

    def probabilities(self, mean: Floats) -> Floats | None:
        field = self.layout.fields.get(REGIMES)
        return None if field is None else np.asarray(mean[..., field.start : field.stop].clip(0, 1))

    def frequencies(self, paths: Floats) -> Floats | None:
        field = self.layout.fields.get(REGIMES)
        if field is None:
            return None
        return np.stack([(paths[:, 0] == k).mean(-1) for k in range(field.shape[0])], -1)

    def _covariances(self, rows: Floats) -> Floats:
        return np.asarray(unpacked(rows[..., self.layout.fields[COV].start :], self.n_linear))

    def particles(self, rows: Floats) -> Any:
        shape = rows.shape[:-1] + 2 * self.layout.fields[LINEAR].shape
        parts = self.shown.unpack(rows)
        return {**parts, "linear_cov": self._covariances(rows).reshape(shape)}

    def states_of(self, particles: Any, key: Key) -> Any:
        states, n = dict(particles), self.n_linear
        noise = _noise(states.pop("linear_cov").reshape(-1, n, n), StreamSource(key))
        states[LINEAR] = states[LINEAR] + noise.reshape(states[LINEAR].shape)
        return states

    def draw_states(self, particles: Floats, key: Key) -> Floats:
        size, n, source = self.state_layout.size, self.n_linear, StreamSource(key)
        states = np.empty((len(particles), size, particles.shape[2]))
        for rows, out in zip(particles, states, strict=True):
            out[:-n] = rows[: size - n]
            out[-n:] = rows[self.n_sampled :][:n] + _noise(self._covariances(rows.T), source).T
        return states
