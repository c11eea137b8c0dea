"""The objects that a function can reach by the names in its code.

Tracing needs them twice: to notice foreign random generators, and to find the arrays and
modules that may need a stand-in. The search reads no property and calls nothing.
"""

import dis
import pickle
import random
import sys
from collections.abc import Iterable, Iterator
from contextlib import suppress
from functools import lru_cache, partial
from types import CellType, CodeType, FunctionType, MemberDescriptorType, ModuleType
from typing import Any, NamedTuple

import numpy as np

from fermiac._trace.blame import FOREIGN_RANDOM, Obstacle

# Under pytest, an `assert` in a model calls into pytest, from which every test can be reached.
_LIBRARIES = sys.stdlib_module_names | {"numpy", "scipy", "pandas", "polars", "fermiac", "_pytest"}
# These make random numbers without changing any state that could be watched.
_FRESH_ENTROPY = frozenset(["default_rng", "RandomState", "SystemRandom", "urandom", "rvs"])
_MAX_OBJECTS = 2000
_MAX_ITEMS = 200


class Binding(NamedTuple):
    """A place that holds a value: an entry of a dict or list, a cell, or an attribute."""

    owner: Any
    name: Any
    value: Any

    def replace(self, old: Any, new: Any) -> None:
        """Store `new` here, unless something other than `old` has been stored since."""
        owner, name = self.owner, self.name
        if type(owner) in (dict, list):
            if (name in owner if type(owner) is dict else name < len(owner)) and owner[name] is old:
                owner[name] = new
        elif isinstance(owner, CellType):
            if owner.cell_contents is old:
                owner.cell_contents = new
        elif getattr(owner, name, None) is old:
            (type.__setattr__ if isinstance(owner, type) else object.__setattr__)(owner, name, new)


def is_users(module: Any) -> bool:
    return not isinstance(module, str) or _is_users(module)


@lru_cache(1024)
def _is_users(name: str) -> bool:
    return name.partition(".")[0] not in _LIBRARIES or name.startswith("fermiac.models")


def nested_codes(code: CodeType) -> Iterator[CodeType]:
    yield code
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from nested_codes(constant)


def _is_generator(value: Any) -> bool:
    kinds = (np.random.Generator, np.random.RandomState, np.random.BitGenerator, random.Random)
    return issubclass(type(value), kinds) and type(value) is not random.SystemRandom


def _state_of(generator: Any) -> Any:
    if isinstance(generator, random.Random):
        return generator.getstate()
    if isinstance(generator, np.random.RandomState):
        return pickle.dumps(generator.get_state(legacy=False))
    return pickle.dumps(getattr(generator, "bit_generator", generator).state)


class Reach:
    """What `function` can reach, if the methods in `names` are also called on its result.

    None stands for a function that is already known to reach no generator.
    """

    def __init__(self, function: Any, names: Iterable[str] = ()):
        self.bindings: list[Binding] = []
        # The globals of the functions that call on the built-in `float`.
        self.casting_scopes: list[dict[str, Any]] = []
        self._codes: list[CodeType] = []
        self._names = {"__call__", "__getitem__", *names}
        self._generators = (
            [np.random.mtrand._rand, vars(random)["_inst"]] if function is not None else []
        )
        self._states: list[Any] = []
        self._holders: list[tuple[Any, set[str]]] = []
        self._seen: set[int] = set()
        self._pending = [function]
        while self._pending and len(self._seen) < _MAX_OBJECTS:
            self._visit(self._pending.pop())
            if not self._pending:
                for holder, done in self._holders:
                    self._open(holder, self._names - done)
                    done.update(self._names)

    def _bind(self, owner: Any, name: Any, value: Any) -> None:
        if type(value) not in (float, int, str, bool):
            self.bindings.append(Binding(owner, name, value))
            self._pending.append(value)

    def _open(self, holder: Any, names: set[str]) -> None:
        """Follow the attributes of an instance, class or module that the code mentions."""
        is_class = issubclass(type(holder), type)
        attributes = vars(holder) if type(holder).__dictoffset__ else {}
        for name in names:
            if name in attributes:
                self._bind(holder if is_class else attributes, name, attributes[name])
            elif not is_class and type(getattr(type(holder), name, None)) is MemberDescriptorType:
                self._bind(holder, name, getattr(holder, name, None))

    def _visit(self, value: Any) -> None:
        if id(value) in self._seen:
            return
        self._seen.add(id(value))
        kind = type(value)
        if _is_generator(value):
            self._generators.append(value)
        elif kind is FunctionType:
            self._visit_function(value)
        elif kind in (dict, list) and len(value) <= _MAX_ITEMS:
            for name, item in list(value.items() if kind is dict else enumerate(value)):
                self._bind(value, name, item)
        elif issubclass(kind, tuple):
            self._pending.extend(value[:_MAX_ITEMS])
        elif kind is partial:
            self._pending += [value.func, value.args, value.keywords]
        elif kind is ModuleType or issubclass(kind, type):
            if is_users(value.__name__ if kind is ModuleType else value.__module__):
                self._holders.append((value, set()))
                self._pending.extend(
                    getattr(value, "__bases__", ()) if kind is not ModuleType else ()
                )
        elif is_users(kind.__module__) or kind.__name__ == "SimpleNamespace":
            self._holders.append((value, set()))
            self._pending.append(kind)
        elif kind.__module__.startswith("fermiac.") and kind.__dictoffset__:
            self._pending.append(vars(value).get("__wrapped__"))
        elif kind.__module__ in ("builtins", "functools"):
            # Bound methods, properties and the like.
            for name in ("__self__", "__func__", "fget", "func"):
                self._pending.append(getattr(value, name, None))

    def _visit_function(self, function: FunctionType) -> None:
        if not is_users(function.__globals__.get("__name__")):
            self._pending.append(getattr(function, "__wrapped__", None))
            return
        for code in nested_codes(function.__code__):
            self._codes.append(code)
            self._names.update(code.co_names)
            if "float" in code.co_names and "float" not in function.__globals__:
                self.casting_scopes.append(function.__globals__)
            for name in function.__globals__.keys() & code.co_names:
                self._bind(function.__globals__, name, function.__globals__[name])
        for name, cell in zip(
            function.__code__.co_freevars, function.__closure__ or (), strict=True
        ):
            with suppress(ValueError):  # The cell is empty.
                self._bind(cell, name, cell.cell_contents)
        self._pending.extend(function.__defaults__ or ())

    def watch_generators(self) -> None:
        self._states = [_state_of(generator) for generator in self._generators]

    def generators_were_used(self) -> bool:
        """Whether foreign random numbers may have been drawn since `watch_generators`."""
        states = [_state_of(generator) for generator in self._generators]
        return bool(self._names & _FRESH_ENTROPY) or states != self._states

    def blame_randomness(self) -> Obstacle:
        """The first line that mentions a foreign generator."""
        suspects = {"random", *_FRESH_ENTROPY} | {
            name
            for _, name, value in self.bindings
            if _is_generator(value) or _is_generator(getattr(value, "__self__", None))
        }
        for code in self._codes:
            for instruction in dis.get_instructions(code):
                if isinstance(instruction.argval, str) and instruction.argval in suspects:
                    line = instruction.positions.lineno if instruction.positions else None
                    return Obstacle(FOREIGN_RANDOM, code.co_filename, line or code.co_firstlineno)
        return Obstacle(FOREIGN_RANDOM)
