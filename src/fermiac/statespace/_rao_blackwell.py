"""The Rao-Blackwellised filter and smoother: stages whose particles carry Kalman filters.

A smoothed path draws z as well as u (Fong, Godsill, Doucet and West, 2002). Its backward kernel
is the density of the later state (u, z) given a particle, and z is then drawn given both.
"""

from collections.abc import Mapping
from functools import partial
from typing import Any

import numpy as np

from fermiac._errors import NoDensityError
from fermiac._trace.layout import as_value
from fermiac._trace.sources import ambient_source
from fermiac._trace.tracer import Inputs, Target
from fermiac.distributions._features import NoBoundError, typical
from fermiac.distributions._formulas import draw_category
from fermiac.distributions._joint import drawing_nothing, log_density, sampled
from fermiac.statespace._belief import Belief, dense, without_gaps
from fermiac.statespace._conditionally_linear import (
    LINEAR,
    METHODS,
    ConditionallyLinear,
    as_linear,
    initial_moments,
    named,
    sampled_part,
)
from fermiac.statespace._limits import MOST_LINEAR_ENTRIES, known_entries, require_entries
from fermiac.statespace._linear import Linear, Map
from fermiac.statespace._linear_view import COV, REGIMES, LinearView, packed_entries, unpacked
from fermiac.statespace._routes import (
    DEFENCE,
    MISSING,
    WHOLE,
    FilterProgram,
    Route,
    log_ratio,
    with_weight,
)
from fermiac.statespace._stage import Stage, blaming, vetted
from fermiac.statespace._switching import SwitchingLinear


def _refuse_several(name: str, law: Any) -> None:
    parts = law.values() if isinstance(law, Mapping) else law if type(law) in (list, tuple) else ()
    if any(isinstance(part, Linear) for part in parts):
        raise TypeError(
            f"{name}() may return one Linear, but not a dict or list with some in it; give its "
            "matrix a row for each entry"
        )


class LinearProgram(FilterProgram):
    """Where a method takes `u` and `belief` of the previous time, both are None at the first."""

    model: ConditionallyLinear
    _shape: tuple[int, ...]

    @property
    def view(self) -> LinearView:
        return LinearView(self.layout)

    @property
    def _n_regimes(self) -> int:
        return self.model.n_regimes if isinstance(self.model, SwitchingLinear) else 0

    @property
    def _enumerates(self) -> bool:
        """Whether every next regime can be weighed, by the model's own table."""
        own = all(
            getattr(type(self.model), name) is getattr(SwitchingLinear, name)
            for name in ("initial", "transition")
        )
        return own and not self.has("proposal")

    def require_plain_states(self, purpose: str) -> None:
        raise TypeError(
            f"{purpose} needs particles that are whole states, and those of a conditionally linear "
            "model carry Kalman filters instead"
        )

    def _particle(self, u: Any, belief: Belief, shape: tuple[int, ...]) -> dict[Any, Any]:
        parts = named(self.model, u)
        if self._n_regimes:
            parts[REGIMES] = (u == np.arange(self._n_regimes)).astype(float)
        parts[LINEAR] = dense(belief.mean).reshape(shape)
        return {**parts, COV: dense(belief.cov[packed_entries(len(belief.mean))])}

    def draw_initial(self) -> Any:
        u = sampled(self.ask("initial"))
        law = self.ask("linear_initial", u)
        require_entries("the linear part of the state", known_entries(law), MOST_LINEAR_ENTRIES)
        shape = np.shape(initial_moments(law)[0])
        return self._particle(u, self._predict(None, None, u, None), shape)

    def _open(self, inputs: Inputs, scoring: bool = False) -> tuple[Any, Any]:
        if "state" not in inputs:
            return None, None
        parts = self.layout.unpack(inputs["state"])
        mean = np.ravel(parts[LINEAR])
        belief = Belief.of(mean, unpacked(parts[COV], len(mean)))
        return sampled_part(self.model, parts), belief._replace(kept=not scoring)

    def _linear_transition(self, u: Any, new: Any, step: Any, n: int) -> Map:
        law = as_linear(self.ask("linear_transition", u, new, step))._map(n)
        if len(law.matrix) != n:
            raise ValueError(f"linear_transition() must give {n} entries, not {len(law.matrix)}")
        return law

    def _predict(self, u: Any, belief: Any, new: Any, step: Any) -> Belief:
        if belief is None:
            mean, cov = initial_moments(self.ask("linear_initial", new))
            with blaming("linear_initial"):
                return Belief.of(vetted(np.ravel(mean), "NaN"), vetted(cov, "NaN"))
        predicted: Belief = belief.mapped(self._linear_transition(u, new, step, len(belief.mean)))
        with blaming("linear_transition"):
            if predicted.cov.dtype != object:
                vetted(abs(predicted.cov), "a covariance that overflowed")
        return predicted

    def _observe(self, new: Any, belief: Belief, row: Any, kind: int) -> tuple[Belief, Any]:
        law, y = self.ask("observation", new, self.series.step(row)), self.series.observation(row)
        if not isinstance(law, Linear):
            _refuse_several("observation", law)
            return belief, self.log_density_of_y(law, y, kind < WHOLE)
        parts = law._map(len(belief.mean))
        if isinstance(y, Mapping) or y.size != len(parts.matrix):
            got = "is a dict" if isinstance(y, Mapping) else f"has {y.size}"
            raise ValueError(
                f"observation() describes {len(parts.matrix)} entries at each time, but y {got}"
            )
        y = np.ravel(y).astype(float)
        if kind < WHOLE:
            parts, y, correction = without_gaps(parts, y)
        belief, log_density = belief.given(parts, y)
        with blaming("observation"):
            vetted(log_density, "a singular predicted covariance")
        return belief, log_density + correction if kind < WHOLE else log_density

    def _tied(self, law: Linear, belief: Any, new: Any) -> tuple[Belief, Any]:
        """Where u depends on z, its new value is an observation of z."""
        found: tuple[Belief, Any] = belief.given(law._map(len(belief.mean)), np.ravel(new))
        return found

    def _draw(self, u: Any, belief: Any, step: Any, choose: Any = sampled) -> tuple[Any, Any]:
        """A new u from the transition, and the belief given it."""
        name, law = self.prior(u, step)
        if not isinstance(law, Linear) or belief is None:
            _refuse_several(name, law)
            with blaming(name):
                return self._settled(choose(law), name), belief
        if isinstance(u, Mapping):
            raise TypeError("transition() may return a Linear only if the sampled part is an array")
        ahead = belief.mapped(law._map(len(belief.mean)))
        if len(ahead.mean) != np.size(u):
            raise ValueError(f"transition() must give {np.size(u)} entries, not {len(ahead.mean)}")
        new = np.reshape(ahead.draw() if choose is sampled else dense(ahead.mean), np.shape(u))
        return self._settled(new, name), self._tied(law, belief, new)[0]

    def _settled(self, new: Any, origin: str) -> Any:
        """A sampled part in the form that the model's methods are always given."""
        blank = self.layout.unpack(np.zeros(self.layout.size))
        parts = {
            **{k: blank[k] for k in (REGIMES, LINEAR, COV) if k in blank},
            **named(self.model, new),
        }
        # A regime from the model's own table is small, and needs no check of its size.
        pack = self.layout.pack if self._enumerates else self.pack_state
        flat = vetted(pack(parts, f"{origin}()"), "NaN", np.inf)
        return sampled_part(self.model, self.layout.unpack(flat))

    def _propose(self, u: Any, belief: Any, row: Any) -> tuple[Any, Any, Any]:
        """A new u from the model's proposal, the belief given it, and its log-weight."""
        step = self.series.step(row)
        name, proposal = self.proposal(u, self.series.observation(row), step)
        with blaming(name):
            new = self._settled(sampled(proposal), name)
        other, law = self.prior(u, step)
        if not isinstance(law, Linear):
            return new, belief, log_ratio((other, name), law, proposal, new)
        belief, top = self._tied(law, belief, new)
        with blaming(other):
            return new, belief, vetted(top) - log_density(proposal, new, "the state")

    def _regime_weights(self, u: Any, belief: Any, row: Any) -> tuple[Any, Any]:
        """The weight of each next regime given the observation, and the log of their total."""
        step = self.series.step(row)
        each = [
            self._observe(k, self._predict(u, belief, k, step), row, WHOLE)[1]
            for k in np.arange(self._n_regimes)
        ]
        logs = self.prior(u, step)[1].log_probabilities() + as_value("the regimes' weights", each)
        # The floor keeps an impossible observation a weight of zero, and not NaN.
        top = np.maximum(np.max(logs), -1e308)
        weights = np.exp(logs - top)
        return weights, np.log(np.sum(weights)) + top

    def _step(self, kind: int, guided: bool, inputs: Inputs) -> Any:
        (u, belief), row = self._open(inputs), inputs["step"]
        step, log_weight, source = self.series.step(row), 0.0, ambient_source()
        assert source is not None
        enumerates = guided and self._enumerates
        if enumerates:
            weights, log_weight = self._regime_weights(*self._open(inputs, True), row)
            new = draw_category(source, (), weights) if self._n_regimes > 1 else np.int64(0)
        elif guided:
            new, belief, log_weight = self._propose(u, belief, row)
        else:
            new, belief = self._draw(u, belief, step)
        belief = self._predict(u, belief, new, step)
        if kind != MISSING:
            belief, log_likelihood = self._observe(new, belief, row, kind)
            if not enumerates:
                log_weight = log_likelihood + log_weight if guided else log_likelihood
        shape = self.layout.fields[LINEAR].shape
        flat = self.layout.pack(self._particle(new, belief, shape), "the model")
        return flat if kind == MISSING else with_weight(flat, log_weight)

    def _mover(self, first: bool, kind: int, guided: bool = False) -> Stage:
        names = METHODS[1 - first :] + (("proposal", "initial_proposal") if guided else ())
        return self.stage(
            [name for name in names if self.has(name)],
            f"{'start' if first else 'move'} {kind} {guided}",
            partial(self._step, kind, guided),
            self.layout.size + (kind != MISSING),
            ("step",) if first else ("step", "state"),
        )

    def transition(self) -> Stage:
        return self._mover(False, MISSING)

    def bootstrap_routes(self) -> list[Route]:
        return [Route(self._mover(first, kind)) for first in (True, False) for kind in range(3)]

    def can_guide(self, first: bool = False) -> bool:
        return self._enumerates or super().can_guide(first)

    def guided(self, first: bool) -> Stage:
        return self._mover(first, WHOLE, True)

    def lookahead(self) -> tuple[Stage, float]:
        if self.has("lookahead"):
            stage = self.own_lookahead(lambda x: sampled_part(self.model, self.layout.unpack(x)))
            return stage, 0.0

        def look(inputs: Inputs) -> Any:
            (u, belief), row = self._open(inputs, True), inputs["step"]
            if self._enumerates:
                return self._regime_weights(u, belief, row)[1]
            new, belief = self._draw(u, belief, self.series.step(row), typical)
            predicted = self._predict(u, belief, new, self.series.step(row))
            return self._observe(new, predicted, row, WHOLE)[1]

        return self.stage(METHODS[::-1], "guess", look, 1), 0.0 if self._enumerates else DEFENCE

    def walk(self, first: bool, kind: int) -> Stage:
        raise TypeError("a conditionally linear model cannot use move(); n_moves works without it")

    def _given_later(self, inputs: Inputs, scoring: bool) -> tuple[Any, Belief, Any]:
        """A particle's u, its belief given the later state, and that state's log-density."""
        (u, belief), step = self._open(inputs), self.series.step(inputs["step"])
        later = self.view.state_layout.unpack(inputs["other"])
        source = ambient_source()
        assert source is not None
        before = source.n_draws
        new, law, total = sampled_part(self.model, later), self.ask("transition", u, step), 0.0
        before = before if isinstance(law, Linear) else source.n_draws
        if isinstance(law, Linear):
            belief, total = self._tied(law, belief, new)
        elif scoring:
            total = log_density(law, new, "the state")
        z = np.ravel(later[LINEAR])
        belief, own = belief.given(self._linear_transition(u, new, step, len(z)), z)
        if source.n_draws != before and not scoring:
            raise NoDensityError(
                "a Linear of its transition depends on a draw that the particles do not keep. To "
                "smooth, make that draw an entry of the sampled part"
            )
        return u, belief, np.where(total == -np.inf, total, total + own)

    def transition_density(self, reverse: bool = False) -> Target:
        def score(inputs: Inputs) -> Any:
            with drawing_nothing():
                return self._given_later(inputs, True)[2]

        return self.target(("transition", "linear_transition"), score, 1)

    def completions(self) -> list[Target]:
        def complete(inputs: Inputs) -> Any:
            u, belief = (
                self._given_later(inputs, False) if "other" in inputs else self._open(inputs)
            )[:2]
            z = np.reshape(belief.draw(), self.layout.fields[LINEAR].shape)
            return self.view.state_layout.pack({**named(self.model, u), LINEAR: z}, "the model")

        size = self.view.state_layout.size
        return [self.target(("transition", "linear_transition"), complete, size)] * 2

    def transition_peak(self) -> Stage:
        raise NoBoundError("no bound is known for a conditionally linear model")


def program_for(model: Any, *arguments: Any) -> FilterProgram:
    kind = LinearProgram if isinstance(model, ConditionallyLinear) else FilterProgram
    return kind(model, *arguments)
