"""Make a Bayesian network of the declarations in a file, and blame a line for any fault."""

import itertools
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple, NoReturn

import numpy as np

from fermiac._arguments import Floats
from fermiac._probabilities import RowError, as_probability_rows
from fermiac.graphical._bayesian import BayesianNetwork
from fermiac.graphical._files.text import MAX_ENTRIES, MAX_VARIABLES, as_numbers, shown
from fermiac.graphical._labels import Labels, as_states
from fermiac.graphical._model import MAX_PARENTS, MAX_SCOPE, Model, Scope
from fermiac.graphical._ordering import CycleError
from fermiac.graphical._tables import as_scope, describe_row


class Numbers(NamedTuple):
    """The words of a row or a table.

    A `place` is whatever the parser can turn into a line, and moves on by `step` with each word.
    """

    place: int
    words: Sequence[str]
    labels: Sequence[str] = ()
    step: int = 0


@dataclass
class Definition:
    """A variable's probabilities: a whole `table`, or labelled `rows` and a `default`."""

    place: int
    child: Any
    parents: Sequence[Any]
    rows: list[Numbers] = field(default_factory=list)
    table: Numbers | None = None
    default: Numbers | None = None
    child_runs_fastest: bool = False


class Assembly:
    def __init__(self, fail: Callable[[int, str], NoReturn]):
        self.fail, self.name = fail, ""
        self.states: dict[Any, Labels] = {}
        self.places: dict[Any, int] = {}
        self.n_entries = self.n_states = 0

    def declare(self, place: int, variable: Any, states: Any) -> None:
        if variable in self.states:
            self.fail(place, f"the variable {variable!r} is declared twice")
        try:
            self.states[variable], self.places[variable] = as_states(variable, states), place
        except ValueError as error:
            self.fail(place, str(error))
        self.n_states += len(self.states[variable])
        self.check_totals(place, len(self.states), self.n_states)

    def check_totals(self, place: int, n_variables: int, n_states: int) -> None:
        if n_variables > MAX_VARIABLES or n_states > 4 * MAX_VARIABLES:
            limits = f"{MAX_VARIABLES:,} variables and {4 * MAX_VARIABLES:,} states"
            self.fail(place, f"the limits are {limits}")

    def count_entries(self, place: int, what: str, sizes: Sequence[int]) -> int:
        """The size of a table, which must keep the file within the limit."""
        self.n_entries += (size := math.prod(sizes))
        if self.n_entries > MAX_ENTRIES:
            self.fail(
                place,
                f"{what} has {size:,} entries, which takes the file over the limit of "
                f"{MAX_ENTRIES:,}",
            )
        return size

    def scope(
        self, place: int, what: str, variables: Sequence[Any], names: Labels, most: int = MAX_SCOPE
    ) -> Scope:
        try:
            return as_scope(what, list(variables), names, most)
        except ValueError as error:
            self.fail(place, str(error))

    def _check_count(self, given: Numbers, count: int, what: str) -> None:
        if len(given.words) != count:
            self._parse([given], what)
            fault = "short" if len(given.words) < count else "long"
            self.fail(
                given.place,
                f"{what} is too {fault}: it has {len(given.words):,} numbers and needs {count:,}",
            )

    def _parse(self, parts: Sequence[Numbers], what: str) -> Floats:
        """The numbers of parts that have one length."""
        words = [word for part in parts for word in part.words]
        if isinstance(values := as_numbers(words), int):
            index, rest = divmod(values, len(parts[0].words))
            place = parts[index].place + parts[index].step * rest
            self.fail(place, f"{shown(words[values])} in {what} is not a number")
        return values

    def _by_rows(self, given: Definition, axes: list[Labels], n_states: int) -> tuple[Floats, Any]:
        """The table indexed (row, state), and the place of each row."""
        child, sizes = given.child, [len(axis) for axis in axes]
        found: dict[int, Numbers] = {}

        def describe(row: int) -> str:
            return describe_row(child, axes, list(map(int, np.unravel_index(row, sizes))))

        for each in given.rows:
            if len(each.labels) != len(axes):
                self.fail(
                    each.place,
                    f"{child!r} has {len(axes)} parents, but this row names {len(each.labels)}",
                )
            row = 0
            try:
                for axis, size, label in zip(axes, sizes, each.labels, strict=True):
                    row = row * size + axis.index(label)
            except ValueError as error:
                self.fail(each.place, str(error))
            if found.setdefault(row, each) is not each:
                self.fail(each.place, f"{describe(row)} is repeated")
            if len(each.words) != n_states:
                self._check_count(each, n_states, describe(row))
        table, places = np.empty((math.prod(sizes), n_states)), np.empty(math.prod(sizes), np.intp)
        if given.default:
            self._check_count(given.default, n_states, what := f"the default row of {child!r}")
            table[:], places[:] = self._parse([given.default], what), given.default.place
        elif len(found) < len(table):
            missing = next(row for row in itertools.count() if row not in found)
            self.fail(given.place, f"{describe(missing)} is missing")
        values = self._parse(given.rows, f"the table of {child!r}")
        table[list(found)] = values.reshape(-1, n_states)
        places[list(found)] = [each.place for each in given.rows]
        return table, places

    def _table(self, given: Definition, axes: list[Labels], n_states: int) -> Floats:
        what, shape = f"the table of {given.child!r}", (*map(len, axes), n_states)
        if given.table is None:
            table, places = self._by_rows(given, axes, n_states)
        elif given.rows:
            self.fail(given.rows[0].place, f"this row repeats one that {what} gives as a whole")
        else:
            self._check_count(given.table, math.prod(shape), what)
            table = self._parse([given.table], what)
            places = given.table.place + given.table.step * np.arange(0, len(table), n_states)
            table = table if given.child_runs_fastest else table.reshape(n_states, -1).T
        try:
            return as_probability_rows("", table.reshape(shape))
        except RowError as error:
            place = places.reshape(shape[:-1])[error.index]
            self.fail(int(place), f"{describe_row(given.child, axes, error.index)} {error.cause}")

    def names(self, end: int) -> Labels:
        if not self.states:
            self.fail(end, "it declares no variables")
        return Labels(self.states, "a declared variable")

    def bayesian(self, definitions: Sequence[Definition], end: int) -> BayesianNetwork:
        names, states = self.names(end), list(self.states.values())
        owners: dict[int, tuple[Definition, Scope]] = {}
        for each in definitions:
            what = f"the table of {each.child!r}"
            (child,) = self.scope(each.place, what, [each.child], names)
            parents = self.scope(each.place, what, each.parents, names, MAX_PARENTS)
            if child in owners:
                self.fail(each.place, f"{each.child!r} has a second table")
            owners[child] = each, parents
            self.count_entries(each.place, what, [len(states[v]) for v in (*parents, child)])
        tables = []
        for child, variable in enumerate(names.values):
            if child not in owners:
                self.fail(self.places[variable], f"{variable!r} has no table of probabilities")
            given, parents = owners[child]
            tables.append(self._table(given, [states[v] for v in parents], len(states[child])))
        network = BayesianNetwork.__new__(BayesianNetwork)
        scopes = [owners[child][1] for child in range(len(names))]
        try:
            network._build(Labels(self.states, "a variable"), states, scopes, tables, self.name)
        except CycleError as error:
            self.fail(max(owners[node][0].place for node in error.nodes), str(error))
        return network


def check_writable(model: Model) -> None:
    if len(model.values) > MAX_ENTRIES or max(len(model.sizes), len(model.scopes)) > MAX_VARIABLES:
        raise ValueError(
            f"the network is over the limits of {MAX_ENTRIES:,} entries and {MAX_VARIABLES:,} "
            "variables or tables, so its file could not be read back"
        )


def as_texts(labels: Labels) -> list[str]:
    """Names as a file will hold them."""
    texts = list(map(str, labels.values))
    try:
        Labels(texts, labels.kind)
    except ValueError as error:
        raise ValueError(f"a file holds names as text, and then {error}") from None
    return texts
