"""The public names and signatures, as lines of text. Run this file to rewrite the snapshot.

A line that leaves the snapshot, or changes other than by a new optional argument, breaks users'
programs.
"""

import dataclasses
import importlib
import inspect
import re
from pathlib import Path

import fermiac as fm

SNAPSHOT = Path(__file__).with_suffix(".txt")
PROTOCOLS = ("__call__", "__getitem__", "__iter__", "__len__", "__float__")


def _signature(function):
    parameters = inspect.signature(function).parameters.values()
    return inspect.Signature(
        [
            each.replace(annotation=each.empty)
            for each in parameters
            if each.name not in ("self", "cls")
        ]
    )


def _attributes(kind):
    """Those of instances: fields, and what the docstrings list."""
    names = (
        [each.name for each in dataclasses.fields(kind)] if dataclasses.is_dataclass(kind) else []
    )
    for base in kind.__mro__:
        text = inspect.cleandoc(base.__doc__ or "").partition("Attributes\n----------\n")[2]
        for line in re.findall(r"^(\w[\w, ]*?)(?: :.*)?$", text.partition("\n\n")[0], re.MULTILINE):
            names += line.split(", ")
    return names


def _constructor(kind):
    """That of a class which users make, as its docstring shows; a result has none."""
    if re.search(rf"\b{kind.__name__}\(|^\s*Parameters$", kind.__doc__ or "", re.MULTILINE):
        function = kind.__new__ if issubclass(kind, tuple) else kind.__init__
        if inspect.isfunction(function):
            return kind
    return None


def _is_public(kind):
    home = kind.__module__.partition("._")[0]
    if home.startswith("fermiac"):
        return kind.__name__ in importlib.import_module(home).__all__
    return kind in (ValueError, RuntimeError, UserWarning, tuple) or home == "collections.abc"


def _class_entries(path, kind):
    bases = ", ".join(base.__name__ for base in kind.__mro__[1:] if _is_public(base))
    yield path, _constructor(kind), f": class({bases})"
    members = dict.fromkeys(_attributes(kind))
    for base in reversed(kind.__mro__):
        members.update(vars(base) if base.__module__.startswith("fermiac") else {})
    for name, member in sorted(members.items()):
        if not name.startswith("_") or name in PROTOCOLS:
            member = getattr(member, "__func__", member)
            yield f"{path}.{name}", member if inspect.isfunction(member) else None, ""


def _entries(module, seen):
    """Each name, what is called by it if anything, and a remark."""
    members = [(name, getattr(module, name)) for name in sorted(module.__all__)]
    for name, member in sorted(members, key=lambda pair: inspect.ismodule(pair[1])):
        path = f"{module.__name__}.{name}".removeprefix("fermiac.")
        if inspect.ismodule(member):
            yield from _entries(member, seen)
        elif isinstance(member, int):
            yield path, None, f" = {member}" * name.startswith("FM_")
        elif seen.setdefault(id(member), path) != path:
            yield path, None, f" = {seen[id(member)]}"
        elif inspect.isclass(member):
            yield from _class_entries(path, member)
        else:
            yield path, member if inspect.isfunction(member) else None, ""


def lines():
    entries = _entries(fm, {})
    return [f"{path}{_signature(each) if each else ''}{note}" for path, each, note in entries]


def callables():
    """Whatever takes an argument, by its first name."""
    names = {}
    for path, each, _ in _entries(fm, {}):
        if each is not None and _signature(each).parameters:
            names.setdefault(each, path)
    return {path: each for each, path in names.items()}


if __name__ == "__main__":
    SNAPSHOT.write_text("".join(f"{line}\n" for line in lines()), encoding="utf-8")
