"""A sampler of one density by one method."""

from typing import Any

from fermiac._core.mcmc.chain import Kernel
from fermiac.mcmc._result import StateSampler
from fermiac.mcmc._runner import Record, Settings
from fermiac.mcmc._space import Block, Space
from fermiac.mcmc._survey import survey
from fermiac.mcmc._target import LogDensity
from fermiac.mcmc._troupe import Workshop
from fermiac.mcmc._walkers import Method


class SingleSampler(StateSampler):
    """`extras` are passed on to the `LogDensity`."""

    target: LogDensity
    is_sampling = True

    def __init__(
        self, name: str, settings: Settings, method: Method, log_density: Any, x0: Any, bounds: Any,
        **extras: Any,
    ):  # fmt: skip
        super().__init__(name, settings)
        self.method, self.function, self.extras = method, log_density, extras
        self.space = space = Space(x0, bounds, settings.n_chains)
        self.block, self.starts, self.layout = Block(space), space.starts, space.layout
        self.statistics, default = method.statistics, method.default_burn_in(space.size)
        self.burn_in = default if settings.burn_in is None else settings.burn_in

    def compile(self) -> None:
        method = self.method
        method.compile(self.block, self.reporter)
        self.target = LogDensity(
            self.function, self.space, self.reporter, differentiate=method.needs_gradient,
            **self.extras,
        ).checked(may_be_random=self.name == "metropolis_hastings")  # fmt: skip
        method.is_noisy = self.target.is_random
        if method.is_continuous and self.is_sampling:
            survey(self.target)

    def kernel(self, shop: Workshop) -> Kernel:
        return self.method.walker(shop, self.target, self.block, self.burn_in)

    def doubts(self, record: Record) -> list[str]:
        return self.space.rounding_doubts(record.draws) if self.method.is_continuous else []
