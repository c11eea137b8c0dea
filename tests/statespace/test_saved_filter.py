import json
import subprocess
import sys
import time
import zipfile
from pathlib import Path

import numpy as np
import pytest
from helpers import Model

import fermiac as fm
from fermiac.distributions import Normal, Poisson

FILES = Path(__file__).parent / "files"
MODEL = Model(
    lambda: {"level": Normal([0.0, 1.0]), "größe": Poisson(3.0)},
    lambda x, step: {"level": Normal(x["level"] + step.input, step.dt), "größe": x["größe"]},
    lambda x, step: {"a": Normal(x["level"].sum(), 3.0)},
)


SINCE_FORMAT_2 = {"n_moves": 1, "std_errors": True, "lag": 1}


def example(**options):
    """The filter from which each format's file was made."""
    tracker = fm.ParticleFilter(MODEL, 20, history=True, ess_threshold=1, rng=0, **options)
    for day, a in [(1, 0.5), (2, None), (4, 2.0)]:
        tracker.update({"a": a}, time=f"2024-05-0{day}", input=day / 2)
    return tracker


@pytest.fixture
def saved(tmp_path):
    example().save(tmp_path / "filter")
    return tmp_path / "filter"


def rewrite(path, name, change):
    with zipfile.ZipFile(path) as archive:
        members = {each: archive.read(each) for each in archive.namelist()}
    with zipfile.ZipFile(path, "w") as archive:
        for each, data in members.items():
            archive.writestr(each, change(data) if each == name else data)


def test_a_file_of_format_1_opens_whole():
    tracker, raw = (
        fm.ParticleFilter.load(FILES / "format-1.zip", MODEL),
        np.load(FILES / "format-1.zip"),
    )
    with raw:
        result = tracker.result()
        assert json.loads(raw["header.json"])["format"] == 1
        assert tracker.log_likelihood == pytest.approx(raw["increments"].sum(), rel=1e-15)
        np.testing.assert_array_equal(result.history.particles["größe"], raw["particles"][:, 2])
        np.testing.assert_array_equal(result.history.ancestors[1:], raw["ancestors"][1:])
        np.testing.assert_allclose(tracker.weights @ tracker.particles["level"], raw["mean"][2, :2])
    assert result.times.astype(str).tolist() == ["2024-05-01", "2024-05-02", "2024-05-04"]
    assert tracker.particles["größe"].dtype == np.int64
    assert np.isfinite(tracker.update({"a": 3.0}, time="2024-05-05", input=0.0))


def test_a_file_of_format_2_opens_whole():
    tracker = fm.ParticleFilter.load(FILES / "format-2.zip", MODEL)
    result = tracker.result()
    with np.load(FILES / "format-2.zip") as raw:
        assert json.loads(raw["header.json"])["options"].items() >= SINCE_FORMAT_2.items()
        np.testing.assert_array_equal(
            result.history.particles["level"].T, raw["particles"][:, :2].T.swapaxes(0, 1)
        )
        np.testing.assert_array_equal(result.acceptance_rate, raw["acceptance"])
        np.testing.assert_array_equal(tracker.lagged.mean["level"], raw["lagged_mean"][2, :2])
        assert result.std_errors.log_likelihood == np.sqrt(raw["likelihood_variance"][2])
    parents = result.history.particles["level"][1, result.history.ancestors[2]]
    np.testing.assert_array_equal(tracker.lagged_sample().samples["level"], parents)
    assert np.isfinite(tracker.update({"a": 3.0}, time="2024-05-05", input=0.0))


def test_a_filter_with_no_updates(tmp_path):
    fm.ParticleFilter(Model(), 10, rng=3).save(str(tmp_path / "new"))
    loaded = fm.ParticleFilter.load(tmp_path / "new", Model())
    assert loaded.update(1.0) == fm.particle_filter(Model(), [1.0], 10, rng=3).log_likelihood


def test_damage_is_refused_or_harmless(saved):
    whole, expected = saved.read_bytes(), example().particles
    for length in range(0, len(whole), 97):
        saved.write_bytes(whole[:length])
        with pytest.raises(ValueError, match="truncated, damaged or not a saved ParticleFilter"):
            fm.ParticleFilter.load(saved, MODEL)
    for place in range(0, len(whole), 23):
        saved.write_bytes(whole[:place] + bytes([whole[place] ^ 0x15]) + whole[place + 1 :])
        try:
            loaded = fm.ParticleFilter.load(saved, MODEL)
        except ValueError:
            continue
        np.testing.assert_equal(loaded.particles, expected)


@pytest.mark.parametrize(
    ("name", "change", "message"),
    [
        ("header.json", lambda data: data.replace(b'"format": 2', b'"format": 3'), "upgrade"),
        ("header.json", lambda data: data.replace(b"ParticleFilter", b"Chain"), "holds a 'Chain'"),
        ("header.json", lambda data: data.replace(b'"step": 3', b'"step": 4'), "damaged"),
        ("header.json", lambda data: data.replace(b"20", b"21", 1), "wrong shape"),
        ("header.json", lambda data: b"[]", "damaged"),
        ("ancestors.npy", lambda data: data[:-8] + (20).to_bytes(8, "little"), "ancestors"),
        ("log_weights.npy", lambda data: data[:-8] + np.float64("nan").tobytes(), "weights"),
        ("particles.npy", lambda data: data.replace(b"<f8", b"|O8"), "damaged"),
    ],
)
def test_files_that_make_no_sense(saved, name, change, message):
    rewrite(saved, name, change)
    with pytest.raises(ValueError, match=message):
        fm.ParticleFilter.load(saved, MODEL)


def test_a_model_of_another_shape(saved):
    with pytest.raises(ValueError, match=r"states have keys and shapes .* have shape \(\)"):
        fm.ParticleFilter.load(saved, Model())


def test_a_save_that_fails_leaves_nothing_behind(saved):
    whole = saved.read_bytes()
    with pytest.raises(TypeError, match="only keys that are str or int"):
        fm.ParticleFilter(Model(lambda: {(1, 2): Normal()})).save(saved)
    with pytest.raises(FileNotFoundError, match="folder does not exist"):
        example().save(saved.parent / "nowhere" / "filter")
    (saved.parent / "folder").mkdir()
    with pytest.raises(OSError, match="folder"):
        example().save(saved.parent / "folder")
    assert sorted(each.name for each in saved.parent.iterdir()) == ["filter", "folder"]
    assert saved.read_bytes() == whole


def test_a_process_killed_while_saving_leaves_the_previous_file_whole(tmp_path):
    code = """if True:
        import sys, fermiac as fm
        tracker = fm.ParticleFilter(fm.models.StochasticVolatility(), 10**6, rng=0)
        while True:
            tracker.update(0.5)
            tracker.save(sys.argv[1])
    """
    path, deadline = tmp_path / "filter", time.monotonic() + 60
    with subprocess.Popen([sys.executable, "-c", code, path]) as process:
        try:
            while not (path.exists() and any(tmp_path.glob(".filter.*.tmp"))):
                assert time.monotonic() < deadline
                time.sleep(0.001)
        finally:
            process.kill()
    model = fm.models.StochasticVolatility()
    loaded = fm.ParticleFilter.load(path, model)
    batch = fm.particle_filter(model, [0.5] * loaded.n_steps, 10**6, rng=0)
    np.testing.assert_array_equal(loaded.particles, batch.particles)
