"""How a model is built from a flat vector of parameters."""

import difflib
import inspect
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager
from typing import Any

from fermiac._trace.layout import Layout


def as_named(name: str, value: Any) -> dict[str, Any]:
    if value is None:
        return {}
    if not isinstance(value, Mapping) or not all(isinstance(key, str) for key in value):
        raise TypeError(f"{name} must be a dict by the names of parameters, got {value!r}")
    return dict(value)


def refuse_unknown(argument: str, names: Iterable[Any], known: Iterable[str], owner: str) -> None:
    known = list(known)
    for name in names:
        if not isinstance(name, str) or name not in known:
            near = "".join(f" Is it {x!r}?" for x in difflib.get_close_matches(str(name), known, 1))
            raise ValueError(
                f"{argument}: {name!r} is not a parameter of {owner}, which has {known}.{near}"
            )


class Recipe:
    """A `factory`, its `fixed` arguments, and the `layout` of the others, if there are any.

    `source` is the user's argument that named those others.
    """

    def __init__(self, factory: Any, layout: Layout | None, fixed: Any, source: str = "priors"):
        if not callable(factory):
            raise TypeError(
                "model must be a class, or a function from keyword parameters to a model, such as "
                f"{type(factory).__name__} itself; got an instance"
            )
        self.factory, self.layout, self.fixed = factory, layout, as_named("fixed", fixed)
        self.size, names = (layout.size, list(layout.fields)) if layout else (0, [])
        self.title = getattr(factory, "__name__", "the model")
        if both := [name for name in names if name in self.fixed]:
            raise ValueError(f"{both[0]!r} is fixed, so it cannot vary too")
        try:
            self.signature = dict(inspect.signature(factory).parameters)
        except ValueError:
            self.signature = {"": inspect.Parameter("any", inspect.Parameter.VAR_KEYWORD)}
        self.takes_any_name = any(p.kind == p.VAR_KEYWORD for p in self.signature.values())
        if not self.takes_any_name:
            refuse_unknown(source, names, self.signature, self.title)
            refuse_unknown("fixed", self.fixed, self.signature, self.title)
        for name, each in self.signature.items():
            is_single = each.kind not in (each.VAR_KEYWORD, each.VAR_POSITIONAL)
            is_needed = is_single and each.default is each.empty
            if is_needed and name not in names and name not in self.fixed:
                raise ValueError(f"{self.title} needs {name!r}: let it vary, or put it in fixed")

    def build(self, flat: Any) -> Any:
        """The model, from plain or traced parameters."""
        return self.factory(**self.fixed, **(self.layout.unpack(flat) if self.layout else {}))

    @contextmanager
    def naming(self, flat: Any) -> Iterator[None]:
        """Add the parameters to any exception."""
        try:
            yield
        except Exception as error:
            if self.layout:
                error.add_note(f"The parameters were {self.layout.show(flat)}.")
            raise
