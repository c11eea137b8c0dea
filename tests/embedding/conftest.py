import importlib.util
import re
import shutil
import subprocess
import sys
import sysconfig
from pathlib import Path

import pytest

HERE = Path(__file__).parent
MANUAL = (HERE.parents[1] / "docs" / "embedding.md").read_text(encoding="utf-8")
SETUP = """
import fermiac
from Cython.Build import cythonize
from setuptools import Extension, setup

def extension(source, *flags):
    name, folders = source.split(".")[0], [fermiac.get_include()]
    return Extension(name, [source], folders, extra_compile_args=["-O0", *flags])

strict = ["-std=c99", "-Wall", "-Wpedantic", "-Werror"]
setup(
    ext_modules=cythonize([extension("tracking.pyx")], language_level=3)
    + [extension("quartic.c", *strict), extension("walk.c", *strict)]
)
"""


@pytest.fixture(scope="session")
def built(tmp_path_factory):
    """The manual's Cython and C examples and walk.c, compiled against the installed package."""
    if not shutil.which((sysconfig.get_config_var("CC") or "cc").split()[0]):
        pytest.skip("there is no GCC or Clang")
    folder = tmp_path_factory.mktemp("built")
    for code, name in re.findall(r"```(?:cython|c)\n(\W+(\S+).*?)```", MANUAL, re.DOTALL):
        (folder / name).write_text(code)
    with open(folder / "tracking.pyx", "a") as file:
        file.write((HERE / "capsule.pxi").read_text())
    shutil.copy(HERE / "walk.c", folder)
    (folder / "setup.py").write_text(SETUP)
    command = [sys.executable, "setup.py", "-q", "build_ext", "--inplace"]
    done = subprocess.run(command, cwd=folder, capture_output=True, text=True, check=False)
    assert not done.returncode, done.stdout + done.stderr

    def load(name, as_module=True):
        (path,) = folder.glob(f"{name}.*.so")
        if not as_module:
            return path
        spec = importlib.util.spec_from_file_location(name, path)
        module = importlib.util.module_from_spec(spec)
        spec.loader.exec_module(module)
        return module

    return load
