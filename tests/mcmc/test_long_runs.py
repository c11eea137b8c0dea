"""Checkpoints and Ctrl-C."""

import _thread
import shutil
import signal
import subprocess
import sys
import threading
import time
import zipfile
from functools import partial
from pathlib import Path

import numpy as np
import pytest
from helpers import assert_chain_mean
from levels import NILE, PRIORS, Level

import fermiac as fm
from fermiac import _archive, learning, mcmc
from fermiac.distributions import Normal
from fermiac.mcmc import _checkpoint, _runner

pytestmark = pytest.mark.filterwarnings("ignore::fermiac.ConvergenceWarning")
FILES = Path(__file__).parent / "files"


def skewed(x, shift=0.0):
    return np.sum(x - np.exp(x + shift))


POINT = {"log_density": skewed, "x0": [0.0, 1.0]}
MODELS = {
    "none": mcmc.Submodel(lambda x: -x * x, 0.0),
    "one": mcmc.Submodel(lambda x: -(x - 1) * (x - 1), 0.0),
}
LEARNING = {"model": Level, "y": NILE[:10], "priors": PRIORS, "keep_paths": True}
SAMPLERS = {
    "metropolis": partial(mcmc.metropolis_hastings, **POINT),
    "slice": partial(mcmc.slice_sample, **POINT),
    "nuts": partial(mcmc.nuts, **POINT),
    "hmc": partial(mcmc.hmc, **POINT),
    "tempering": partial(mcmc.parallel_tempering, **POINT),
    "gibbs": partial(mcmc.gibbs, {0: lambda x: Normal(x[1] / 2)}, [0.0, 1.0], log_density=skewed),
    "jump": partial(
        mcmc.reversible_jump,
        MODELS,
        mcmc.Jump("none", "one", lambda x, u: (x, None), lambda x, u: (x, None)),
    ),
    "pmmh": partial(learning.pmmh, **LEARNING, n_particles=10),
    "particle_gibbs": partial(learning.particle_gibbs, **LEARNING, n_particles=4),
}


def bits(result):
    record = getattr(result, "_whole", result._record)
    return record.draws.tobytes(), record.statistics.tobytes()


@pytest.mark.parametrize("sampler", SAMPLERS.values(), ids=SAMPLERS)
def test_a_run_resumes_from_any_leg_to_the_same_bits(sampler, tmp_path, monkeypatch):
    run = partial(sampler, n_draws=20, n_chains=2, burn_in=90, thin=2, rng=5)
    whole, path, save = run(), tmp_path / "run.zip", _checkpoint.Checkpoint.save

    def keep_each(self, course):
        save(self, course)
        shutil.copy(path, tmp_path / f"after {course.n_steps}")

    with monkeypatch.context() as patch:
        patch.setattr(_runner, "_FIRST_LEG", 51)
        patch.setattr(_runner, "_GROWTH", 1)
        patch.setattr(_runner, "_LEG_SECONDS", 1e9)
        patch.setattr(_checkpoint.Checkpoint, "save_if_due", keep_each)
        assert bits(run(checkpoint=path)) == bits(whole)
    for name in ("after 51", "after 102", "run.zip"):
        assert bits(run(checkpoint=tmp_path / name)) == bits(whole)


def test_a_killed_process_resumes_with_no_seed_and_its_pilot_runs_kept(tmp_path):
    path = tmp_path / "run.zip"
    code = f"""
import sys; sys.path.insert(0, {str(Path(__file__).parent.parent)!r})
import fermiac as fm
from fermiac.mcmc import _checkpoint, _runner
from levels import NILE, PRIORS, Level
_checkpoint._LEAST_SECONDS = _runner._LEG_SECONDS = 0.01
fm.learning.pmmh(Level, NILE[:5], PRIORS, 10**6, n_chains=1, burn_in=50, checkpoint={str(path)!r})
"""

    def saved():
        return _archive.read(path, _checkpoint.KIND, _checkpoint.VERSION)

    with subprocess.Popen([sys.executable, "-c", code]) as process:
        try:
            while not (path.exists() and saved().header["n_steps"] > 50):
                assert process.poll() is None
                time.sleep(0.05)
        finally:
            process.kill()
    header, arrays = saved()
    run = partial(learning.pmmh, Level, NILE[:5], PRIORS, header["n_steps"], n_chains=1, burn_in=50)
    resumed = run(checkpoint=path)
    np.testing.assert_array_equal(resumed.draws["q"][:, :-50], arrays["draws"][..., 0])
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(_runner, "as_key", lambda rng: tuple(header["problem"]["rng"]))
        assert bits(run()) == bits(resumed)


def black_box(shift):
    return lambda x: skewed(np.array(x.tolist(), float), shift) if x[0] < 50 else -np.inf


@pytest.mark.filterwarnings("ignore::fermiac.SlowPathWarning")
@pytest.mark.parametrize(
    ("name", "first", "change", "message"),
    [
        ("nuts", {}, {"rng": 6}, "rng differs"),
        ("nuts", {}, {"burn_in": 11}, "burn_in was 10, and is now 11"),
        ("nuts", {}, {"n_chains": 3}, "n_chains was 2"),
        ("nuts", {}, {"x0": [0.0, 2.0]}, "the start"),
        ("nuts", {}, {"max_depth": 9}, "an option"),
        ("nuts", {}, {"bounds": (-1e3, None)}, "an option"),
        (
            "nuts",
            {},
            {"log_density": lambda x: skewed(x) - np.sum(np.maximum(x - 9, 0))},
            "the model",
        ),
        ("nuts", {}, {"n_draws": 4}, "has 5 draws already"),
        ("slice", {"log_density": black_box(0.0)}, {"log_density": black_box(1e-3)}, "the data"),
        ("pmmh", {}, {"y": NILE[:10] + (np.arange(10) == 9)}, "the data"),
        ("pmmh", {}, {"n_particles": 11}, "different problem"),
        ("pmmh", {}, {"priors": PRIORS | {"q": fm.distributions.LogNormal(7, 2)}}, "the model"),
        ("pmmh", {}, {"model": lambda q, r: Level(q, 1.01 * r)}, "the model"),
    ],
)
def test_a_different_problem_is_refused(tmp_path, name, first, change, message):
    path = tmp_path / "run.zip"
    options = {"n_draws": 5, "n_chains": 2, "burn_in": 10, "rng": 5, "checkpoint": path} | first
    SAMPLERS[name](**options)
    before = path.read_bytes()
    with pytest.raises(ValueError, match=message):
        SAMPLERS[name](**options | change)
    assert path.read_bytes() == before


def test_other_files_are_left_alone(tmp_path):
    path, run = tmp_path / "notes.txt", partial(SAMPLERS["slice"], n_draws=5, rng=0)
    path.write_text("mine")
    with pytest.raises(ValueError, match="not a saved checkpoint"):
        run(checkpoint=path)
    assert path.read_text() == "mine"
    with pytest.raises(FileNotFoundError, match="folder does not exist"):
        run(checkpoint=tmp_path / "nowhere" / "run.zip", n_draws=10**6)
    run(checkpoint=tmp_path / "run.zip").extend(7)
    assert bits(run(checkpoint=tmp_path / "run.zip", n_draws=12)) == bits(run(n_draws=12))
    with pytest.raises(ValueError, match="sampler was 'slice_sample'"):
        SAMPLERS["nuts"](rng=0, checkpoint=tmp_path / "run.zip")


def rewrite(path, header=(), name="draws", change=lambda array: array):
    """With sound checksums, as another program would."""
    saved = _archive.read(path, _checkpoint.KIND, 1)
    arrays = saved.arrays | {name: change(saved.arrays[name].copy())}
    _archive.write(path, _checkpoint.KIND, 1, _archive.Archive(saved.header | dict(header), arrays))


def put(index, value):
    def change(array):
        array.view(type(value))[..., index] = value
        return array

    return change


@pytest.mark.parametrize(
    ("sampler", "damage"),
    [
        *(
            (sampler, {"name": f"memory.{name}.0", "change": put(index, value)})
            for sampler, name, index, value in [
                ("slice", "dice", slice(32), 0),
                ("slice", "dice", 32, -1e9),
                ("slice", "dice", 96, np.nan),
                ("slice", "dice", -4, 10**12),
                ("slice", "dice", -2, -1),
                ("slice", "dice", -1, -(10**12)),
                ("slice", "widths", 0, np.nan),
                ("slice", "window", 1, -1),
                ("metropolis", "status", -1, -(10**12)),
                ("metropolis", "status", 0, np.nan),
                ("metropolis", "status", 4, -1.0),
                ("metropolis", "normals", 0, np.inf),
                ("metropolis", "position", 0, np.nan),
                ("nuts", "pace", 0, np.nan),
                ("tempering", "rungs", 0, -1.0),
                ("gibbs", "state", 0, np.inf),
                ("jump", "model", 0, 2.0),
            ]
        ),
        ("jump", {"change": put(0, 1e12)}),
        ("slice", {"change": put(0, np.nan)}),
        ("slice", {"change": lambda draws: draws.astype(int)}),
        ("slice", {"change": lambda draws: draws[:, :0]}),
        *(("slice", {"header": {"n_steps": count}}) for count in (-1, 10**15, np.inf, None, 12)),
        *(("slice", {"header": {name: "text"}}) for name in ("landmarks", "build", "format")),
        ("slice", {"header": {"problem": {"rng": [-1, 2**64]}}}),
    ],
)
def test_a_checkpoint_with_impossible_values_is_refused(tmp_path, sampler, damage):
    path = tmp_path / "run.zip"
    run = partial(SAMPLERS[sampler], n_chains=1, burn_in=10, rng=0, checkpoint=path)
    run(n_draws=3)
    rewrite(path, **damage)
    before = path.read_bytes()
    with pytest.raises(ValueError, match="damaged"):
        run(n_draws=50)
    assert path.read_bytes() == before


def test_a_damaged_archive_is_refused_or_read_whole(tmp_path):
    path, arrays = tmp_path / "file", {"first": np.arange(2.0), "second": np.ones(1)}
    _archive.write(path, "test", 1, _archive.Archive({}, arrays))
    data, whole = path.read_bytes(), _archive.read(path, "test", 1)
    # Checksums cover the members, but not the directory.
    directory = data.index(b"PK\1\2")
    places = [*range(0, directory, 11), *range(directory, len(data))]
    flipped = [data[:k] + bytes([data[k] ^ 0x80]) + data[k + 1 :] for k in places]
    for number, content in enumerate(flipped + [data[:k] for k in range(0, len(data), 31)]):
        (path := tmp_path / str(number)).write_bytes(content)
        try:
            np.testing.assert_equal(_archive.read(path, "test", 1), whole)
        except ValueError as error:
            assert "damaged" in str(error)  # noqa: PT017


@pytest.mark.parametrize(
    ("field", "value", "message"),
    [
        ("file_size", 2**40, "claim more bytes"),
        ("compress_size", 2**40, "claim more bytes"),
        ("compress_type", zipfile.ZIP_DEFLATED, "compressed"),
    ],
)
def test_a_member_that_could_be_huge_is_not_read(tmp_path, field, value, message):
    with zipfile.ZipFile(tmp_path / "file", "w") as members:
        members.writestr("header.json", "{}")
        setattr(members.infolist()[0], field, value)
    with pytest.raises(ValueError, match=message):
        _archive.read(tmp_path / "file", "test", 1)


@pytest.mark.parametrize("name", SAMPLERS)
def test_stored_checkpoints_of_another_build_go_on(name, tmp_path):
    path = shutil.copy(FILES / f"format-1-{name}.zip", tmp_path)
    before = _archive.read(path, _checkpoint.KIND, 1).arrays["draws"]
    count = 2000 if name == "nuts" else 8
    with pytest.warns(UserWarning, match="other random numbers"):
        found = SAMPLERS[name](n_draws=count, n_chains=1, burn_in=200, rng=1, checkpoint=path)
    np.testing.assert_array_equal(getattr(found, "_whole", found._record).draws[:, :3], before)
    if name == "nuts":
        assert_chain_mean(found.draws, -np.euler_gamma)


@pytest.fixture
def ctrl_c():
    """A job in the background starts with the signal ignored."""
    previous = signal.signal(signal.SIGINT, signal.default_int_handler)
    yield
    signal.signal(signal.SIGINT, previous)


@pytest.mark.usefixtures("ctrl_c")
@pytest.mark.parametrize("name", ["metropolis", "pmmh"])
def test_ctrl_c_leaves_the_draws_so_far(name, tmp_path, monkeypatch):
    run, take_leg = (
        partial(SAMPLERS[name], n_chains=2, burn_in=2, rng=0),
        _runner._Journey._take_leg,
    )
    pressed = []

    def press_soon(self, stop, team):
        if self.course.n_steps > 100 and not pressed:
            pressed.append(time.monotonic())
            threading.Timer(0.05, _thread.interrupt_main).start()
        return take_leg(self, stop, team)

    monkeypatch.setattr(_runner._Journey, "_take_leg", press_soon)
    with pytest.raises(KeyboardInterrupt) as caught:
        run(n_draws=10**5, thin=100 if name == "metropolis" else 1, checkpoint=tmp_path / "run.zip")
    assert time.monotonic() - pressed[0] < 2
    partial_run = caught.value.partial
    again = partial(run, n_draws=partial_run.n_draws + 3, thin=partial_run.thin)
    assert bits(again(checkpoint=tmp_path / "run.zip")) == bits(again())
    assert bits(partial_run.extend(3)) == bits(again())
