"""The Bayesian Interchange Format, as bnlearn, pgmpy, aGrUM and JavaBayes write it."""

import itertools
import re
from collections.abc import Callable
from typing import NamedTuple, NoReturn

from fermiac.graphical._bayesian import BayesianNetwork
from fermiac.graphical._files.assembly import (
    Assembly,
    Definition,
    Numbers,
    as_texts,
    check_writable,
)
from fermiac.graphical._files.text import STAMP, Source, as_whole, shown
from fermiac.graphical._model import Model

_SKIPPED = r"(?:\s++|//[^\n]*+|/\*.*?\*/|[#%](?=\s)[^\n]*+|^[#%][^\n]*+)*+"
_QUOTED = r'"(?:[^"\\\n]++|\\[^\n])*+"'
_WORD = r'(?:[^\s{}()|,;"/]++|/(?![/*]))++'
_TOKEN = re.compile(rf"{_SKIPPED}({_WORD}|{_QUOTED}|.|\Z)", re.DOTALL | re.MULTILINE)
# Most rows hold only plain words, and need no token of their own for each.
_PLAIN_NUMBERS = re.compile(r"([\s\d.,eE+-]*+);")
_PLAIN_ROW = re.compile(rf'\s*+\(([^{{}}()|;"/#%]*+)\){_PLAIN_NUMBERS.pattern}')
# A property is free text, which may leave its line only within quotes.
_PROPERTY = re.compile(rf'(?:[^;"\n]++|{_QUOTED})*+\s*+;|[^;"\n]*+"[^"]*+"\s*+;|[^;\n]*+;')
_ESCAPE = re.compile(r'\\(["\\]|u[0-9a-f]{4})')
_PUNCTUATION = frozenset(['{', '}', '(', ')', '|', ',', ';', '"', '/', ""])  # fmt: skip
_KEYWORDS = frozenset("network variable probability property type discrete table default".split())
_NO_NAME = "unknown"

Groups = list[list[str]]


class _Header(NamedTuple):
    """The words on each side of a table's bar, and those of rows whose labels are not plain."""

    definition: Definition
    before: Groups
    after: Groups
    labels: dict[int, Groups]


def _unquoted(token: str) -> str:
    if token[0] != '"':
        return token
    return _ESCAPE.sub(lambda m: chr(int(m[1][1:], 16)) if len(m[1]) > 1 else m[1], token[1:-1])


def _names(groups: Groups, fit: Callable[[list[str]], bool]) -> list[str]:
    """Commas or spaces may part names, and an unquoted name may have spaces if commas do."""
    words = [word for group in groups for word in group]
    if len(words) == len(groups):
        return words
    joined = [" ".join(group) for group in groups]
    return joined if fit(joined) and not fit(words) else words


class _Parser:
    def __init__(self, source: Source):
        self.source, self.text, self.assembly = source, source.text, Assembly(source.fail)
        self.position = self.start = 0
        self.headers: list[_Header] = []

    def next(self) -> str:
        """The next token, or nothing at the end."""
        match = _TOKEN.match(self.text, self.position)
        assert match is not None
        self.start, self.position = match.span(1)
        return match[1]

    def refuse(self, token: str, expected: str) -> NoReturn:
        unclosed = {'"': "a quotation", "/": "a comment"}.get(token)
        found = f"{unclosed} that is never closed" if unclosed else shown(token)
        self.source.fail(
            self.start,
            f"expected {expected}, but found {found if token else 'the end of the file'}",
        )

    def expect(self, wanted: str) -> None:
        if (token := self.next()) != wanted:
            self.refuse(token, repr(wanted))

    def groups(self, *ends: str) -> tuple[Groups, str]:
        """The words between commas, up to one of some marks, and that mark."""
        groups: Groups = [[]]
        while (token := self.next()) not in ends:
            if token == ",":
                groups.append([])
            elif token in _PUNCTUATION:
                self.refuse(token, " or ".join(map(repr, ends)))
            else:
                groups[-1].append(_unquoted(token))
        return [group for group in groups if group], token

    def name(self) -> str:
        return " ".join(itertools.chain.from_iterable(self.groups("{")[0]))

    def statement(self) -> str:
        """The first token, in lower case, of the next statement that is not a property."""
        while (token := self.next().lower()) in ("property", ";"):
            if token == "property":
                if not (match := _PROPERTY.match(self.text, self.position)):
                    self.source.fail(self.start, "this property does not end with ';'")
                self.position = match.end()
        return token

    def network(self) -> None:
        name = self.name()
        self.assembly.name = "" if name == _NO_NAME else name
        if (token := self.statement()) != "}":
            self.refuse(token, "'property' or '}'")

    def variable(self) -> None:
        place, name = self.start, self.name()
        if (token := self.statement()) != "type":
            self.refuse(token, f"the type of {name!r}")
        start, kind = self.start, self.name()
        if not (match := re.fullmatch(r"discrete ?(?:\[ ?(\d+) ?\])?", kind, re.IGNORECASE)):
            self.source.fail(start, f"the type must be 'discrete [count]', not {shown(kind)}")
        groups = self.groups("}")[0]
        count = as_whole(match[1]) if match[1] else None
        states = _names(groups, lambda found: len(found) == count)
        if match[1] and len(states) != count:
            self.source.fail(
                start, f"{name!r} declares {match[1][:20]} states, but lists {len(states)}"
            )
        self.assembly.declare(place, name, states)
        if (token := self.statement()) != "}":
            self.refuse(token, "'property' or '}'")

    def numbers(self, place: int) -> Numbers:
        if match := _PLAIN_NUMBERS.match(self.text, self.position):
            self.position = match.end()
            return Numbers(place, match[1].replace(",", " ").split())
        words = []
        while (token := self.next()) not in (";", "}"):
            if token not in _PUNCTUATION:
                words.append(token)
            elif token != ",":
                self.refuse(token, "a number or ';'")
        self.position = self.start
        return Numbers(place, words)

    def plain_rows(self, rows: list[Numbers], n_labels: int) -> None:
        text, position = self.text, self.position
        while match := _PLAIN_ROW.match(text, position):
            labels, words = match.groups()
            if len(labels := labels.replace(",", " ").split()) != n_labels:
                break
            rows.append(Numbers(match.start(1), words.replace(",", " ").split(), labels))
            position = match.end()
        self.position = position

    def probability(self) -> None:
        found = Definition(self.start, None, ())
        self.expect("(")
        before, mark = self.groups("|", ")")
        header = _Header(found, before, self.groups(")")[0] if mark == "|" else [], {})
        self.headers.append(header)
        self.expect("{")
        n_words = sum(map(len, before + header.after))
        is_plain = n_words == len(before + header.after)
        while True:
            if is_plain:
                self.plain_rows(found.rows, n_words - 1)
            if (token := self.statement()) == "}":
                return
            place = self.start
            if token == "(":
                header.labels[len(found.rows)] = self.groups(")")[0]
                found.rows.append(self.numbers(place))
            elif token not in ("table", "default"):
                self.refuse(token, "a row, 'table', 'default' or '}'")
            elif getattr(found, token):
                self.source.fail(place, f"{token!r} is repeated")
            else:
                setattr(found, token, self.numbers(place))

    def resolve(self, header: _Header) -> Definition:
        """Part the names, now that all the variables are known."""

        def are_declared(names: list[str]) -> bool:
            return all(name in self.assembly.states for name in names)

        found = header.definition
        first, others = _names(header.before, are_declared), _names(header.after, are_declared)
        if not first or (others and len(first) > 1):
            self.source.fail(found.place, "a table must name one variable, and then its parents")
        found.child, found.parents = first[0], first[1:] + others
        for row, groups in header.labels.items():
            labels = _names(groups, lambda names: len(names) == len(found.parents))
            found.rows[row] = found.rows[row]._replace(labels=labels)
        return found

    def parse(self) -> BayesianNetwork:
        while token := self.statement():
            if token not in ("network", "variable", "probability"):
                self.refuse(
                    self.text[self.start : self.position],
                    "'network', 'variable' or 'probability'"
                    + " (the formats that can be read are BIF, XMLBIF and UAI)"
                    * (not self.assembly.states),
                )
            getattr(self, token)()
        return self.assembly.bayesian(list(map(self.resolve, self.headers)), len(self.text))


def parse(source: Source) -> BayesianNetwork:
    return _Parser(source).parse()


def _quoted(name: str) -> str:
    """Quoted only if need be, since some programs read no quotes."""
    if re.fullmatch(r"[\w.+<>=-]+", name) and name.lower() not in _KEYWORDS:
        return name
    escaped = re.sub(r'["\\]', r"\\\g<0>", name)
    unseen = "[\0-\x1f\x7f-\x9f\ud800-\udfff\u2028\u2029\ufeff]"
    return '"{}"'.format(re.sub(unseen, lambda match: f"\\u{ord(match[0]):04x}", escaped))


def text_of(model: Model, name: str) -> str:
    if model.order is None:
        raise ValueError("BIF holds only Bayesian networks; write a Markov network as UAI")
    check_writable(model)
    names = list(map(_quoted, as_texts(model.names)))
    states = [list(map(_quoted, as_texts(each))) for each in model.states]
    lines = [f"// {STAMP}", f"network {_quoted(name or _NO_NAME)} {{", "}"]
    for variable, labels in zip(names, states, strict=True):
        kind = f"  type discrete [ {len(labels)} ] {{ {', '.join(labels)} }};"
        lines += [f"variable {variable} {{", kind, "}"]
    for child, *parents in model.scopes:
        given = f" | {', '.join(names[each] for each in parents)}" if parents else ""
        lines.append(f"probability ( {names[child]}{given} ) {{")
        rows = model.table(child, model.values).reshape(model.sizes[child], -1).T.tolist()
        for key, row in zip(itertools.product(*(states[v] for v in parents)), rows, strict=True):
            opening = f"({', '.join(key)})" if key else "table"
            lines.append(f"  {opening} {', '.join(map(repr, row))};")
        lines.append("}")
    return "\n".join([*lines, ""])
