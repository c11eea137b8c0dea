"""The part of a network that one question needs."""

from collections.abc import Iterable, Sequence
from functools import cached_property
from typing import Any

import numpy as np

from fermiac._arguments import States
from fermiac._errors import ImpossibleEvidenceError
from fermiac.graphical._model import Model, Scope


class Problem:
    """The law of the `wanted` variables given some evidence.

    `factors` are those that matter: in a Bayesian network, the tables of the ancestors of what is
    wanted, observed or `also` named, parents first. `free` are their variables with more than one
    state to take. `fixed` has the state of each variable that has only one, and -1 for the rest.
    """

    def __init__(
        self, model: Model, wanted: list[int], observed: dict[int, int], also: Sequence[int] = ()
    ):
        self.model, self.wanted, self.observed = model, wanted, observed
        self.fixed: States = np.where(np.array(model.sizes) > 1, -1, 0).astype(np.int16)
        self.fixed[list(observed)] = list(observed.values())
        if model.order is None:
            self.factors, variables = list(range(len(model.scopes))), list(range(len(model.sizes)))
        else:
            self.factors = variables = model.ancestors([*wanted, *observed, *also])
        is_free = (self.fixed < 0).tolist()
        self.free = sorted(variable for variable in variables if is_free[variable])

    @classmethod
    def of(cls, model: Model, variables: Any, evidence: Any) -> "Problem":
        given = model.names.by_position("evidence", {} if evidence is None else evidence)
        observed = {v: model.states[v].index(state, "evidence") for v, state in given.items()}
        return cls(model, model.names.selection("variables", variables), observed)

    @cached_property
    def blankets(self) -> dict[int, list[int]]:
        """The factors of each free variable."""
        found: dict[int, list[int]] = {variable: [] for variable in self.free}
        for factor in self.factors:
            for variable in self.model.scopes[factor]:
                if variable in found:
                    found[variable].append(factor)
        return found

    def factors_of(self, variables: Iterable[int]) -> list[int]:
        return sorted({factor for variable in variables for factor in self.blankets[variable]})

    def scopes(self, factors: Iterable[int]) -> list[Scope]:
        return [self.model.scopes[factor] for factor in factors]

    def log_factor(self, factor: int) -> tuple[Scope, Any]:
        """A factor's free variables, and its logarithms over those."""
        model, scope = self.model, self.model.scopes[factor]
        states = self.fixed[list(scope)].tolist()
        index = tuple(slice(None) if state < 0 else state for state in states)
        free = tuple(variable for variable, state in zip(scope, states, strict=True) if state < 0)
        return free, model.table(factor, model.log_values)[index]

    def describe_evidence(self) -> str:
        names, states = self.model.names, self.model.states
        pairs = [f"{names[v]!r}: {states[v][state]!r}" for v, state in self.observed.items()]
        return f"{{{', '.join(pairs[:12])}{', ...' * (len(pairs) > 12)}}}"

    def impossible(self) -> ImpossibleEvidenceError:
        if not self.observed:
            return ImpossibleEvidenceError("every joint state of this network has weight zero")
        return ImpossibleEvidenceError(
            f"impossible evidence: {self.describe_evidence()} has probability zero"
        )
