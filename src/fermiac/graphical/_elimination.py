"""Choose the order in which to sum variables out, which sets the size of a junction tree."""

import heapq
import math
import random
from collections.abc import Iterable, Sequence
from typing import NamedTuple

from fermiac.graphical._model import Scope

# No search goes on past a tree of this many entries.
HOPELESS = 10**15
_MOST_ATTEMPTS = 24
# One attempt costs about as much for each variable as this many entries of a tree.
_ENTRIES_PER_VARIABLE = 20_000


class Plan(NamedTuple):
    """Each clique has its own variable and then later ones, in order of elimination."""

    cliques: list[Scope]
    n_entries: float


class _Graph:
    """Variables that share a table are neighbours.

    For each, `fill` counts the pairs of its neighbours that are not joined, and `weight` is the
    logarithm of the size of its clique. `touched` collects those for which either has changed.
    """

    def __init__(self, sizes: Sequence[int], scopes: Iterable[Scope], variables: Iterable[int]):
        self.logs = logs = {each: math.log(sizes[each]) for each in variables}
        self.neighbours: dict[int, set[int]] = {each: set() for each in logs}
        for scope in scopes:
            inside = [each for each in scope if each in logs]
            for each in inside:
                self.neighbours[each].update(inside)
        for each, near in self.neighbours.items():
            near.discard(each)
        self.fill, self.weight, self.touched = {}, {}, set(logs)
        for each, near in self.neighbours.items():
            joined = sum(len(near & self.neighbours[other]) for other in near)
            self.fill[each] = (len(near) * (len(near) - 1) - joined) // 2
            self.weight[each] = logs[each] + sum(map(logs.__getitem__, near))

    def join_neighbours(self, variable: int) -> None:
        near, fill = self.neighbours[variable], self.fill
        for a in near if fill[variable] else ():
            for b in near - self.neighbours[a] - {a}:
                common = self.neighbours[a] & self.neighbours[b]
                for each in common:
                    fill[each] -= 1
                self.touched |= common
                for one, other in ((a, b), (b, a)):
                    fill[one] += len(self.neighbours[one]) - len(common)
                    self.weight[one] += self.logs[other]
                    self.neighbours[one].add(other)

    def remove(self, variable: int) -> None:
        near = self.neighbours.pop(variable)
        for each in near:
            others = self.neighbours[each]
            others.remove(variable)
            self.fill[each] -= len(others) - len(others & near)
            self.weight[each] -= self.logs[variable]
        self.touched |= near
        self.touched.discard(variable)


def _greedy_order(graph: _Graph, attempt: int, largest: float, cut: bool) -> list[int] | None:
    """Take the variable that joins the fewest pairs, or in some attempts the smallest clique.

    If its clique would have over `largest` entries, either give up, or `cut` the best connected
    of its variables out of the graph and leave that one out of the order.
    """
    noise = random.Random(attempt)
    jitter = {each: 1 + 0.5 * noise.random() * (attempt > 1) for each in graph.logs}
    order, heap, scores = [], list[tuple[float, float, int]](), {}
    while graph.neighbours:
        for each in graph.touched:
            fill, weight = graph.fill[each] * jitter[each], round(graph.weight[each], 6)
            scores[each] = (weight, fill, each) if attempt % 4 == 1 else (fill, weight, each)
            heapq.heappush(heap, scores[each])
        graph.touched.clear()
        score = heapq.heappop(heap)
        variable = score[2]
        if variable not in graph.neighbours or scores[variable] != score:
            continue
        if graph.weight[variable] <= math.log(largest) + 1e-6:
            graph.join_neighbours(variable)
            order.append(variable)
        elif cut:
            graph.touched.add(variable)
            variable = max([variable, *graph.neighbours[variable]], key=graph.weight.__getitem__)
        else:
            return None
        graph.remove(variable)
    return order


def plan_in_order(sizes: Sequence[int], scopes: Iterable[Scope], order: Sequence[int]) -> Plan:
    """The tree that eliminates some variables in a given order, with the others held fixed."""
    places = {variable: place for place, variable in enumerate(order)}
    buckets = [{place} for place in range(len(order))]
    for scope in scopes:
        if inside := [places[each] for each in scope if each in places]:
            buckets[min(inside)].update(inside)
    cliques = []
    for bucket in buckets:
        members = sorted(bucket)
        if len(members) > 1:
            buckets[members[1]].update(members[1:])
        cliques.append(tuple(order[place] for place in members))
    return Plan(cliques, sum(math.prod(sizes[each] for each in clique) for clique in cliques))


def best_plan(
    sizes: Sequence[int], scopes: Sequence[Scope], variables: Sequence[int], limit: float = HOPELESS
) -> Plan:
    """A small tree, from more attempts the more there is to gain.

    It has infinitely many entries if the search met a clique beyond `limit`.
    """
    best = Plan([], math.inf)
    for attempt in range(_MOST_ATTEMPTS):
        largest = min(limit, best.n_entries)
        order = _greedy_order(_Graph(sizes, scopes, variables), attempt, largest, cut=False)
        if order is not None:
            best = min(best, plan_in_order(sizes, scopes, order), key=lambda plan: plan.n_entries)
        is_cheap = best.n_entries <= _ENTRIES_PER_VARIABLE * len(variables) * (attempt + 1)
        if is_cheap or best.n_entries > 10**12:
            break
    return best


def order_with_cuts(
    sizes: Sequence[int], scopes: Sequence[Scope], variables: Sequence[int], largest: int
) -> list[int]:
    """An order of most variables, such that with the rest fixed no clique exceeds `largest`."""
    return _greedy_order(_Graph(sizes, scopes, variables), 0, largest, cut=True) or []
