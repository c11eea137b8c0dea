import subprocess
import sys
import threading
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import pytest
from levels import NILE, Level

import fermiac as fm
from fermiac import _executors
from fermiac.learning import log_likelihoods


@pytest.mark.parametrize("kind", ["processes", "dask"])
def test_the_bits_are_those_of_a_local_run(kind):
    script = Path(__file__).with_name("cluster_script.py")
    done = subprocess.run(
        [sys.executable, script, kind], capture_output=True, text=True, timeout=170, check=False
    )
    assert done.stdout == "same\n", done.stderr


def test_what_cannot_go_to_a_worker(monkeypatch):
    model, lock = Level(1.0), threading.Lock()
    with ThreadPoolExecutor(1) as pool:
        with pytest.raises(TypeError, match="can be pickled"):
            log_likelihoods(lambda: lock and model, NILE, executor=pool)
        with pytest.raises(ValueError, match="workers has no effect"):
            log_likelihoods(model, NILE, executor=pool, workers=2)
        with pytest.raises(ValueError, match=r"(?s)must be positive.*'q': -1"):
            log_likelihoods(Level, NILE, {"q": [1.0, -1.0]}, executor=pool)
        with pytest.raises(ValueError, match="began on an executor"):
            fm.mcmc.nuts(lambda x: -x * x, 0.0, rng=0).extend(5, executor=pool)
        builds = iter([("0.0", "avx9")])
        monkeypatch.setattr(_executors, "build", lambda: next(builds, ("0.0", "baseline")))
        with pytest.raises(RuntimeError, match="set FERMIAC_SIMD alike"):
            log_likelihoods(model, NILE, executor=pool)
