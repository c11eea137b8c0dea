"""The filters, as the stages that take a particle from one time to the next."""

from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import numpy as np

from fermiac._errors import NoDensityError
from fermiac._trace.layout import as_value, named_parts
from fermiac._trace.tracer import Inputs
from fermiac.distributions._features import counts, typical
from fermiac.distributions._joint import (
    differs,
    drawing_nothing,
    explaining,
    is_value,
    log_density,
    sampled,
)
from fermiac.distributions._parameters import refuse
from fermiac.statespace._program import Program
from fermiac.statespace._stage import Stage, blaming, vetted

# The share of the first-stage weight that the default look-ahead leaves as it was.
DEFENCE = 0.25
MISSING, PARTIAL, WHOLE = range(3)


class Route(NamedTuple):
    """The stages of one of the cores' plans."""

    mover: Stage
    scorer: Stage | None = None
    lookahead: Stage | None = None
    defence: float = 0.0
    walk: Stage | None = None


def with_weight(particle: Any, log_weight: Any) -> Any:
    return np.concatenate([particle, np.reshape(log_weight, 1)])


def split_values(law: Any) -> tuple[dict[Any, Any], dict[Any, Any]]:
    """The parts that are distributions, and those that are values."""
    parts = named_parts(law)
    fixed = {name: as_value("the state", part) for name, part in parts.items() if is_value(part)}
    return {name: part for name, part in parts.items() if name not in fixed}, fixed


def _log_density_of(laws: dict[Any, Any], state: Any) -> Any:
    parts = named_parts(state)
    return sum(log_density(law, parts[name], "the state") for name, law in laws.items())


def _check_kinds(names: tuple[str, str], laws: dict[Any, Any], own_laws: dict[Any, Any]) -> None:
    for name, law in laws.items():
        if {counts(law), counts(own_laws.get(name))} == {True, False}:
            raise TypeError(
                f"{names[1]}() gives a {type(own_laws[name]).__name__} where {names[0]}() gives a "
                f"{type(law).__name__}, but both must be discrete or both continuous"
            )


def log_ratio(names: tuple[str, str], prior: Any, proposal: Any, state: Any) -> Any:
    """The log-weight of a proposal's draw. The two may give the same parts as equal values."""
    (laws, values), (own_laws, own_values) = split_values(prior), split_values(proposal)
    need = f"a guided filter needs the densities of {names[0]}() and {names[1]}() at every row"
    advice = "The bootstrap filter needs neither"
    if laws.keys() != own_laws.keys() or not laws:
        raise NoDensityError(
            f"{need}, so they must give the same parts of the state as distributions, and not as "
            f"values or draws. {advice}"
        )
    _check_kinds(names, laws, own_laws)
    with blaming(names[1]), explaining(f"{need}, but ", advice):
        for name, value in values.items():
            rule = f"a part that it gives as a value must equal that of {names[0]}()"
            refuse(differs(value, own_values[name]), proposal, rule)
        own = vetted(-_log_density_of(own_laws, state), "its own draw zero density")
    with blaming(names[0]), explaining(f"{need}, but ", advice):
        return vetted(_log_density_of(laws, state)) + own


def _where(condition: Any, a: Any, b: Any) -> Any:
    if isinstance(a, Mapping):
        return {name: _where(condition, a[name], b[name]) for name in a}
    return np.where(condition, a, b)[()]


class FilterProgram(Program):
    """A program that can be filtered. A row with any entry missing takes a bootstrap step."""

    def has(self, name: str) -> bool:
        return callable(getattr(self.model, name, None))

    def routes(self, method: str, moves: bool = False) -> list[Route]:
        """For a missing, a partial and a whole row, at the first step and then at later ones."""
        if method == "guided" and not self.can_guide():
            raise TypeError(
                f"method='guided' needs {type(self.model).__name__} to define "
                "proposal(self, x, y, step)"
            )
        routes = self.bootstrap_routes()
        if method != "bootstrap":
            for first, index in ((True, WHOLE), (False, 3 + WHOLE)):
                if self.can_guide(first):
                    routes[index] = routes[index]._replace(mover=self.guided(first))
        if method == "auxiliary":
            stage, defence = self.lookahead()
            routes[-1] = routes[-1]._replace(lookahead=stage, defence=defence)
        if moves and self.has("move"):
            routes = [
                route._replace(walk=self.walk(index < 3, index % 3))
                for index, route in enumerate(routes)
            ]
        return routes

    def can_guide(self, first: bool = False) -> bool:
        return self.has("initial_proposal" if first else "proposal")

    def bootstrap_routes(self) -> list[Route]:
        movers = self.initial(), self.transition()
        scorers = None, self.likelihood(True), self.likelihood()
        return [Route(mover, scorer) for mover in movers for scorer in scorers]

    def prior(self, x: Any, step: Any) -> tuple[str, Any]:
        """The name and the result of the method that gives the next state; `x` is None at first."""
        name = "initial" if x is None else "transition"
        return name, self.ask(name, *() if x is None else (x, step))

    def proposal(self, x: Any, y: Any, step: Any) -> tuple[str, Any]:
        name = "initial_proposal" if x is None else "proposal"
        return name, self.ask(name, *(y,) if x is None else (x, y, step))

    def guided(self, first: bool) -> Stage:
        def move(inputs: Inputs) -> Any:
            x = None if first else self.layout.unpack(inputs["state"])
            step, y = self.series.step(inputs["step"]), self.series.observation(inputs["step"])
            name, proposal = self.proposal(x, y, step)
            with blaming(name):
                new = vetted(self.pack_state(sampled(proposal), f"{name}()"), "NaN", np.inf)
            other, prior = self.prior(x, step)
            self.layout.check_names(prior, f"{other}()")
            ratio = log_ratio((other, name), prior, proposal, self.layout.unpack(new))
            return with_weight(new, ratio)

        if first:
            names = ("initial_proposal", "initial")
            return self.stage(names, "start guided", move, self.layout.size + 1, ("step",))
        return self.stage(("proposal", "transition"), "move guided", move, self.layout.size + 1)

    def own_lookahead(self, given: Callable[[Any], Any]) -> Stage:
        def look(inputs: Inputs) -> Any:
            step, y = self.series.step(inputs["step"]), self.series.observation(inputs["step"])
            result = self.ask("lookahead", given(inputs["state"]), y, step)
            if not is_value(result) or np.size(as_value("lookahead()", result)) != 1:
                raise TypeError(
                    "lookahead() must return one log-weight, as in Normal(...).logpdf(y); add up "
                    "several with np.sum"
                )
            return np.reshape(result, 1).astype(float)

        return self.stage(("lookahead",), "look", look, 1)

    def lookahead(self) -> tuple[Stage, float]:
        """By default, the observation's density at a typical next state."""
        if self.has("lookahead"):
            return self.own_lookahead(self.layout.unpack), 0.0

        def guess(inputs: Inputs) -> Any:
            step = self.series.step(inputs["step"])
            law = self.ask("transition", self.layout.unpack(inputs["state"]), step)
            state = self.layout.unpack(self.layout.pack(typical(law), "transition()"))
            return self.log_likelihood(state, inputs["step"])

        return self.stage(("observation", "transition"), "guess", guess, 1), DEFENCE

    def walk(self, first: bool, kind: int) -> Stage:
        """The model's Metropolis proposal from the state, whose parent is the other input."""

        def compare(x: Any, inputs: Inputs) -> tuple[Any, Any, Any]:
            """The proposal flat, a valid state to score, and all the ratio but the likelihoods."""
            step = self.series.step(inputs["step"])
            with drawing_nothing():
                parent = None if first else self.layout.unpack(inputs["other"])
                (name, prior), forth = self.prior(parent, step), self.ask("move", x, step)
            (laws, values), (own_laws, own_values) = split_values(prior), split_values(forth)
            if not laws or not own_laws:
                raise NoDensityError("one of them gives a value, not a distribution")
            _check_kinds((name, "move"), laws, own_laws)
            with blaming("move"):
                flat = vetted(self.pack_state(sampled(forth), "move()"), "NaN", np.inf)
                for key, value in own_values.items():
                    rule = "a part that it gives as a value must stay as it was"
                    refuse(differs(value, named_parts(x)[key]), forth, rule)
            if own_laws.keys() & values.keys():
                raise ValueError(f"move() changes a part of the state that {name}() fixes")
            new = self.layout.unpack(flat)
            with blaming(name):
                level = vetted(_log_density_of(laws, new))
                ratio = level - _log_density_of(laws, x)
            # Outside the transition's support the other methods need not be valid.
            new = _where(level > -np.inf, new, x)
            with blaming("move"):
                back = _log_density_of(split_values(self.ask("move", new, step))[0], x)
                return flat, new, ratio + vetted(back - _log_density_of(own_laws, new))

        def propose(inputs: Inputs) -> Any:
            x, row = self.layout.unpack(inputs["state"]), inputs["step"]
            with explaining(
                "move() needs its own density and that of the transition, but ",
                "Only whole keys of a dict may be values. Without move(), n_moves needs neither",
            ):
                flat, new, ratio = compare(x, inputs)
            for state, sign in ((new, 1.0), (x, -1.0)) if kind != MISSING else ():
                ratio = ratio + sign * self.exact_log_likelihood("move()", state, row, kind < WHOLE)
            return with_weight(flat, ratio)

        names = ("move", "initial" if first else "transition", "observation")
        slots = ("step", "state") if first else ("step", "state", "other")
        return self.stage(names, f"walk {first} {kind}", propose, self.layout.size + 1, slots)
