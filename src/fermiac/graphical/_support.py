"""Which variables the zeros of a network tie together.

A state is *safe* if moving a variable to it never turns a positive entry into a zero. From any
possible joint state a single-site chain can make that move, and its reverse, so it is irreducible
if it is with the variable held there. Holding it may make another state safe, and so on. The zeros
that are left tie variables into groups, and the possible states are a product over those. A chain
that also redraws each group as a whole is therefore irreducible.
"""

import math
from collections import deque
from typing import Any, NamedTuple

import numpy as np

from fermiac.graphical._model import Scope
from fermiac.graphical._problem import Problem


class Constraint(NamedTuple):
    """Which joint states of some free variables a factor allows."""

    scope: Scope
    allowed: Any

    def holding(self, states: dict[int, int]) -> "Constraint":
        index = tuple(states.get(variable, slice(None)) for variable in self.scope)
        return Constraint(tuple(v for v in self.scope if v not in states), self.allowed[index])


def find_constraints(problem: Problem, ratio: float = 0.0) -> dict[int, Constraint]:
    """By factor, given the evidence. An entry under `ratio` times the largest counts as zero."""
    model, starts = problem.model, problem.model.factors.offsets[:-1]
    log_ratio, found = math.log(ratio) if ratio else -math.inf, {}
    lows, highs = (f.reduceat(model.log_values, starts) for f in (np.minimum, np.maximum))
    has_zeros = (lows <= highs + log_ratio).tolist()
    for factor in filter(has_zeros.__getitem__, problem.factors):
        scope, logs = problem.log_factor(factor)
        if not (allowed := logs > logs.max() + log_ratio).all():
            found[factor] = Constraint(scope, allowed)
    return found


def tied_groups(constraints: dict[int, Constraint]) -> list[list[int]]:
    """The sets of two or more variables that constraints connect."""
    neighbours: dict[int, set[int]] = {}
    for scope, _ in constraints.values():
        for variable in scope:
            neighbours.setdefault(variable, set()).update(scope)
    groups, seen = [], set[int]()
    for first in neighbours:
        group = [first] * (first not in seen)
        seen.add(first)
        for variable in group:
            group += neighbours[variable] - seen
            seen |= neighbours[variable]
        if len(group) > 1:
            groups.append(sorted(group))
    return groups


class Support:
    """The variables that can be `held`, and the `constraints` that are left on the others.

    Some are `forced`: they have only one possible state, whatever the others are.
    """

    def __init__(self, problem: Problem):
        self.held: dict[int, int] = {}
        self.constraints = find_constraints(problem)
        self._members: dict[int, set[int]] = {}
        self._verdicts: dict[tuple[Any, ...], tuple[frozenset[int], frozenset[int]]] = {}
        for factor, (scope, _) in self.constraints.items():
            for variable in scope:
                self._members.setdefault(variable, set()).add(factor)
        self._hold_all(only_if_forced=True)
        self.forced = set(self.held)
        self._hold_all(only_if_forced=False)

    def _judge(self, constraint: Constraint, variable: int) -> tuple[frozenset[int], ...]:
        """The states that a constraint leaves possible, and those that it finds safe."""
        allowed, axis = constraint.allowed, constraint.scope.index(variable)
        key = (allowed.shape, axis, allowed.tobytes())
        if key not in self._verdicts:
            rows = np.moveaxis(allowed, axis, 0).reshape(allowed.shape[axis], -1)
            possible, safe = rows.any(1), (rows == rows.any(0)).all(1)
            self._verdicts[key] = (
                frozenset(np.flatnonzero(possible).tolist()),
                frozenset(np.flatnonzero(safe).tolist()),
            )
        return self._verdicts[key]

    def _state_to_hold(self, variable: int, only_if_forced: bool) -> int | None:
        """A safe state, or the only possible one."""
        verdicts = [self._judge(self.constraints[k], variable) for k in self._members[variable]]
        if not verdicts:
            return None
        possible, safe = (frozenset.intersection(*each) for each in zip(*verdicts, strict=True))
        if len(possible) == 1:
            return int(min(possible))
        return None if only_if_forced else min(safe, default=None)

    def _hold_all(self, only_if_forced: bool) -> None:
        queue, waiting = deque(self._members), set(self._members)
        while queue:
            waiting.remove(variable := queue.popleft())
            if (state := self._state_to_hold(variable, only_if_forced)) is None:
                continue
            self.held[variable] = state
            for factor in self._members.pop(variable):
                rest = self.constraints[factor] = self.constraints[factor].holding(self.held)
                queue.extend(each for each in rest.scope if each not in waiting)
                waiting.update(rest.scope)
                if rest.allowed.all():
                    del self.constraints[factor]
                    for each in rest.scope:
                        self._members[each].remove(factor)
