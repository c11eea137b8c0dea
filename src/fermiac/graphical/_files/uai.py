"""The UAI competitions' format: whole numbers, then tables with the last variable fastest.

It has no names. So that they survive, they follow the tables in comments, where other programs
have stopped reading.
"""

import itertools
import json
import re
from typing import Any, NoReturn

import numpy as np

from fermiac._errors import warn
from fermiac.graphical._bayesian import BayesianNetwork
from fermiac.graphical._files.assembly import (
    Assembly,
    Definition,
    Numbers,
    as_texts,
    check_writable,
)
from fermiac.graphical._files.text import MAX_VARIABLES, STAMP, Source, as_numbers, as_whole, shown
from fermiac.graphical._labels import MAX_STATES, Labels
from fermiac.graphical._markov import MarkovNetwork
from fermiac.graphical._model import MAX_SCOPE, Model, Scope

_COMMENT = r"(?:#|//|%|^c(?=\s))[^\n]*+|/\*.*?(?:\*/|\Z)"
_FLAGS = re.DOTALL | re.MULTILINE
_NAMES = "# fermiac names "


def is_uai(text: str) -> bool:
    return bool(re.match(rf"(?:{_COMMENT}|\s)*+(?i:markov|bayes)\b", text, _FLAGS))


class _Words:
    """The words of a file. A place is the index of one."""

    def __init__(self, source: Source):
        self.source, self.place = source, 0
        self.text = re.sub(
            _COMMENT, lambda m: " " + "\n" * m[0].count("\n"), source.text, flags=_FLAGS
        )
        self.words = self.text.split()

    def fail(self, place: int, cause: str) -> NoReturn:
        counts = itertools.accumulate(len(line.split()) for line in self.text.split("\n"))
        place = min(place, len(self.words) - 1)
        self.source.fail_on_line(1 + sum(count <= place for count in counts) * (place >= 0), cause)

    def take(self, count: int, what: str) -> list[str]:
        words = self.words[self.place : self.place + count]
        if len(words) < count:
            self.fail(self.place, f"the file ends short, in {what}")
        self.place += count
        return words

    def whole(self, what: str, low: int, high: int) -> int:
        (word,) = self.take(1, what)
        if (value := as_whole(word)) is None or not low <= value <= high:
            rule = f"a whole number from {low:,} to the limit of {high:,}"
            self.fail(self.place - 1, f"{what} must be {rule}, not {shown(word)}")
        return value

    def finish(self, what: str) -> None:
        if self.place < len(self.words):
            self.fail(self.place, f"{shown(self.words[self.place])} is left over after {what}")


def _stored_names(source: Source, sizes: list[int]) -> tuple[str, list[tuple[Any, Any]]]:
    """The network's name, and each variable with its states."""
    if not (match := re.search(f"^{_NAMES}(.*)$", source.text, re.MULTILINE)):
        return "", list(enumerate(sizes))
    try:
        name, variables = json.loads(match[1])
        pairs = [(variable, list(states)) for variable, states in variables]
        labels = [label for variable, states in pairs for label in (variable, *states)]
        fits = [len(states) for _, states in pairs] == sizes and isinstance(name, str)
    except (ValueError, TypeError, RecursionError):
        fits = False
    if not fits or not all(isinstance(label, str | int) for label in labels):
        source.fail(match.start(), "the names in this comment do not fit the network; delete it")
    return name, pairs


def parse(source: Source) -> BayesianNetwork | MarkovNetwork:
    words = _Words(source)
    assembly, (kind,) = Assembly(words.fail), words.take(1, "the type")
    if kind.upper() not in ("BAYES", "MARKOV"):
        words.fail(0, f"the type must be BAYES or MARKOV, not {shown(kind)}")
    count = words.whole("the number of variables", 1, MAX_VARIABLES)
    sizes = [
        words.whole(f"the number of states of variable {k}", 1, MAX_STATES) for k in range(count)
    ]
    assembly.check_totals(2, count, sum(sizes))
    assembly.name, variables = _stored_names(source, sizes)
    for k, (variable, states) in enumerate(variables):
        assembly.declare(2 + k, variable, states)
    is_directed, names = kind.upper() == "BAYES", assembly.names(0)
    places, scopes, tables = [], [], []
    for k in range(words.whole("the number of tables", 0, MAX_VARIABLES)):
        places.append(words.place)
        length = words.whole(f"the number of variables in table {k}", is_directed, MAX_SCOPE)
        members = [words.whole(f"a variable of table {k}", 0, count - 1) for _ in range(length)]
        scopes.append(assembly.scope(places[-1], f"table {k}", [names[v] for v in members], names))
        assembly.count_entries(places[-1], f"table {k}", [sizes[v] for v in members])
    for k, scope in enumerate(scopes):
        size, (word,) = int(np.prod([sizes[v] for v in scope])), words.take(1, f"table {k}")
        if as_whole(word) != size:
            words.fail(
                words.place - 1,
                f"table {k} needs {size:,} entries but declares {shown(word)}"
                + "; or else the table before it is too short or too long" * (k > 0),
            )
        tables.append(Numbers(words.place, words.take(size, f"table {k}"), step=1))
    words.finish("the last table")
    if is_directed:
        _warn_of_agrum(source, scopes)
        assembly.n_entries = 0
        definitions = [
            Definition(
                place, names[scope[-1]], [names[v] for v in scope[:-1]], [], table, None, True
            )
            for place, scope, table in zip(places, scopes, tables, strict=True)
        ]
        return assembly.bayesian(definitions, 0)
    network = MarkovNetwork.__new__(MarkovNetwork)
    factors = [_potentials(words, k, table) for k, table in enumerate(tables)]
    states = list(assembly.states.values())
    network._build(Labels(assembly.states, "a variable"), states, scopes, factors, assembly.name)
    return network


def _warn_of_agrum(source: Source, scopes: list[Scope]) -> None:
    """Its rows still sum to one, so only its habits of layout give it away."""
    start = re.match(r"BAYES\n\d+\n[\d ]+ \n\d+\n[\d ]+   # ", source.text)
    if start and any(len(scope) > 2 for scope in scopes):
        warn(
            f"{source.name!r} looks like the work of aGrUM, which runs the first parent fastest, "
            "against the UAI format. If it is, these tables are wrong: save it as BIF instead.",
            UserWarning,
        )


def _potentials(words: _Words, number: int, table: Numbers) -> Any:
    values = as_numbers(table.words)
    if not isinstance(values, int) and not (valid := (values >= 0) & (values < np.inf)).all():
        values = int(valid.argmin())
    if isinstance(values, int):
        cause = f"{shown(table.words[values])} in table {number} is not a finite number from 0 up"
        words.fail(table.place + values, cause)
    return values


def parse_evidence(source: Source, model: Model | None) -> dict[Any, Any]:
    """A count and so many pairs. Before 2014 the number of cases came first."""
    words, found = _Words(source), dict[int, int]()
    if len(words.words) % 2 == 0 and words.words[:1] == ["1"] and len(words.words) > 1:
        # One pair with its state lost would look the same, so the count must agree.
        words.place = int(as_whole(words.words[1]) == len(words.words) // 2 - 1)
    count = words.whole("the number of observed variables", 0, MAX_VARIABLES)
    if (left := len(words.words) - words.place) != 2 * count:
        words.fail(
            words.place - 1,
            f"{count} observed variables need {2 * count} numbers, but {left} follow; a file may "
            "hold only one case of evidence",
        )
    for _ in range(count):
        variable = words.whole("a variable", 0, (len(model.sizes) if model else MAX_VARIABLES) - 1)
        size = model.sizes[variable] if model else MAX_STATES
        state = words.whole(f"the state of variable {variable}", 0, size - 1)
        if found.setdefault(variable, state) != state:
            words.fail(words.place - 1, f"variable {variable} is observed in two states")
    return {model.names[v]: model.states[v][k] for v, k in found.items()} if model else found


def _storable(labels: Labels) -> list[Any]:
    pairs = zip(labels.values, as_texts(labels), strict=True)
    return [label if isinstance(label, int) else text for label, text in pairs]


def _decimal(value: Any) -> str:
    """Some programs read no exponents."""
    is_short = isinstance(value, float) and "e" in repr(value) and 1e-30 < value < 1e30
    return np.format_float_positional(value, trim="0") if is_short else str(value)


def text_of(model: Model, name: str) -> str:
    check_writable(model)
    with np.errstate(divide="ignore"):
        is_whole = np.allclose(np.log(model.values), model.log_values, rtol=0, atol=1e-9)
    if not is_whole:
        raise ValueError("UAI holds no logarithms, and some log_factors are beyond a float's range")
    is_directed = model.order is not None
    scopes = [(*scope[1:], scope[0]) if is_directed else scope for scope in model.scopes]
    lines: list[Any] = [["BAYES" if is_directed else "MARKOV"], [len(model.sizes)], model.sizes]
    lines += [[len(scopes)], *([len(scope), *scope] for scope in scopes)]
    for factor, scope in enumerate(scopes):
        table = model.table(factor, model.values)
        table = np.moveaxis(table, 0, -1) if is_directed else table
        lines += [
            [],
            [table.size],
            *table.reshape(-1, model.sizes[scope[-1]] if scope else 1).tolist(),
        ]
    text = "".join(" ".join(map(_decimal, line)) + "\n" for line in lines)
    variables = [
        list(pair)
        for pair in zip(_storable(model.names), map(_storable, model.states), strict=True)
    ]
    stored = json.dumps([name, variables])
    if stored != json.dumps(["", [[k, list(range(size))] for k, size in enumerate(model.sizes)]]):
        text += f"\n# {STAMP}\n{_NAMES}{stored}\n"
    return text
