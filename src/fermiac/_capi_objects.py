"""The Python side of the C interface: whatever builds an object or words an error."""

from typing import Any, NoReturn

import numpy as np

from fermiac._arguments import Floats, as_count, as_number, as_weights
from fermiac._core.machine import Machine
from fermiac._core.pool import Team
from fermiac._core.rejection import Rejection
from fermiac._core.resampling import SCHEMES, Picker
from fermiac._errors import BudgetError, ModelError, ZeroLikelihoodError
from fermiac._runtime import require_memory
from fermiac._trace.blame import SlowPathReporter
from fermiac._trace.compiled import compiled
from fermiac._trace.pointers import Pointer
from fermiac.sampling import AliasTable, CumulativeTable, InverseCDF
from fermiac.sampling._proposal import Proposal
from fermiac.sampling._rejection import least_budget, refuse_fault, refuse_shortfall
from fermiac.statespace import CompiledModel, ParticleFilter, smooth
from fermiac.statespace._compiled_model import CompiledLaw
from fermiac.statespace._rows import Form

# The header's codes, in the order in which to try them.
ERROR_CODES = (
    (MemoryError, 2), (ModelError, 3), (ZeroLikelihoodError, 4), (BudgetError, 5),
    (ValueError | TypeError, 1), (BaseException, 7),
)  # fmt: skip


def error_code(error: BaseException) -> int:
    return next(code for kind, code in ERROR_CODES if isinstance(error, kind))


def _lone_team() -> Team:
    """One thread that never stops for Python."""
    team = Team(1, 1)
    team.detach()
    return team


def _pointer(address: int, user_data: int, name: str) -> Pointer:
    if not address:
        raise ValueError(f"{name} is NULL")
    return Pointer(address, user_data, None)


def _scheme(number: int) -> str:
    return list(SCHEMES)[as_count("the resampling scheme", number, 0, len(SCHEMES) - 1)]


def _shape(size: int, name: str) -> tuple[int, ...]:
    return () if as_count(name, size, 1, 2**24) == 1 else (size,)


def table(weights: Floats, is_alias: bool) -> AliasTable | CumulativeTable:
    return (AliasTable if is_alias else CumulativeTable)(weights)


def inverse_cdf(address: int, user_data: int, low: float, high: float, error: float) -> InverseCDF:
    density = compiled(_pointer(address, user_data, "log_density"))
    return InverseCDF(density, (low, high), u_error=error)


def picker(scheme: int, n_weights: int, n: int) -> Picker:
    n_weights, n = as_count("n_weights", n_weights), as_count("n", n, 0)
    require_memory(2 * (n + n_weights), f"n={n:,}")
    return Picker(_scheme(scheme), n_weights, n, _lone_team())


def refuse_weights(weights: Floats) -> None:
    as_weights(weights, None)


class RejectionSampler:
    """A target, a proposal and a bound, made ready for ``fm_rejection_draw``.

    Parameters
    ----------
    log_density, proposal, log_bound
        As for `fermiac.sampling.rejection_sample`.

    Examples
    --------
    >>> import numpy as np
    >>> from fermiac import capi
    >>> from fermiac.distributions import Uniform
    >>> sampler, out = capi.RejectionSampler(np.log, Uniform(), 0.0), np.empty(10_000)
    >>> with capi.Handle(sampler) as handle, capi.Handle(np.random.default_rng(0)) as rng:
    ...     capi.check(capi.fm_rejection_draw(handle, rng, out.ctypes.data, len(out)))
    >>> out.mean().round(1)
    np.float64(0.7)
    """

    def __init__(self, log_density: Any, proposal: Any, log_bound: float):
        self._log_bound = as_number("log_bound", log_bound)
        self._source = source = Proposal(proposal, "proposal", True, SlowPathReporter())
        self._target = source.compile(log_density, "log_density").require_log_density()
        self._budget = least_budget(source, self._target)

    def _new_core(self) -> Rejection:
        tapes = (self._source.tape, self._target.tape)
        block = min(tape.lanes for tape in tapes)
        machines = Machine(tapes[0], 1), Machine(tapes[1], 1)
        core = Rejection(*machines, self._source.layout.size, 1, block, (0, 0), _lone_team())
        core.prepare(self._log_bound, self._budget)
        return core

    def _refuse(self, core: Rejection, count: int) -> NoReturn:
        refuse_fault(core, self._source, self._target, self._log_bound)
        refuse_shortfall(core, count, None)


def rejection(addresses: tuple[int, ...], data: int, size: int, bound: float) -> RejectionSampler:
    names = ("log_density", "propose", "proposal_density")
    target, propose, density = (_pointer(a, data, n) for a, n in zip(addresses, names, strict=True))
    proposal = CompiledLaw(compiled(propose, _shape(size, "size")), compiled(density))
    return RejectionSampler(compiled(target), proposal, bound)


def compiled_model(size: int, addresses: tuple[int, ...], data: int) -> CompiledModel:
    names = ("initial", "transition", "observation_density")
    first, move, weigh = (_pointer(a, data, n) for a, n in zip(addresses, names, strict=False))
    density = Pointer(addresses[3], data, None) if addresses[3] else None
    return CompiledModel(first, move, weigh, _shape(size, "state_size"), transition_density=density)


def new_filter(model: Any, options: dict[str, Any], rng: Any) -> ParticleFilter:
    room = as_count("history", options["history"], 0)
    tracker = ParticleFilter(
        model,
        options["n_particles"],
        resampling=_scheme(options["resampling"]),
        ess_threshold=options["ess_threshold"],
        history=room > 0,
        workers=options["workers"] or None,
        rng=rng,
    )
    y, n_inputs = Form(((None, _shape(options["y_size"], "y_size"), "f"),)), options["input_size"]
    inputs = Form(((None, _shape(n_inputs, "input_size"), "f"),)) if n_inputs else None
    tracker._rebuild(tracker._session.state()._replace(y=y, inputs=inputs), room)
    return tracker


def check_filter(tracker: ParticleFilter) -> None:
    y, inputs = tracker._session.y, tracker._session.inputs
    tracker._session.program.require_plain_states("the C interface")
    if y is None:
        raise ValueError(
            "the filter does not know the form of y yet: update it once, or pass Handle an example"
        )
    if y.columns or (inputs and inputs.columns):
        raise TypeError("a filter that is updated by rows of a frame cannot be stepped from C")
    if any(kind != "f" for *_, kind in y.parts):
        real = Form(tuple((key, shape, "f") for key, shape, _ in y.parts))
        tracker._rebuild(tracker._session.state()._replace(y=real))


def step(
    tracker: ParticleFilter, y: Floats | None, time: float | None, given: Floats | None
) -> None:
    """Take a step that needs Python: to trace, to make room, to run a slow model, or to fail."""
    series = tracker._session.series
    if series.inputs is not None and given is None:
        raise ValueError("input is NULL, but the filter was made to take one")
    row = np.zeros(series.width)
    row[series.width - series.n_entries :] = np.nan if y is None else y
    row[3 : series.width - series.n_entries] = given
    inputs = series.inputs and series.inputs.layout.unpack(row)
    assert series.entries is not None
    tracker.update(series.entries.layout.unpack(row, "f"), time=time, input=inputs)


def smoothed_paths(tracker: ParticleFilter, n_paths: int, rng: Any) -> Floats:
    """Indexed (path, time, row)."""
    paths = smooth(
        tracker.result(), n_paths, workers=tracker._setting.workers, progress=False, rng=rng
    )
    return np.ascontiguousarray(paths._clouds.states.transpose(2, 0, 1))
