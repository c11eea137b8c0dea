"""Build the Cython cores. Everything else about the package is in pyproject.toml.

docs/platforms.md lists the environment variables that change the build.
"""

import os
import shutil
import sysconfig
from pathlib import Path

from Cython.Build import cythonize
from setuptools import Extension, setup
from setuptools.command.build_ext import build_ext

PACKAGE = Path("src/fermiac")
CORE = PACKAGE / "_core"
CHECKED = os.environ.get("FERMIAC_CHECKED") == "1"
PLAIN_C = os.environ.get("FERMIAC_PLAIN_C") == "1"
# A free-threaded Python has no stable ABI.
ABI3 = os.environ.get("FERMIAC_ABI3") != "0" and not sysconfig.get_config_var("Py_GIL_DISABLED")

# No contraction: a*b + c must round twice, as in NumPy. Kernels ask for fused operations by name.
FLAGS = ["-fno-math-errno", "-fno-trapping-math", "-ffp-contract=off"]
FLAGS += ["-O2", "-g1"] if CHECKED else ["-O3", "-g0"]
MSVC_FLAGS = ["/O2", "/fp:precise", "/std:c11"]
X86_FLAGS = {
    "avx2": ["-mavx2", "-mfma", "-mbmi2"],
    "avx512": ["-mavx512f", "-mavx512dq", "-mfma", "-mbmi2"],
}
# A kernel is a loop with a function of vectors inlined into it, whatever that function's size.
KERNEL_FLAGS = ["-DCYTHON_INLINE=inline __attribute__((always_inline))"]


def gnu_flags(module: str) -> list[str]:
    is_kernel = module == "baseline" or module in X86_FLAGS
    return FLAGS + KERNEL_FLAGS * is_kernel + X86_FLAGS.get(module, [])


class BuildCores(build_ext):
    """MSVC has no vector extensions, so clang-cl takes its place if it is on the PATH."""

    def build_extensions(self) -> None:
        is_msvc = self.compiler.compiler_type == "msvc"
        if is_msvc and CLANG_CL:
            self.compiler.initialize()
            self.compiler.cc = CLANG_CL
        for extension in self.extensions:
            flags = gnu_flags(extension.name.rpartition(".")[2])
            if is_msvc:
                flags = [f"/clang:{flag}" for flag in flags] if CLANG_CL else MSVC_FLAGS
            extension.extra_compile_args = flags
        super().build_extensions()


def extension(source: Path) -> Extension:
    return Extension(
        ".".join(source.relative_to("src").with_suffix("").parts),
        [source.as_posix()],
        include_dirs=[each.as_posix() for each in (CORE, CORE / "kernels", PACKAGE / "include")],
        depends=[header.as_posix() for header in PACKAGE.rglob("*.h")],
        define_macros=[("Py_LIMITED_API", "0x030B0000")] * ABI3 + [("FM_PLAIN_C", "1")] * PLAIN_C,
        py_limited_api=ABI3,
    )


platform = sysconfig.get_platform()
CLANG_CL = None if PLAIN_C else shutil.which("clang-cl")
has_vectors = not PLAIN_C and (CLANG_CL or not platform.startswith("win"))
has_x86_kernels = has_vectors and platform.endswith(("x86_64", "amd64"))
if platform.startswith("macosx") and "ARCHFLAGS" in os.environ:
    has_x86_kernels = has_vectors and os.environ["ARCHFLAGS"].split() == ["-arch", "x86_64"]
sources = [p for p in sorted(PACKAGE.rglob("*.pyx")) if has_x86_kernels or p.stem not in X86_FLAGS]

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
    cmdclass={"build_ext": BuildCores},
    options={
        "build_ext": {"parallel": os.cpu_count()},
        "bdist_wheel": {"py_limited_api": "cp311"} if ABI3 else {},
    },
)
