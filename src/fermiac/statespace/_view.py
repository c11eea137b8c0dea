"""How the rows of the cores' particles appear to the user."""

from typing import Any

from fermiac._arguments import Floats, Key
from fermiac._trace.layout import Layout


class View:
    """Of particles that are states. Rows lie along the last axis, except in `draw_states`."""

    def __init__(self, layout: Layout):
        self.layout = layout

    @property
    def n_summarised(self) -> int:
        """The leading rows whose moments are needed."""
        return self.layout.size

    @property
    def n_sampled(self) -> int:
        """The leading rows that a particle's descendants would still hold true."""
        return self.layout.size

    @property
    def state_layout(self) -> Layout:
        return self.layout

    @property
    def shown(self) -> Layout:
        """The fields of a particle that mean something to the user."""
        return self.layout

    def summary(self, rows: Floats) -> Any:
        """A real number for each entry of the state, from one for each summarised row."""
        return self.layout.unpack(rows, "f")

    def variances(self, mean: Floats, var: Floats) -> Any:
        return self.summary(var)

    def sampled(self, rows: Floats, kind: str = "") -> Any:
        return self.layout.unpack(rows, kind)

    def probabilities(self, mean: Floats) -> Floats | None:
        """Those of the regimes, if there are any."""
        return None

    def frequencies(self, paths: Floats) -> Floats | None:
        """The same from equally weighted states, indexed (time, row, path)."""
        return None

    def particles(self, rows: Floats) -> Any:
        return self.layout.unpack(rows)

    def states_of(self, particles: Any, key: Key) -> Any:
        """A state for each of the particles that the user sees."""
        return particles

    def draw_states(self, particles: Floats, key: Key) -> Floats:
        """A state for each particle. Both are indexed (time, row, particle)."""
        return particles
