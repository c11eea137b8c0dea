import gc
import os
from pathlib import Path

# The tests fill the cores with processes, so threads of NumPy's own would only get in the way.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

import numpy as np
import pytest
from helpers import kernels_of
from hypothesis import settings

from fermiac._core.kernels import dispatch

os.environ["MPLBACKEND"] = "Agg"
settings.register_profile("quick", derandomize=True, deadline=None, database=None, max_examples=60)
settings.register_profile("thorough", deadline=None, database=None, max_examples=3000)
settings.load_profile(os.environ.get("HYPOTHESIS_PROFILE", "quick"))


def pytest_collection_finish():
    """Spare the garbage collector from walking Numba, SciPy and the rest again and again."""
    gc.freeze()


@pytest.fixture(params=["baseline", "avx2", "avx512"])
def instruction_set(request):
    if request.param not in dispatch.supported():
        pytest.skip(f"this processor has no {request.param}")
    with kernels_of(request.param):
        yield request.param


@pytest.fixture
def rng():
    """FERMIAC_TEST_SEED reruns the statistical tests on other seeds."""
    return np.random.default_rng(int(os.environ.get("FERMIAC_TEST_SEED", "0")))


@pytest.fixture
def public_data():
    folder = os.environ.get("FERMIAC_TEST_DATA")
    if not folder:
        pytest.skip("FERMIAC_TEST_DATA does not name the folder of public data")
    return Path(folder)


@pytest.fixture
def read_series(public_data):
    return lambda name: np.genfromtxt(public_data / "series" / name, delimiter=",", names=True)
