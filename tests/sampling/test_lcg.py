import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from fermiac.sampling import LCG

MODULI = st.integers(1, 2**64) | st.sampled_from([2**32 - 1, 2**32, 2**32 + 1, 2**64 - 59, 2**64])


@st.composite
def parameters(draw):
    m = draw(MODULI)
    a, c, seed = (draw(st.integers(0, m - 1) | st.just(m - 1)) for _ in range(3))
    return a, c, m, seed


def by_definition(a, c, m, state, n):
    return [state := (a * state + c) % m for _ in range(n)]


@given(parameters(), st.integers(0, 40))
def test_outputs_and_jumps_are_exact(given, skip):
    expected = by_definition(*given, 50)
    generator = LCG(*given)
    assert generator.integers(skip).tolist() + generator.integers(50 - skip).tolist() == expected
    assert generator.state == expected[-1]
    assert LCG(*given).jump(skip).integers() == expected[skip]
    fractions = LCG(*given).random(50)
    np.testing.assert_allclose(fractions, [x / given[2] for x in expected], 1e-15)
    assert fractions.max() < 1


def test_the_full_period_test_against_enumeration():
    for m in (1, 2, 8, 9, 12, 18, 20, 27, 36):
        for a in range(m):
            for c in range(m):
                is_full = len(set(by_definition(a, c, m, 0, m))) == m
                assert LCG(a, c, m, 0).has_full_period == is_full
    assert LCG(6364136223846793005, 1442695040888963407, 2**64, 0).has_full_period


def test_presets():
    assert LCG.minstd().integers(10_000)[-1] == 1043618065  # Park and Miller's check.
    assert LCG.minstd(5).jump(2**31 - 2).state == 5
    assert LCG.randu().jump(2**29).state == 1 != LCG.randu().jump(2**28).state
    planes = LCG.randu().random((10_000, 3)) @ [9, -6, 1]
    assert set(planes) == set(range(-5, 10))


def test_refusals():
    for arguments, message in [
        ((1, 0, 0, 0), "m must be"),
        ((1, 0, 2**64 + 1, 0), "m must be"),
        ((7, 0, 7, 0), "a must be from 0 to 6"),
        ((1, -1, 7, 0), "c must be"),
        ((1, 0, 7, 7), "seed must be"),
    ]:
        with pytest.raises(ValueError, match=message):
            LCG(*arguments)
    with pytest.raises(ValueError, match="seed must be from 1"):
        LCG.minstd(0)
    with pytest.raises(TypeError, match="a must be an integer"):
        LCG(1.5, 0, 7, 0)
    with pytest.raises(MemoryError):
        LCG.randu().integers(10**13)


def test_the_repr_resumes():
    generator = LCG.randu().jump(3)
    assert eval(repr(generator)).integers() == generator.integers()
