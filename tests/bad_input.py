"""Give each argument of a call, in turn, values that are likely to be wrong.

Each package's ``test_bad_input.py`` has a table of valid calls, by the names in the snapshot of the
public interface. A call must raise an error of its own that names an argument, or else return a
sound answer; quickly, and within a cap on memory.
"""

import copy
import dataclasses
import inspect
import linecache
import os
import re
import signal
import warnings
from collections.abc import Mapping
from contextlib import contextmanager
from pathlib import Path

import numpy as np
import public_api

import fermiac as fm

NUMBERS = [np.nan, np.inf, -np.inf, -1, 0, 0.5, 1e308, 10**9, 10**18, 10**400, 1j]
OTHERS = [None, "text", object(), {}, {"key": 1.0}, [], [[1.0], [1.0, 2.0]], ["a", "b"]]
ARRAYS = [np.empty((0, 2)), np.ones((2, 3, 2)), np.array([1, np.nan]), np.array([1, np.inf])]
SECONDS, BYTES = 20, 2**31
ERRORS = (ValueError, TypeError, LookupError, OSError, MemoryError, fm.BudgetError)
# The library calls these, with states and steps of its own making.
MODEL_METHODS = ("transition", "observation", "linear_initial", "linear_transition", "__call__")
PACKAGE = str(Path(fm.__file__).parent)


class Call:
    """A valid call, with keyword arguments.

    `lengthy` names the arguments for which 10**9 rightly means a long run. `nan` names those for
    which NaN in the answer is right, or is True if it always may be. `words` are what a message may
    say in place of an argument's name.
    """

    def __init__(self, function, /, *, lengthy=(), nan=(), words=(), **arguments):
        self.function, self.arguments = function, arguments
        self.lengthy, self.nan, self.words = lengthy, nan, words


@contextmanager
def _capped():
    import resource

    def expire(*_):
        raise AssertionError(f"it took over {SECONDS} s")

    soft, hard = resource.getrlimit(resource.RLIMIT_AS)
    statm = Path("/proc/self/statm")
    if statm.exists():
        in_use = int(statm.read_text().split()[0]) * os.sysconf("SC_PAGE_SIZE")
        resource.setrlimit(resource.RLIMIT_AS, (in_use + BYTES, hard))
    handler = signal.signal(signal.SIGALRM, expire)
    signal.alarm(SECONDS)
    try:
        yield
    finally:
        signal.alarm(0)
        signal.signal(signal.SIGALRM, handler)
        resource.setrlimit(resource.RLIMIT_AS, (soft, hard))


def _variations(valid):
    """Wrong values of every kind, and some that differ from a valid array in one way."""
    yield from NUMBERS + copy.deepcopy(OTHERS + ARRAYS)
    if isinstance(valid, list | tuple | np.ndarray) and len(valid):
        array = np.array(valid, object)
        if all(isinstance(entry, int | float | np.number) for entry in array.flat):
            array = array.astype(float)
            yield from (array[:-1], array[None], array.astype(complex), array.astype(str))
            for value in (np.nan, np.inf, -np.inf, -1e308):
                spoilt = array.copy()
                spoilt.flat[-1] = value
                yield spoilt


def _has_nan(result, depth=3):
    if isinstance(result, float | np.ndarray):
        return np.asarray(result).dtype.kind == "f" and bool(np.isnan(result).any())
    if dataclasses.is_dataclass(result):
        result = {k: v for k, v in vars(result).items() if not k.startswith("_")}
    parts = result.values() if isinstance(result, Mapping) else result
    if depth and isinstance(result, Mapping | tuple | list):
        return any(_has_nan(part, depth - 1) for part in parts)
    return False


def _is_deliberate(error):
    """Whether a `raise` of the package's own made it, and not some operation that failed."""
    entry = error.__traceback__
    while entry.tb_next is not None:
        entry = entry.tb_next
    file = entry.tb_frame.f_code.co_filename
    line = linecache.getline(file, entry.tb_lineno).strip()
    return file.endswith(".pyx") or (file.startswith(PACKAGE) and line.startswith("raise"))


def _fault(call, name, value, names):
    try:
        with warnings.catch_warnings(), _capped():
            warnings.simplefilter("error")
            warnings.simplefilter("ignore", UserWarning)
            result = call.function(**call.arguments | {name: value})
    except Exception as error:
        said = set(re.findall(r"\w+", str(error)))
        is_clear = isinstance(error, ERRORS) and _is_deliberate(error) and said & names
        return None if is_clear else f"{type(error).__name__}: {error}"
    may_be_nan = call.nan is True or name in call.nan
    return "NaN in the answer" if not may_be_nan and _has_nan(result) else None


def assert_handles_bad_input(call):
    with warnings.catch_warnings(action="ignore", category=UserWarning):
        call.function(**call.arguments)
    parameters = inspect.signature(call.function).parameters.values()
    names = {each.name for each in parameters if each.kind != each.VAR_KEYWORD} | {*call.arguments}
    faults = [
        f"{name}={value!r:.60}: {fault:.200}"
        for name in sorted(names)
        for value in _variations(call.arguments.get(name))
        if not (name in call.lengthy and type(value) is int and value == 10**9)
        and (fault := _fault(call, name, value, names | {*call.words}))
    ]
    assert not faults, "\n".join(faults)


def assert_covers(calls, *packages):
    """Every function, class and method of the packages that takes an argument has a call.

    A method is listed under the first class of the snapshot that has it. After the name, a key may
    have a space and a note, for further calls of one function.
    """
    wanted = {
        path
        for path, function in public_api.callables().items()
        if function.__module__.split(".")[1].lstrip("_") in packages
        and path.rpartition(".")[2] not in MODEL_METHODS
    }
    assert not wanted - {key.split()[0] for key in calls}
