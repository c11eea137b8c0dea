import importlib

import numpy as np
from helpers import assert_mean, assert_uniform
from scipy import stats

from fermiac._core.direct import apply_kernel
from fermiac._core.streams import RandomStream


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
