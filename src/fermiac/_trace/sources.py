"""Where random draws come from: a stream, or the trace being recorded."""

import math
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from fermiac._arguments import Floats, Key, Seed, as_key
from fermiac._core.direct import apply_kernel
from fermiac._core.streams import RandomStream
from fermiac._core.table import Table
from fermiac._errors import ParameterError
from fermiac._trace.operations import DRAWS

Shape = tuple[int, ...]


class Source:
    """The primitive draws that every distribution's sampler is built from."""

    key: Key = (0, 0)
    n_draws = 0

    def draw(self, name: str, shape: Shape, *parameters: Any) -> Any:
        """Independent draws by one of `DRAWS`; the parameters broadcast to the shape."""
        raise NotImplementedError

    def draw_from(self, table: Table, shape: Shape) -> Any:
        """Independent draws from a table."""
        raise NotImplementedError

    @cached_property
    def generator(self) -> "np.random.Generator":
        """What to pass as ``rng=`` to a sampler that is not ours."""
        return np.random.default_rng(self.key)

    def generator_was_used(self) -> bool:
        if "generator" not in vars(self):
            return False
        fresh = np.random.default_rng(self.key)
        return self.generator.bit_generator.state != fresh.bit_generator.state


class Event(NamedTuple):
    """A draw, or a call of a vectorized function, that a plain call made."""

    name: str
    args: list[Floats]
    value: Floats


class StreamSource(Source):
    """Draws real numbers, and keeps them in `events` if that is a list."""

    def __init__(self, key: Key, events: list[Event] | None = None):
        self.key, self.events = key, events
        self.stream = RandomStream(key)

    @classmethod
    def from_lanes(cls, uniforms: Floats) -> "StreamSource":
        """The source for a call from a tape, seeded by that tape's own uniforms."""
        words = uniforms.view(np.uint64).reshape(-1)
        return cls((int(words[0]), int(words[-1])))

    def draw(self, name: str, shape: Shape, *parameters: Any) -> Any:
        self.n_draws += 1
        values = apply_kernel(name, parameters, shape, self.stream)
        if self.events is not None:
            self.note(name, [np.broadcast_to(p, shape) for p in parameters], values)
        if DRAWS[name].kind == "f":
            return values[()]
        if values.size and not values.max() < 2**63:
            raise ParameterError(f"a count of {values.max():g} is too large for an integer")
        return values.astype(np.int64)[()]

    def draw_from(self, table: Table, shape: Shape) -> Any:
        self.n_draws += 1
        values = table.at(self.stream.raw(math.prod(shape))).reshape(shape)
        self.note("table", [], values)
        return values[()]

    def note(self, name: str, args: list[Any], value: Any) -> None:
        if self.events is not None:
            *flat, result = (np.array(x, np.float64).reshape(-1) for x in [*args, value])
            self.events.append(Event(name, flat, result))


_ambient: ContextVar[Source | None] = ContextVar("fermiac_source", default=None)


def ambient_source() -> Source | None:
    """The source of the run, if any, that is calling the user's code."""
    return _ambient.get()


@contextmanager
def drawing_from(source: Source) -> Iterator[None]:
    """Call the user's code: ``.sample()`` uses this source, and NumPy does not warn."""
    token = _ambient.set(source)
    try:
        with np.errstate(all="ignore"):
            yield
    finally:
        _ambient.reset(token)


def source_for(rng: Seed) -> Source:
    ambient = _ambient.get()
    if ambient is not None and (rng is None or rng is vars(ambient).get("generator")):
        return ambient
    return StreamSource(as_key(rng))
