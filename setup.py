"""Build the Cython cores. Everything else about the package is in pyproject.toml.

Set FERMIAC_CHECKED=1 for a build with Cython's bounds and initialisation checks.
"""

import os
import sysconfig
from pathlib import Path

from Cython.Build import cythonize
from setuptools import Extension, setup

PACKAGE = Path("src/fermiac")
CORE = PACKAGE / "_core"
CHECKED = os.environ.get("FERMIAC_CHECKED") == "1"

# No contraction: a*b + c must round twice, as in NumPy. Kernels ask for fused operations by name.
FLAGS = ["-O3", "-g0", "-fno-math-errno", "-fno-trapping-math", "-ffp-contract=off"]
X86_FLAGS = {
    "avx2": ["-mavx2", "-mfma"],
    "avx512": ["-mavx512f", "-mavx512dq", "-mfma"],
}
# A kernel is a loop with a function of vectors inlined into it, whatever that function's size.
KERNEL_FLAGS = ["-DCYTHON_INLINE=inline __attribute__((always_inline))"]


def extension(source: Path) -> Extension:
    is_kernel = source.stem == "baseline" or source.stem in X86_FLAGS
    return Extension(
        ".".join(source.relative_to("src").with_suffix("").parts),
        [source.as_posix()],
        include_dirs=[each.as_posix() for each in (CORE, CORE / "kernels", PACKAGE / "include")],
        depends=[header.as_posix() for header in PACKAGE.rglob("*.h")],
        extra_compile_args=FLAGS + KERNEL_FLAGS * is_kernel + X86_FLAGS.get(source.stem, []),
    )


on_x86 = sysconfig.get_platform().endswith("x86_64")
sources = [path for path in sorted(PACKAGE.rglob("*.pyx")) if on_x86 or path.stem not in X86_FLAGS]

setup(
    ext_modules=cythonize(
        [extension(source) for source in sources],
        build_dir="build/cython",
        include_path=["src"],
        compiler_directives={
            "language_level": 3,
            "cdivision": True,
            "auto_pickle": False,
            "autotestdict": False,
            "boundscheck": CHECKED,
            "initializedcheck": CHECKED,
        },
    ),
    options={"build_ext": {"parallel": os.cpu_count()}},
)
