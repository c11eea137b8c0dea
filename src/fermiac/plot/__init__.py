"""Pictures of results. They need matplotlib, which is imported on first use."""

from fermiac.plot._chains import pairs, trace
from fermiac.plot._states import ess, state

__all__ = ["ess", "pairs", "state", "trace"]
