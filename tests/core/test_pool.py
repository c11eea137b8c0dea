import multiprocessing
import os
import signal
import threading
import time
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from helpers import Model

import fermiac as fm
from fermiac import _runtime

Y = np.sin(np.arange(30))


def likelihood(seed, workers=3):
    return fm.particle_filter(Model(), Y, 5000, workers=workers, rng=seed).log_likelihood


def test_calls_from_several_threads_agree_with_serial_calls():
    with ThreadPoolExecutor(4) as threads:
        together = list(threads.map(likelihood, range(24)))
    assert together == [likelihood(seed, workers=1) for seed in range(24)]


def test_many_more_workers_than_cores():
    assert likelihood(0, workers=64) == likelihood(0, workers=1)


@pytest.mark.skipif(not hasattr(os, "fork"), reason="there is no fork here")
@pytest.mark.filterwarnings("ignore:.*fork")
def test_a_child_forked_while_the_pool_is_busy_can_use_threads():
    stop = threading.Event()

    def keep_busy():
        while not stop.is_set():
            fm.particle_filter(Model(), Y, 100_000, workers=2, rng=0)

    expected = [likelihood(seed) for seed in range(4)]
    busy = threading.Thread(target=keep_busy)
    busy.start()
    try:
        time.sleep(0.1)
        with multiprocessing.get_context("fork").Pool(2) as children:
            assert children.map_async(likelihood, range(4)).get(timeout=60) == expected
    finally:
        stop.set()
        busy.join()


def one_long_step(workers):
    model = fm.models.SIR(initial_infected=100, n_substeps=100)
    return lambda: fm.particle_filter(model, [np.nan, 60], 4_000_000, workers=workers)


def many_short_steps(workers):
    return lambda: fm.particle_filter(Model(), np.zeros(1_000_000), 5000, workers=workers)


def long_smoothing(workers):
    filtered = fm.particle_filter(Model(), Y[:4], 200_000, history=True, rng=0)
    return lambda: fm.smooth(filtered, 100_000, method="exact", workers=workers)


def long_rejection(workers):
    options = {"max_proposals": 10**14, "workers": workers}
    proposal = fm.distributions.Uniform()
    return lambda: fm.sampling.rejection_sample(lambda x: -18.0, proposal, 0, 1000, **options)


@pytest.mark.parametrize("workers", [1, 2])
@pytest.mark.parametrize("job", [one_long_step, many_short_steps, long_smoothing, long_rejection])
def test_ctrl_c_stops_a_run_promptly_and_leaves_the_pool_usable(job, workers):
    run, sent = job(workers), []

    def interrupt():
        sent.append(time.monotonic())
        signal.raise_signal(signal.SIGINT)

    previous = signal.signal(signal.SIGINT, signal.default_int_handler)
    timer = threading.Timer(0.7, interrupt)
    try:
        timer.start()
        with pytest.raises(KeyboardInterrupt):
            run()
        assert time.monotonic() - sent[0] < 0.5
    finally:
        timer.cancel()
        signal.signal(signal.SIGINT, previous)
    assert likelihood(1) == likelihood(1, workers=1)


@pytest.fixture
def cgroup(tmp_path, monkeypatch):
    monkeypatch.setattr(_runtime, "CGROUP_ROOT", tmp_path)
    monkeypatch.setattr(_runtime, "CGROUP_LIST", tmp_path / "list")
    monkeypatch.setattr(os, "sched_getaffinity", lambda pid: set(range(8)), raising=False)
    monkeypatch.delenv("OMP_NUM_THREADS", raising=False)

    def write(files):
        for name, text in {"list": "0::/jobs/mine\n", **files}.items():
            (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
            (tmp_path / name).write_text(text)
        _runtime._cgroup_limit.cache_clear()

    yield write
    _runtime._cgroup_limit.cache_clear()


@pytest.mark.parametrize(
    ("files", "expected"),
    [
        ({}, 8),
        ({"cpu.max": "max 100000\n"}, 8),
        ({"cpu.max": "50000 100000\n"}, 1),
        ({"jobs/cpu.max": "300000 100000\n", "jobs/mine/cpu.max": "max 100000\n"}, 3),
        ({"cpu/cpu.cfs_quota_us": "200000\n", "cpu/cpu.cfs_period_us": "100000\n"}, 2),
        ({"cpu/cpu.cfs_quota_us": "-1\n", "cpu/cpu.cfs_period_us": "100000\n"}, 8),
    ],
)
def test_default_workers_follow_affinity_and_quota(cgroup, files, expected):
    cgroup(files)
    assert fm.runtime_info().workers == expected


@pytest.mark.parametrize(
    ("setting", "expected"), [("3", 3), ("2,4", 2), ("99", 8), ("0", 8), ("x", 8)]
)
def test_default_workers_follow_omp_num_threads(cgroup, monkeypatch, setting, expected):
    cgroup({})
    monkeypatch.setenv("OMP_NUM_THREADS", setting)
    assert fm.runtime_info().workers == expected


def test_only_a_large_job_gets_threads(cgroup):
    cgroup({})
    assert fm.particle_filter(Model(), Y, 1000, rng=0).workers == 1
    assert fm.particle_filter(Model(), Y[:2], 100_000, rng=0).workers == 8


def test_a_memory_quota_is_respected(cgroup):
    cgroup({"memory.max": "100000000\n"})
    with pytest.raises(MemoryError, match=r"n_particles=10,000,000 would need 0\.7 GB.*0\.1 GB"):
        fm.particle_filter(Model(), Y, 10**7)
