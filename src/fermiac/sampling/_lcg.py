"""A linear congruential generator, for teaching."""

import math
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray

from fermiac._arguments import Floats, as_count, as_shape
from fermiac._core.lcg import advance
from fermiac._runtime import require_memory, working
from fermiac.distributions._base import Size


class LCG:
    """The generator ``x -> (a * x + c) % m``, exact for any modulus up to ``2**64``.

    It is here to be studied. Its points fall on a lattice, and no sampler draws from it.

    Parameters
    ----------
    a, c : int
        The multiplier and the increment, from 0 to ``m - 1``.
    m : int
        The modulus.
    seed : int
        The state before the first output, from 0 to ``m - 1``.

    Examples
    --------
    >>> from fermiac.sampling import LCG
    >>> generator = LCG(5, 3, 16, seed=7)
    >>> generator.integers(5).tolist(), generator.has_full_period
    ([6, 1, 8, 11, 10], True)
    >>> LCG.minstd().jump(10_000).state
    1043618065
    """

    def __init__(self, a: int, c: int, m: int, seed: int):
        self._m = as_count("m", m, 1, 2**64)
        self._a, self._c = as_count("a", a, 0, self._m - 1), as_count("c", c, 0, self._m - 1)
        self._state = as_count("seed", seed, 0, self._m - 1)

    @classmethod
    def minstd(cls, seed: int = 1) -> Self:
        """Park and Miller's "minimal standard", whose period is ``2**31 - 2``."""
        return cls(16807, 0, 2**31 - 1, as_count("seed", seed, 1, 2**31 - 2))

    @classmethod
    def randu(cls, seed: int = 1) -> Self:
        """IBM's RANDU, whose triples lie on 15 planes. An odd seed gives the period ``2**29``."""
        return cls(65539, 0, 2**31, as_count("seed", seed, 1, 2**31 - 1))

    @property
    def a(self) -> int:
        """The multiplier."""
        return self._a

    @property
    def c(self) -> int:
        """The increment."""
        return self._c

    @property
    def m(self) -> int:
        """The modulus."""
        return self._m

    @property
    def state(self) -> int:
        """The last output, or else the seed."""
        return self._state

    @property
    def has_full_period(self) -> bool:
        """Whether every seed visits all `m` states, by the theorem of Hull and Dobell."""
        a, c, m = self._a, self._c, self._m
        # No prime divides m more than 64 times, so this asks whether each divides a - 1.
        return math.gcd(c, m) == 1 and pow(a - 1, 64, m) == 0 and (m % 4 != 0 or a % 4 == 1)

    def integers(self, n: Size = None) -> Any:
        """The next states, as unsigned 64-bit integers. `n` is a count or a shape."""
        shape = as_shape(n, "n")
        count = math.prod(shape)
        require_memory(2 * count, f"n={n}")
        with working(1) as team:
            states: NDArray[np.uint64] = advance(
                self._a, self._c, self._m - 1, self._state, count, team
            )
        if count:
            self._state = int(states[-1])
        return states.reshape(shape)[()]

    def random(self, n: Size = None) -> Floats:
        """The next states divided by `m`, in [0, 1)."""
        fractions: Floats = np.minimum(self.integers(n) / float(self._m), 1 - 2**-53)
        return fractions

    def jump(self, n: int) -> Self:
        """Skip `n` outputs in ``log(n)`` steps, and return this generator."""
        steps = as_count("n", n, -(2**256), 2**256)
        if steps < 0:
            raise ValueError(f"n must not be negative, got {n}")
        a, c, m = self._a, self._c, self._m
        while steps:
            if steps % 2:
                self._state = (a * self._state + c) % m
            a, c, steps = a * a % m, (a + 1) * c % m, steps // 2
        return self

    def __repr__(self) -> str:
        return f"LCG(a={self._a}, c={self._c}, m={self._m}, seed={self._state})"
