"""The library's exceptions and warnings."""

import sys
import warnings
from pathlib import Path
from types import FrameType
from typing import Any

PACKAGE = str(Path(__file__).parent)


class SlowPathWarning(UserWarning):
    """Part of a model could not be traced, so it runs in Python. The answer is still right."""


class WeightCollapseWarning(UserWarning):
    """A few particles carried all the weight, so the result should not be trusted."""


class ErrorBarWarning(UserWarning):
    """A few draws decided an estimate, so its standard error should not be trusted."""


class ConvergenceWarning(UserWarning):
    """Markov chains disagree, mix slowly or diverge, so their draws should not be trusted."""


class BudgetError(RuntimeError):
    """A sampler could not finish within the number of draws that it was allowed.

    Attributes
    ----------
    partial : object
        The result so far, of the type that the call would have returned.
    """

    def __init__(self, message: str, partial: Any = None):
        super().__init__(message)
        self.partial = partial


class ModelError(ValueError):
    """A model gave NaN or an invalid distribution.

    Attributes
    ----------
    method : str
        The name of the model's method.
    index : int
        The time index.
    state : object
        The state that the method was given; None for ``initial``.
    """

    def __init__(self, message: str, method: str = "", index: int = 0, state: object = None):
        super().__init__(message)
        self.method, self.index, self.state = method, index, state


class ZeroLikelihoodError(ValueError):
    """An observation was impossible under every particle, or in every state of an HMM.

    Attributes
    ----------
    index : int
        The time index.
    """

    def __init__(self, message: str, index: int = 0):
        super().__init__(message)
        self.index = index


class ImpossibleEvidenceError(ValueError):
    """The evidence given to a network has probability zero."""


class FileFormatError(ValueError):
    """A file is not what its format requires, or is beyond a limit.

    Attributes
    ----------
    line : int
        The line at fault, from 1; or 0 if the whole file is.
    """

    def __init__(self, message: str, line: int = 0):
        super().__init__(message)
        self.line = line


class ParameterError(ValueError):
    """A distribution's parameter is outside its domain."""

    # The model's method that was running, if that is known.
    method = ""


class NoDensityError(ValueError):
    """A density was asked of something that has none."""


def warn(message: str, category: type[Warning]) -> None:
    """Warn on behalf of the nearest caller outside this package."""
    frame: FrameType | None = sys._getframe()
    level = 1
    while frame is not None and frame.f_code.co_filename.startswith(PACKAGE):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)
