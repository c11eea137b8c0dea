"""The C interface through ctypes, which Numba's ``njit`` code and cffi can call too.

Each ``fm_*`` function and ``FM_*`` constant of ``fermiac.h`` is an attribute of this module. Every
pointer is passed as an address, such as ``array.ctypes.data`` or a `Handle`'s. For Cython,
``cimport fermiac.capi`` gives the same names with C's types.

Examples
--------
>>> import numpy as np
>>> import fermiac as fm
>>> from fermiac import capi
>>> table, out = fm.sampling.AliasTable([1, 2, 7]), np.empty(5, np.int64)
>>> with capi.Handle(table) as handle, capi.Handle(np.random.default_rng(0)) as rng:
...     capi.check(capi.fm_table_draw(handle, rng, out.ctypes.data, 5))
>>> bool((out == table.sample(5, rng=0)).all())
True
"""

import ctypes
import re
import weakref
from pathlib import Path
from typing import Any, NoReturn

from fermiac import _capi
from fermiac._arguments import as_count
from fermiac._capi_objects import ERROR_CODES, RejectionSampler
from fermiac.statespace import ParticleFilter
from fermiac.statespace._rows import read_row

__all__ = ["ADDRESS", "CDEF", "Callback", "Handle", "RejectionSampler", "check"]

_HEADER = (Path(__file__).parent / "include" / "fermiac.h").read_text(encoding="utf-8")
_TYPES = _HEADER.partition("/* BEGIN TYPES */")[2].partition("/* END TYPES */")[0]
_FUNCTIONS = [
    (name, " ".join(parameters.replace("\\", "").split()))
    for name, parameters in re.findall(r"\bX\((\w+), \(([^)]*)\)", _HEADER)
]
_NUMBERS = {"int64_t": ctypes.c_int64, "uint64_t": ctypes.c_uint64, "double": ctypes.c_double}

#: The table of functions, for ``fm_use`` in C, or ``ffi.cast("fm_api *", ADDRESS)``.
ADDRESS: int = _capi.ADDRESS
#: The declarations, for ``ffi.cdef``. The members of ``fm_api`` lack the prefix ``fm_``.
CDEF: str = (
    f"{_TYPES}typedef struct fm_api {{\n"
    + "    int64_t version;\n    const char *(*last_error)(void);\n"
    + "".join(f"    int (*{name})({parameters});\n" for name, parameters in _FUNCTIONS)
    + "} fm_api;\n"
)
_DOUBLES = ctypes.POINTER(ctypes.c_double)
#: The ctypes type of a compiled batch callback.
Callback: Any = ctypes.CFUNCTYPE(
    ctypes.c_int64, ctypes.c_int64, _DOUBLES, ctypes.c_int64, _DOUBLES, ctypes.c_int64,
    ctypes.c_void_p, ctypes.c_void_p,
)  # fmt: skip


def _from_header() -> dict[str, Any]:
    addresses = iter((ctypes.c_void_p * (1 + len(_FUNCTIONS))).from_address(ADDRESS + 8))
    names: dict[str, Any] = {"fm_last_error": ctypes.CFUNCTYPE(ctypes.c_char_p)(next(addresses))}
    for name, parameters in _FUNCTIONS:
        kinds: list[Any] = [
            ctypes.c_void_p if "*" in each else _NUMBERS.get(each.split()[0], ctypes.c_void_p)
            for each in parameters.split(", ")
        ]
        names[f"fm_{name}"] = ctypes.CFUNCTYPE(ctypes.c_int, *kinds)(next(addresses))
    constants = {name: int(value) for name, value in re.findall(r"(FM_\w+) = (\d+)", _TYPES)}
    return names | constants | {"FM_API_VERSION": _capi.VERSION}


_NAMES = _from_header()
globals().update(_NAMES)
__all__ += list(_NAMES)


def __getattr__(name: str) -> Any:
    # Its presence tells a type checker that the names made above exist.
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def check(status: int) -> None:
    """Raise the exception that an error code stands for, with this thread's last message.

    Parameters
    ----------
    status : int
        What a function of the C interface returned. Zero raises nothing.

    Examples
    --------
    >>> from fermiac import capi
    >>> capi.check(capi.fm_normals(None, None, 0))
    Traceback (most recent call last):
    ValueError: rng is not a generator's handle
    """
    if as_count("status", status, 0, _NAMES["FM_ERROR_OTHER"]):
        kinds = {code: kind for kind, code in ERROR_CODES} | {1: ValueError, 7: RuntimeError}
        message = _NAMES["fm_last_error"]().decode()
        kind: Any = kinds.get(status, RuntimeError)
        if kind is ValueError and message.startswith("TypeError: "):
            kind = TypeError
        raise kind(message.removeprefix(f"{kind.__name__}: "))


class Handle:
    """A Python object as the C interface takes it, valid for as long as this `Handle` lives.

    In a ``with`` statement it gives its address, and ends with the block. Compiled code and
    Python share the object: a filter stepped by one has moved on for the other.

    Parameters
    ----------
    owner : numpy.random.Generator, table, InverseCDF, RejectionSampler or ParticleFilter
    y, input : optional
        Examples of one row, for a filter that has had no update and so does not know their form.

    Attributes
    ----------
    address : int
        What to pass to a function of the C interface; zero once the handle is closed.

    Examples
    --------
    >>> import numpy as np
    >>> from fermiac import capi
    >>> out = np.empty(3)
    >>> with capi.Handle(np.random.default_rng(0)) as rng:
    ...     capi.check(capi.fm_uniforms(rng, out.ctypes.data, 3))
    >>> bool(((0 < out) & (out < 1)).all())
    True
    """

    def __init__(self, owner: Any, *, y: Any = None, input: Any = None):
        if y is not None or input is not None:
            if not isinstance(owner, ParticleFilter) or owner.n_steps or y is None:
                raise TypeError("y, and input with it, are for a filter that has had no update")
            inputs = None if input is None else read_row("input", input, None)[0]
            owner._rebuild(
                owner._session.state()._replace(y=read_row("y", y, None)[0], inputs=inputs)
            )
        result = ctypes.c_void_p()
        check(_NAMES["fm_from_python"](id(owner), ctypes.addressof(result)))
        self.address: int = result.value or 0
        self._release = weakref.finalize(self, _NAMES["fm_release"], self.address)

    def close(self) -> None:
        """Release the handle. Its address must not be used again."""
        self._release()
        self.address = 0

    def __enter__(self) -> int:
        return self.address

    def __exit__(self, *exception: object) -> None:
        self.close()

    def __reduce__(self) -> NoReturn:
        # The address in a copy would outlive the handle.
        raise TypeError("a Handle cannot be copied or pickled; make another from its owner")

    def __repr__(self) -> str:
        return f"Handle(address={self.address:#x})"
