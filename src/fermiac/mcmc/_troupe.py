"""The kernels of some chains, and what has come of them so far."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from fermiac._arguments import Floats
from fermiac._core.mcmc.chain import Chain, Runner
from fermiac._core.mcmc.formula import Formula
from fermiac._core.pool import Team
from fermiac._runtime import require_memory
from fermiac.mcmc._routine import Routine, raise_any_failure

if TYPE_CHECKING:
    from fermiac.mcmc._runner import Sampler

# All that a chain needs to go on, by name.
Memory = dict[str, list[Floats]]


class Workshop:
    """What a kernel is built from: its chain, and formulas that all the chains share."""

    chain: Chain
    number: int

    def __init__(self, workers: int):
        self.workers = workers
        self.formulas: dict[Routine, Formula] = {}

    def formula(self, routine: Routine) -> Formula:
        if routine not in self.formulas:
            self.formulas[routine] = Formula(routine.tape, routine.n_in, self.workers, routine)
        return self.formulas[routine]

    def memory_needed(self) -> int:
        """The numbers that the chain keeps so far, with the copies that a run makes of them."""
        return 4 * sum(array.size for arrays in self.chain.arrays.values() for array in arrays)


class Course(NamedTuple):
    """Chains after `n_steps` each. Draws and statistics are indexed (chain, draw, row)."""

    n_steps: int
    draws: Floats
    statistics: Floats
    memories: list[Memory]


class Troupe:
    """The chains with these `numbers`, with room to be told of `n_draws` each."""

    def __init__(
        self, sampler: "Sampler", numbers: Sequence[int], workers: int = 1, n_draws: int = 0
    ):
        self.burn_in, self.thin = sampler.burn_in, sampler.settings.thin
        self.starts, self.shop = sampler.starts[list(numbers)], Workshop(workers)
        shop, self.kernels = self.shop, []
        for shop.number in numbers:
            shop.chain = Chain(sampler.settings.key, shop.number, self.starts.shape[1])
            self.kernels.append(kernel := sampler.kernel(shop))
            if len(self.kernels) == 1:
                each = shop.memory_needed() + n_draws * (kernel.n_rows + kernel.n_statistics)
                request = f"n_chains={len(numbers):,} of n_draws={n_draws:,}"
                require_memory(len(numbers) * each, request, "keep fewer draws, with thin=")
        self.tapes = [routine.tape for routine in shop.formulas]

    def n_draws_in(self, n_steps: int) -> int:
        return max(0, n_steps - self.burn_in) // self.thin

    def room_for(self, n_draws: int) -> tuple[Floats, Floats]:
        shape, kernel = (len(self.kernels), n_draws), self.kernels[0]
        return np.empty((*shape, kernel.n_rows)), np.empty((*shape, kernel.n_statistics))

    def memories(self) -> list[Memory]:
        return [
            {name: [each.copy() for each in arrays] for name, arrays in k.chain.arrays.items()}
            for k in self.kernels
        ]

    def recall(self, memories: list[Memory]) -> None:
        for kernel, memory in zip(self.kernels, memories, strict=True):
            for name, arrays in kernel.chain.arrays.items():
                for array, before in zip(arrays, memory[name], strict=True):
                    array[:] = before

    def advance(
        self, n_steps: int, first: int, draws: Floats, statistics: Floats, team: Team
    ) -> None:
        """Go on until each chain has taken `n_steps`. The arrays start at the draw `first`."""
        is_native = not any(tape.calls for tape in self.tapes)
        Runner(self.kernels, self.starts).run(
            self.burn_in, self.thin, n_steps, first, draws, statistics, team, is_native
        )
        for kernel in self.kernels:
            raise_any_failure(kernel.chain)

    @np.errstate(all="ignore")
    def reports(self) -> dict[str, Any]:
        reports = [kernel.report() for kernel in self.kernels]
        return {name: np.array([report[name] for report in reports]) for name in reports[0]}
