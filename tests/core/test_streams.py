import importlib

import numpy as np
import pytest
from helpers import assert_frequencies, assert_mean, assert_uniform
from scipy import stats

from fermiac._core.direct import apply_kernel
from fermiac._core.streams import RandomStream, neighbours


def lanes_of(instruction_set):
    return importlib.import_module(f"fermiac._core.kernels.{instruction_set}").LANES


def test_xoshiro256_plus_plus_known_answers(instruction_set):
    """The outputs from the state (0, 0, 0, 1), as published with xoshiro-fortran's tests."""
    expected = [0x800000, 0x800011, 0x0002200000800011, 0x0002200044000020, 0x00022000448008A1]
    expected += [0x01102100802208A0, 0x0114002284200880, 0x0402896644A64095, 0x8A14A0A244ACC891]
    lanes, stream = lanes_of(instruction_set), RandomStream((0, 0))
    stream.state = np.repeat([0, 0, 0, 1], 8)
    assert stream.raw(9 * lanes).reshape(9, lanes).T.tolist() == [expected] * lanes


def test_splitmix64_known_answers(instruction_set):
    stream = RandomStream((0, 0))
    stream.seed_lanes(1234567, 0)
    known = [[6457827717110365317, 3203168211198807973], [0xE220A8397B1DCDAF, 0x6E789E6AA1B965F4]]
    lanes = slice(min(2, lanes_of(instruction_set)))
    assert stream.state[:2, lanes].tolist() == [words[lanes] for words in known]


def test_uniforms_exclude_both_ends(instruction_set):
    stream = RandomStream((0, 0))
    for words, expected in (([0, 1, 0, 0], 2.0**-53), ([0, 0, 0, 2**64 - 1], 1 - 2.0**-53)):
        stream.state = np.repeat(np.array(words, np.uint64), 8)
        assert apply_kernel("uniform", (), (1,), stream)[0] == expected


def test_normals_are_normal_and_independent(instruction_set, rng):
    z = apply_kernel("normal", (), (400_000,), RandomStream((int(rng.integers(2**63)), 1)))
    assert_uniform(stats.norm.cdf(z))
    pairs = z.reshape(-1, 2, lanes_of(instruction_set))
    first, second = pairs[:, 0].ravel(), pairs[:, 1].ravel()
    assert_uniform(np.arctan2(first, second) / (2 * np.pi) + 0.5)
    assert_uniform(np.exp(-0.5 * (first**2 + second**2)))
    for lag in (1, 2, 8, 16):
        assert_mean(z[:-lag] * z[lag:], 0)


def test_neighbouring_keys_give_unrelated_streams():
    rows = np.array([apply_kernel("uniform", (), (16,), RandomStream((k, 0))) for k in range(4000)])
    assert_uniform(rows.ravel())
    assert_uniform((rows[::2] + rows[1::2]).ravel() % 1)


def test_normals_fill_the_ziggurats_wedges_and_tail(instruction_set, rng):
    """The wedges are most of the outer layers, and a wrong test of them shows there."""
    stream = RandomStream((int(rng.integers(2**63)), 2))
    edges = np.r_[np.arange(2.5, 4.01, 0.1), 4.04, 4.1, 4.2, 4.4, 4.7, np.inf]
    counts = np.zeros((2, len(edges) - 1))
    for _ in range(120):
        z = apply_kernel("normal", (), (250_000,), stream)
        z = z[abs(z) > edges[0]]
        counts += [np.histogram(side, edges)[0] for side in (z, -z)]
    outer = -np.diff(stats.norm.sf(edges))
    assert_frequencies([3e7 - counts.sum(), *counts.ravel()], [1 - 2 * outer.sum(), *outer, *outer])


@pytest.mark.parametrize("mean", [1e-3, 0.7, 12, 99.9, 100.1, 3000])
def test_counts_on_each_side_of_every_method(instruction_set, rng, mean):
    """Neighbouring lanes have other parameters, some of them invalid."""
    stream, size = RandomStream((int(rng.integers(2**63)), 3)), 60_003
    n, which = int(2.5 * mean) + 1, rng.integers(4, size=size)
    others = np.array([0, 0.2, 500, np.nan])[which]
    laws = {
        ("poisson", 0): (np.where(which, others, mean),),
        ("binomial", 0): (np.where(which, others * 5, n), mean / n),
        ("binomial", 1): (n, np.where(which, others, 1 - mean / n)),
    }
    for (name, is_mirrored), args in laws.items():
        draws = apply_kernel(name, args, (size,), stream)
        own = (n - draws if is_mirrored else draws)[which == 0].astype(int)
        law = stats.poisson(mean) if name == "poisson" else stats.binom(n, mean / n)
        assert_frequencies(np.bincount(own, minlength=n + 30), law.pmf(np.arange(n + 30)))
        assert (np.isnan(draws) == (which >= 3 - is_mirrored)).all()


@pytest.mark.parametrize("part", ["step", "block"])
def test_neighbouring_addresses_give_unrelated_streams(part):
    rows = neighbours((0, 0), part, 0, 4000) / 2.0**64
    assert_uniform(rows.ravel())
    assert_uniform((rows[::2] + rows[1::2]).ravel() % 1)
