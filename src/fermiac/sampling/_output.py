"""The array that a sampler fills: a new one, or the caller's."""

import math
from typing import Any

import numpy as np
from numpy.typing import NDArray

from fermiac._arguments import as_shape
from fermiac._runtime import require_memory
from fermiac._trace.sources import Shape


def output_array(size: Any, dtype: Any, out: Any, event: Shape = ()) -> NDArray[Any]:
    """Room for draws of shape `event`. A size of None means as many as `out` holds, or else one."""
    shape = as_shape(size) + event
    if out is None:
        require_memory(math.prod(shape), f"size={size}")
        return np.empty(shape, dtype)
    if not isinstance(out, np.ndarray) or out.dtype != dtype:
        got = getattr(out, "dtype", type(out).__name__)
        raise TypeError(f"out must be an array of {np.dtype(dtype)}, got {got}")
    if not (out.flags.c_contiguous and out.flags.writeable and out.flags.aligned):
        raise ValueError("out must be writable, aligned and C-contiguous")
    if size is None:
        shape = out.shape[: out.ndim - len(event)] + event
    if out.shape != shape:
        raise ValueError(f"out must have shape {shape}, got {out.shape}")
    return out


def returned(array: NDArray[Any], out: Any) -> Any:
    """The caller's array itself, or else a new one, as a scalar if it has no axis."""
    return array if out is not None or array.ndim else array[()]
