"""The demo, and every example in the docstrings and the manual."""

import doctest
import importlib
import pkgutil
import re
from pathlib import Path

import public_api
import pytest
from helpers import run_python
from matplotlib import pyplot

import fermiac as fm
from fermiac.__main__ import _main

ROOT = Path(__file__).parent.parent
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
MODULES = [
    each.name
    for each in pkgutil.walk_packages(fm.__path__, "fermiac.")
    if "._core" not in each.name
]


@pytest.fixture(autouse=True)
def _close_figures():
    yield
    pyplot.close("all")


def test_the_demo(tmp_path, capsys):
    _main(["--plot", str(tmp_path / "nile.png")])
    printed = dict(re.findall(r"^(\S+(?: set)?)  +(.*)$", capsys.readouterr().out, re.MULTILINE))
    assert float(printed["log-likelihood"]) == pytest.approx(-638.1741, abs=0.2)
    assert printed["break"].startswith("1899")
    assert printed["instruction set"] == fm.runtime_info().instruction_set
    assert (tmp_path / "nile.png").read_bytes().startswith(b"\x89PNG")


def test_the_demo_refuses_a_bad_count(capsys):
    with pytest.raises(SystemExit):
        _main(["--particles", "0"])
    assert "n_particles must be from 1" in capsys.readouterr().err


def test_filtering_imports_nothing_optional():
    code = """
        import sys, fermiac as fm
        fm.particle_filter(fm.models.SIR(), [None, 1])
        print(sorted({"scipy", "matplotlib", "pandas", "polars", "tqdm"} & set(sys.modules)))
    """
    assert run_python(code).strip() == "[]"


def test_the_public_interface_is_that_of_the_snapshot():
    """After an addition, run tests/public_api.py. Anything else is a break."""
    assert public_api.lines() == public_api.SNAPSHOT.read_text(encoding="utf-8").splitlines()


def test_importing_loads_no_part_until_it_is_used():
    code = """
        import sys, fermiac as fm
        print(sorted(name for name in sys.modules if name.startswith("fermiac.")))
        print(fm.plot.__name__, "smooth" in dir(fm), hasattr(fm, "smoothe"))
    """
    assert run_python(code).splitlines() == ["['fermiac._version']", "fermiac.plot True False"]


def test_docstring_examples():
    results = [doctest.testmod(importlib.import_module(name)) for name in MODULES]
    assert sum(result.attempted for result in results) > 100
    assert not any(result.failed for result in results)


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_the_manual(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    text, scope = page.read_text(encoding="utf-8"), {"__name__": "__main__"}
    for example in re.findall(r"```python\n(.*?)```", text, re.DOTALL):
        exec(example, scope)
    for link in re.findall(r"\]\(([^)#:]+)(?:#[^)]*)?\)", text):
        assert (page.parent / link).exists()
