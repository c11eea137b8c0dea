"""A user's function inside a chain: its tape, and the report when it fails."""

from collections.abc import Callable, Sequence
from typing import Any, NoReturn

import numpy as np

from fermiac._arguments import Floats
from fermiac._core.mcmc.chain import Chain
from fermiac._errors import ParameterError
from fermiac._trace.blame import SlowPathReporter
from fermiac._trace.lower import lower
from fermiac._trace.mapping import is_out_of_range
from fermiac._trace.sources import StreamSource
from fermiac._trace.traced import Traced
from fermiac._trace.tracer import Inputs, Target, call_plainly, trace

_ON_RESULTS = ("sample", "logpdf", "logpmf")
_KEEP_VALID = (
    "A distribution needs valid parameters even on the unused side of np.where, or beside a term "
    "that is -inf. Give bounds=, or clip the parameter."
)
_EXPLANATIONS = {
    "gradient": "the gradient of {name} is NaN or infinite at {point}. Start elsewhere, or rewrite "
    "the part that has no derivative there, such as a square root of zero.",
    "bounds": "{name} drew a value outside its bounds, from {point}",
    "impossible": "{name} is -inf at {point}, which the other updates reached, so they and it "
    "describe different distributions",
    "runaway": "the chain ran away to {point}, so {name} seems to have no finite integral. It may "
    "be flat or rising that way, or be minus the log-density. Give it a prior, or finite bounds.",
}


class Routine:
    """A `function` from a flat point to `size` numbers, built around the user's `code`.

    `show` words a point. The first of the `probes` must be one where the code is valid.
    """

    def __init__(
        self,
        name: str,
        function: Callable[[Any], Any],
        size: int,
        code: Any,
        probes: Sequence[Floats],
        show: Callable[[Floats], str],
        reporter: SlowPathReporter,
    ):
        def forgiving(inputs: Inputs) -> Any:
            try:
                return function(inputs["state"])
            except Exception as error:
                if isinstance(inputs["state"], Traced) or not is_out_of_range(error):
                    raise
                return np.full(size, np.nan)

        self.name, self.n_in, self.show = name, len(probes[0]), show
        self._strict = Target(lambda inputs: function(inputs["state"]), size, code)
        # The tracer would swallow the user's exception.
        self.example = self.call(probes[0])
        self.trace = trace(
            Target(forgiving, size, code, _ON_RESULTS, alone=True),
            [{"state": probe} for probe in probes],
            lambda obstacle: reporter.point_by_point(name, obstacle),
        )

    def lower(self) -> "Routine":
        self.tape = lower(self.trace.graph, self.trace.output)
        del self.trace
        return self

    def call(self, point: Floats, attempt: int = 0, advice: str = "") -> Floats:
        """A plain call. An exception says where it happened."""
        try:
            value = call_plainly(self._strict, {"state": point}, StreamSource((attempt, 8)))
        except Exception as error:
            error.add_note(f"{self.name} raised this at {self.show(point)}")
            if advice and (isinstance(error, ParameterError) or is_out_of_range(error)):
                error.add_note(_KEEP_VALID if isinstance(error, ParameterError) else advice)
            raise
        return np.asarray(value, float).reshape(-1)

    def refuse(self, point: Floats, advice: str = "") -> NoReturn:
        """Raise what a plain call at the point raises, or else say what it gave."""
        value = self.call(point, 0, advice)
        wrong = value[~(value < np.inf)]
        shown = "+inf" if wrong.size and wrong[0] > 0 else "NaN"
        shown = shown if wrong.size else "NaN or an infinity"
        raise ValueError(f"{self.name} gave {shown} at {self.show(point)}.{advice and ' '}{advice}")


def raise_any_failure(chain: Chain) -> None:
    if (finding := chain.finding()) is None:
        return
    kind, formula, evidence = finding
    routine: Routine = formula.source
    point = evidence[: routine.n_in]
    if chain.error is not None:
        chain.error.add_note(f"{routine.name} raised this at {routine.show(point)}")
        raise chain.error
    if kind == "value":
        routine.refuse(point)
    raise ValueError(_EXPLANATIONS[kind].format(name=routine.name, point=routine.show(point)))
