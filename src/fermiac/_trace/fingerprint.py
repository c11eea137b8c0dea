"""A value that changes whenever anything that a model's methods could read has changed.

With it, a model that is run again need not be traced again. It errs on the safe side: only
numbers, text, arrays, containers, the user's own functions and classes, and NumPy-like
libraries are understood, and a model that can reach anything else has no fingerprint.
"""

import dis
from collections.abc import Hashable
from functools import lru_cache
from types import CodeType, FunctionType, MethodType, ModuleType
from typing import Any, Generic, TypeVar

import numpy as np

from fermiac._core.native import Native
from fermiac._core.table import Table
from fermiac._trace.reach import is_users, nested_codes
from fermiac._trace.ufuncs import known_name

_PURE_LIBRARIES = ("numpy", "math", "scipy.special", "scipy.linalg", "fermiac")
# Names by which code can read something that is not in its arguments, closure or globals.
_WINDOWS = frozenset(
    "open eval exec globals __import__ __globals__ __builtins__ __subclasses__ "
    "random load loadtxt genfromtxt fromfile fromregex memmap lib datetime64 ctypeslib os sys "
    "runtime_info".split()
)
# What Python and dataclasses record about a class, as opposed to what it does.
_METADATA = frozenset(
    "__module__ __qualname__ __doc__ __dict__ __weakref__ __annotations__ __annotate_func__ "
    "__annotations_cache__ __firstlineno__ __static_attributes__ __dataclass_fields__ "
    "__dataclass_params__ __match_args__ __repr__ __eq__ __hash__ __setattr__ __delattr__ "
    "__replace__ __slotnames__".split()
)
_MAX_ITEMS = 2000
_MAX_BYTES = 2**20
_MAX_RECENT = 16

Compiled = TypeVar("Compiled")


class _UnknownError(Exception):
    pass


@lru_cache(1024)
def _globals_of(code: CodeType) -> tuple[str, ...] | None:
    """The global names that code loads, or None if it may read the outside world."""
    names = []
    for each in nested_codes(code):
        if not _WINDOWS.isdisjoint(each.co_names):
            return None
        for instruction in dis.get_instructions(each):
            if instruction.opname == "IMPORT_NAME":
                return None
            if instruction.opname in ("LOAD_GLOBAL", "LOAD_NAME"):
                names.append(instruction.argval)
    return None if "input" in names else tuple(dict.fromkeys(names))


@lru_cache(1024)
def _is_pure(module: str) -> bool:
    inside = (module + ".").startswith(tuple(f"{library}." for library in _PURE_LIBRARIES))
    return inside and _WINDOWS.isdisjoint(module.split("."))


class _Walk:
    def __init__(self) -> None:
        self.parts: list[Any] = []
        self.seen: dict[int, int] = {}

    def add(self, value: Any) -> None:
        kind, parts = type(value), self.parts
        if kind is float:
            parts.append(value.hex())
        elif value is None or kind is int or kind is str or kind is bool:
            parts.append((kind, value))
        elif id(value) in self.seen:
            parts.append(self.seen[id(value)])
        elif len(parts) > _MAX_ITEMS:
            raise _UnknownError
        else:
            self.seen[id(value)] = len(parts)
            parts.append(kind)
            self.add_object(value, kind)

    def add_items(self, items: Any) -> None:
        for name, value in items:
            if type(name) is str:
                self.parts.append((name,))
            else:
                self.add(name)
            self.add(value)
        self.parts.append(None)

    def add_object(self, value: Any, kind: type) -> None:
        if kind is FunctionType:
            self.add_function(value)
        elif kind is ModuleType:
            self.add_known(value, _is_pure(value.__name__))
        elif kind.__module__ in ("typing", "dataclasses") and kind.__hash__ is not None:
            self.parts.append(value)
        elif kind is type:
            self.add_class(value)
        elif kind is np.ndarray or issubclass(kind, np.number | np.bool_):
            fits = value.dtype.kind in "biuf" and value.nbytes <= _MAX_BYTES
            self.add_known((value.dtype.str, value.shape, fits and value.tobytes()), fits)
        elif kind is tuple or kind is list:
            self.add_items(enumerate(value))
        elif kind is dict:
            self.add_items(value.items())
        elif issubclass(kind, Table | Native):
            self.parts.append(value)  # It never changes.
        elif kind is MethodType:
            self.add(value.__func__)
            self.add(value.__self__)
        elif kind is property:
            self.add(value.fget)
        elif kind is staticmethod or kind is classmethod:
            self.add(value.__func__)
        elif kind is np.ufunc:
            self.add_known(value, bool(known_name(value)))
        elif kind is type(np.sum) or kind is type(len):
            home = getattr(value, "__module__", None) or ""
            self.add_known(value, _is_pure(home) and value.__name__ not in _WINDOWS)
        else:
            self.add(kind)
            self.add_known(None, hasattr(value, "__dict__") and kind.__module__ != "builtins")
            self.add_items(vars(value).items())

    def add_known(self, part: Hashable, known: bool) -> None:
        if not known:
            raise _UnknownError
        self.parts.append(part)

    def add_class(self, kind: type) -> None:
        module = kind.__module__
        if not is_users(module):
            self.add_known(kind, kind is object or module.startswith("fermiac."))
            self.parts += [each for each in vars(kind).values() if type(each) is FunctionType]
            return
        self.parts.append(kind)
        self.add_items([item for item in vars(kind).items() if item[0] not in _METADATA])
        for base in kind.__bases__:
            self.add(base)

    def add_function(self, function: FunctionType) -> None:
        scope = function.__globals__
        if not is_users(scope.get("__name__")):
            # A library's closure, as from a decorator, may hold anything.
            known = _is_pure(scope["__name__"]) and not function.__closure__
            known = known and function.__name__ not in _WINDOWS
            self.add_known(function, known)
            return
        names = _globals_of(function.__code__)
        self.add_known(function.__code__, names is not None)
        for name in names or ():
            if name in scope:
                self.parts.append(name)
                self.add(scope[name])
        for cell in function.__closure__ or ():
            self.add(cell.cell_contents)
        extras = function.__defaults__, function.__kwdefaults__, function.__dict__
        for position, extra in enumerate(extras):
            if extra:
                self.parts.append((position,))
                self.add(extra)
        self.parts.append(None)


def fingerprint(model: Any) -> Hashable | None:
    """Equal for two models only if their methods must behave alike; None if unsure."""
    walk = _Walk()
    try:
        walk.add(model)
    except (_UnknownError, ValueError, RecursionError):
        return None
    return tuple(walk.parts)


class Recent(Generic[Compiled]):
    """What was compiled for the last few fingerprints. A key of None is never kept."""

    def __init__(self) -> None:
        self._entries: dict[Hashable, Compiled] = {}

    def get(self, key: Hashable) -> Compiled | None:
        return self._entries.get(key)

    def take(self, key: Hashable) -> Compiled | None:
        """Remove an entry, for what only one caller at a time may use."""
        return self._entries.pop(key, None)

    def remember(self, key: Hashable, compiled: Compiled) -> None:
        if key is not None:
            self._entries[key] = compiled
        if len(self._entries) > _MAX_RECENT:
            for stale in list(self._entries.copy())[: _MAX_RECENT // 2]:
                self._entries.pop(stale, None)
