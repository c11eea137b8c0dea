"""Find the user's line that stopped a trace, and say how to write it for speed."""

import linecache
import re
import sys
import sysconfig
import traceback
from collections.abc import Iterable
from functools import cache
from types import FrameType
from typing import Any, NamedTuple

from fermiac._errors import PACKAGE, SlowPathWarning, warn

BRANCH = "it needs the truth of a value that is not known while tracing"
NUMBER = "it needs a plain number for a value that is not known while tracing"
FOREIGN_RANDOM = "it draws random numbers that fermiac cannot see"
DISAGREEMENT = "its trace disagrees with a plain call"
DATA_FRAME = "it computes with a data frame or one of its columns"
SCIPY_STATS = "it calls scipy.stats"

_NUMPY_NAMES = {
    "atan2": "np.arctan2", "atan": "np.arctan", "asin": "np.arcsin", "acos": "np.arccos",
    "pow": "np.power", "fabs": "np.abs", "lgamma": "scipy.special.gammaln",
    "erf": "scipy.special.erf", "erfc": "scipy.special.erfc", "gamma": "scipy.special.gamma",
}  # fmt: skip


class Obstacle(NamedTuple):
    """Why some code could not be traced, and where."""

    reason: str
    filename: str = ""
    line_number: int = 0
    # Whether the code runs at one point at a time, so that batches would not help.
    alone: bool = False

    @property
    def line(self) -> str:
        return linecache.getline(self.filename, self.line_number).strip()

    @property
    def advice(self) -> str:
        line = self.line
        if self.reason == FOREIGN_RANDOM:
            return (
                "Use fermiac.distributions for scipy.stats and np.random, as in "
                "Normal(0.0, 1.0).sample()."
            )
        if self.reason == DISAGREEMENT:
            return (
                "If an integer passes 2**63 there, as x**8 may, it overflows and the answer is "
                "wrong: write x.astype(float). Otherwise look for code that catches exceptions, "
                "tests types or changes with each call."
            )
        if self.reason == BRANCH:
            if found := re.search(r"(?<![.\w])(max|min)\(", line):
                return f"Write np.{found[1]}imum(a, b) for {found[1]}(a, b)."
            return "Write np.where(condition, a, b) for `if`, and &, |, ~ for `and`, `or`, `not`."
        if self.reason == DATA_FRAME:
            return "Take arrays out of it beforehand, with .to_numpy()."
        batches = ", or mark a function that takes whole batches @fermiac.vectorized" * (
            not self.alone
        )
        if self.reason == SCIPY_STATS or re.search(r"\bstats\.", line):
            return f"Use fermiac.distributions for scipy.stats{batches}."
        if found := re.search(r"\bmath\.(\w+)\(", line):
            return f"Write {_NUMPY_NAMES.get(found[1], 'np.' + found[1])} for math.{found[1]}."
        if found := re.search(r"(?<![.\w])(int|float)\(", line):
            return f"Write x.astype({found[1]}) for {found[1]}(x)."
        return f"Use NumPy's functions (np.exp for math.exp){batches}."

    def within(self, function: Any) -> "Obstacle":
        """The same, at the function's first line if no line of its own was running."""
        code = getattr(function, "__code__", None)
        elsewhere = not self.filename or self.filename.startswith(_library_folders())
        if code is None or not elsewhere or self.filename == code.co_filename:
            return self
        return Obstacle(self.reason, code.co_filename, code.co_firstlineno)

    def __str__(self) -> str:
        place = f'\n  File "{self.filename}", line {self.line_number}' if self.filename else ""
        quoted = f"\n    {self.line}" if self.line else ""
        return f"{self.reason}.{place}{quoted}\n{self.advice}"


@cache
def _library_folders() -> tuple[str, ...]:
    paths = sysconfig.get_paths()
    return (paths["stdlib"], paths["purelib"], paths["platlib"], "<frozen")


def _blame(reason: str, frames: Iterable[tuple[FrameType, int]]) -> Obstacle:
    """Given frames from the outermost in, blame the last one outside any library."""
    places = [
        (frame.f_code.co_filename, line)
        for frame, line in frames
        if not frame.f_code.co_filename.startswith(PACKAGE)
        # What a library has built with exec has no module, and no line to show.
        and (frame.f_code.co_filename != "<string>" or "__name__" in frame.f_globals)
    ]
    own = [place for place in places if not place[0].startswith(_library_folders())]
    if places and own[-1:] != places[-1:] and reason in (BRANCH, NUMBER):
        reason = "it calls a library function that cannot be traced"
    for filename, _ in places if reason != FOREIGN_RANDOM else ():
        if re.search(r"-packages.(pandas|polars)\W", filename):
            reason = DATA_FRAME
        elif re.search(r"-packages.scipy.stats\W", filename):
            reason = SCIPY_STATS
    # With no line outside a library, the model is itself installed or has returned the object.
    return Obstacle(reason, *(own[-1] if own else places[0] if places else ("", 0)))


def blame_caller(reason: str, root: FrameType | None) -> Obstacle:
    """Blame the running line of the user's code that `root` called."""
    frames = []
    frame: FrameType | None = sys._getframe()
    while frame is not None and frame is not root:
        frames.append((frame, frame.f_lineno))
        frame = frame.f_back
    return _blame(reason, reversed(frames))


def blame_exception(error: Exception) -> Obstacle:
    summary = str(error).partition("\n")[0][:200]
    reason = f"tracing it raised {type(error).__name__} ({summary})"
    return _blame(reason, traceback.walk_tb(error.__traceback__))


class SlowPathReporter:
    """Gives one call's only SlowPathWarning."""

    def __init__(self) -> None:
        self.silent = False

    def point_by_point(self, name: str, obstacle: Obstacle) -> None:
        cost = "in Python, far" if obstacle.alone else "point by point, thousands of times"
        if not self.silent:
            self._warn(f"{name} runs {cost} slower, because {obstacle}")

    def retraced(self, name: str, obstacle: Obstacle, when: str) -> None:
        if not self.silent:
            self._warn(f"{name} is traced again and again as {when}, because {obstacle}")

    def _warn(self, message: str) -> None:
        self.silent = True
        warn(message, SlowPathWarning)
