"""Find the address of a compiled function, and check its signature."""

import re
import struct
import sys
from types import FunctionType
from typing import Any, NamedTuple

import numpy as np

from fermiac._arguments import as_count
from fermiac._core.native import open_capsule

SIGNATURE = (
    "int64_t (int64_t n, const double *points, int64_t n_in, double *out, int64_t n_out, "
    "void *rng, void *user_data)"
)
_WANTED = ["int8", "int8", "double*", "int8", "double*", "int8", "void*", "void*"]
# The struct module's code for each name of an integer type, with its spaces and sign removed.
_INTEGERS = {
    "int": "i", "long": "l", "longint": "l", "longlong": "q", "longlongint": "q",
    "PY_LONG_LONG": "q", "int64": "q", "int32": "i",
    **dict.fromkeys("Py_ssize ssize size ptrdiff intptr intp".split(), "n"),
}  # fmt: skip


class Pointer(NamedTuple):
    address: int
    user_data: int
    # What must stay alive for the two addresses to be valid.
    owner: Any


def _family(value: Any) -> str:
    if type(value) is FunctionType:
        return ""
    names = {(kind.__module__.partition(".")[0], kind.__name__) for kind in type(value).__mro__}
    for family, name in {
        "pointer": ("fermiac", "Pointer"),
        "scipy": ("scipy", "LowLevelCallable"),
        "numba": ("numba", "CFunc"),
        "ctypes": ("_ctypes", "CFuncPtr"),
        "cffi": ("_cffi_backend", "_CDataBase"),
        "capsule": ("builtins", "PyCapsule"),
    }.items():
        if name in names:
            return family
    return ""


def is_compiled(value: Any) -> bool:
    return bool(_family(value))


def _reduced(name: str) -> str:
    """A C type as far as a call is concerned, where an integer is its size in bytes."""
    name = re.sub(r"\b(const|unsigned|signed|struct)\b|\s", "", name)
    stars, name = "*" * name.count("*"), name.replace("*", "")
    # Cython and NumPy put prefixes on their names for the standard types.
    name = re.sub(r"^(__pyx_t_\d+numpy_|npy_)", "", name).removesuffix("_t")
    name = {"float64": "double", "fm_rng": "void"}.get(name, name)
    code = _INTEGERS.get(name) or _INTEGERS.get(name.removeprefix("u"))
    return (f"int{struct.calcsize(code)}" if code else name) + stars


def _ctypes_name(kind: Any) -> str:
    name = getattr(kind, "__name__", "void")
    return name.replace("LP_", "").removeprefix("c_").replace("_p", "*") + "*" * name.count("LP_")


def _address_of(data: Any) -> int:
    """The address of the user's data: a number, an array, or a pointer of ctypes or cffi."""
    import ctypes

    if data is None:
        return 0
    if isinstance(data, int | np.integer):
        return as_count("user_data", data, 0, 2 * sys.maxsize + 1)
    # NumPy's scalars pass for arrays, but their memory does not last.
    if isinstance(data, np.ndarray) and data.flags.c_contiguous:
        return int(data.__array_interface__["data"][0])
    if _family(data) == "cffi":
        return int(_ffi().cast("uintptr_t", data))
    data = getattr(data, "_obj", data)  # From ctypes.byref.
    if isinstance(data, ctypes._Pointer | ctypes._CFuncPtr | ctypes.c_void_p):  # type: ignore[attr-defined]
        return ctypes.cast(data, ctypes.c_void_p).value or 0
    if any(kind.__module__ == "_ctypes" for kind in type(data).__mro__):
        return ctypes.addressof(data)
    raise TypeError(f"user_data must be a contiguous array, a pointer or an address, got {data!r}")


def _ffi() -> Any:
    import importlib

    return importlib.import_module("_cffi_backend").FFI()


def find_pointer(callback: Any, user_data: Any = None) -> Pointer:
    family, context = _family(callback), 0
    if family == "pointer":
        return Pointer(*callback)
    if family in ("scipy", "capsule"):
        capsule = tuple.__getitem__(callback, 0) if family == "scipy" else callback
        address, signature, context = open_capsule(capsule)
    elif family in ("numba", "ctypes"):
        function = callback.ctypes if family == "numba" else callback
        arguments = ", ".join(map(_ctypes_name, function.argtypes or ()))
        address, signature = (
            _address_of(function),
            f"{_ctypes_name(function.restype)} ({arguments})",
        )
    elif family == "cffi":
        address, signature = (
            _address_of(callback),
            _ffi().typeof(callback).cname.replace("(*)", " "),
        )
    else:
        raise TypeError(
            "a compiled callback must be a scipy.LowLevelCallable, a Numba cfunc, a function of "
            f"ctypes or cffi, or a capsule; got {callback!r}"
        )
    if [
        _reduced(name) for name in re.split(r"[(,]", signature.strip().removesuffix(")"))
    ] != _WANTED:
        advice = "; if it really is, declare so by ctypes.cast(function, fermiac.capi.Callback)"
        raise TypeError(
            f"a compiled callback must be {SIGNATURE}, but this one is {signature!r}"
            + advice * (signature == "int ()")
        )
    if not address:
        raise ValueError("the compiled callback is a null pointer")
    if context and user_data is not None:
        raise TypeError("this callback has user_data already")
    return Pointer(address, context or _address_of(user_data), (callback, user_data))
