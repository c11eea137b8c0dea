"""Choose the kernels of one instruction set."""

import importlib.util
import os
import sys

from fermiac._core.kernels.interface cimport BLOCK, MOST_STATES, PAD
from fermiac._core.platform cimport has_avx2, has_avx512

BLOCK_LANES = BLOCK
PAD_LANES = PAD
KALMAN_STATES = MOST_STATES

cdef const BlockKernels* active
cdef object module

# Even these modules' start-up code uses their instructions. Tools that import every module of a
# package must get an ImportError, where the processor would end the process.
if not has_avx2():
    sys.modules["fermiac._core.kernels.avx2"] = None
if not has_avx512():
    sys.modules["fermiac._core.kernels.avx512"] = None


def supported():
    """The instruction sets that were built and that this processor can run, slowest first."""
    names = ["baseline", "avx2", "avx512"]
    return [name for name in names if importlib.util.find_spec(f"fermiac._core.kernels.{name}")]


def select(name):
    """Switch to the named instruction set. No run may be in progress."""
    global active, module
    if name not in supported():
        raise ValueError(
            f"FERMIAC_SIMD={name!r} is not an instruction set of this processor; "
            f"it has {', '.join(supported())}"
        )
    module = importlib.import_module(f"fermiac._core.kernels.{name}")
    active = <const BlockKernels*><size_t>module.BLOCK_KERNELS


def selected():
    """The name of the instruction set in use."""
    return module.__name__.rpartition(".")[2]


cdef const BlockKernels* block_kernels() noexcept nogil:
    return active


cdef Kernel find_kernel(str name) except NULL:
    return <Kernel><size_t>module.KERNELS[name]


select(os.environ.get("FERMIAC_SIMD", "").strip().lower() or supported().pop())
# The instructions that can be part of a fused run, which are the same in every set.
LINKS = module.LINKS
