"""XMLBIF 0.3, whose tables run with the child fastest, and 0.2, in which it is slowest."""

import re
from typing import Any, NamedTuple, NoReturn
from xml.parsers import expat

from fermiac.graphical._bayesian import BayesianNetwork
from fermiac.graphical._files.assembly import Assembly, Definition, Numbers
from fermiac.graphical._files.text import Source, shown

_MAX_DEPTH = 32
_MAX_ELEMENTS = 10**6


class _Element(NamedTuple):
    """Tags and the names of attributes are in upper case, with no namespace."""

    tag: str
    line: int
    attributes: dict[str, str]
    children: list[Any]
    pieces: list[str]

    @property
    def text(self) -> str:
        return "".join(self.pieces).strip()

    def all(self, *tags: str) -> list["_Element"]:
        return [child for child in self.children if child.tag in tags]


def _read_tree(source: Source) -> _Element:
    parser, stack, count = expat.ParserCreate(), [_Element("", 1, {}, [], [])], 0

    def start(tag: str, attributes: dict[str, str]) -> None:
        nonlocal count
        count, line = count + 1, parser.CurrentLineNumber
        if len(stack) > _MAX_DEPTH or count > _MAX_ELEMENTS:
            limits = f"the limits are {_MAX_ELEMENTS:,} elements, nested {_MAX_DEPTH} deep"
            source.fail_on_line(line, limits)
        upper = {name.upper(): value for name, value in attributes.items()}
        stack.append(_Element(tag.rpartition(":")[2].upper(), line, upper, [], []))
        stack[-2].children.append(stack[-1])

    def refuse_entity(name: str, *_: Any) -> NoReturn:
        source.fail_on_line(
            parser.CurrentLineNumber,
            f"it has the XML entity {shown(name)}; entities can expand without limit or read "
            "other files, so none is allowed",
        )

    parser.buffer_text = parser.specified_attributes = True
    parser.StartElementHandler = start
    parser.EndElementHandler = lambda tag: stack.pop()
    parser.CharacterDataHandler = lambda piece: stack[-1].pieces.append(piece)
    parser.EntityDeclHandler = parser.SkippedEntityHandler = refuse_entity
    # The text is decoded already, and JavaBayes spells the declaration in a way that XML forbids.
    text = re.sub(
        r"\A(?:\s|<!--.*?-->)*+<\?xml\b[^>]*>",
        lambda match: "\n" * match[0].count("\n"),
        source.text,
        flags=re.IGNORECASE | re.DOTALL,
    )
    try:
        parser.Parse(text.encode(errors="replace"), True)
    except expat.ExpatError as error:
        cause = expat.ErrorString(error.code)
        source.fail_on_line(error.lineno, f"it is not well-formed XML: {cause}")
    root: _Element = stack[0].children[0]
    return root


class _Reader:
    def __init__(self, source: Source):
        self.fail, self.root = source.fail_on_line, _read_tree(source)
        self.assembly = Assembly(self.fail)

    def one(self, parent: _Element, tag: str) -> _Element:
        if len(found := parent.all(tag)) != 1:
            line = found[1].line if found else parent.line
            self.fail(line, f"<{parent.tag}> must have one <{tag}>, but it has {len(found)}")
        return found[0]

    def allow(self, parent: _Element, *tags: str) -> None:
        for child in parent.children:
            if child.tag not in (*tags, "PROPERTY"):
                self.fail(child.line, f"<{child.tag[:40]}> does not belong in <{parent.tag}>")

    def variable(self, element: _Element) -> None:
        self.allow(element, "NAME", "TYPE", "OUTCOME", "VALUE")
        name = self.one(element, "NAME").text
        for kind in [element.attributes.get("TYPE", "nature")] + [
            each.text for each in element.all("TYPE")
        ]:
            if kind.lower() not in ("nature", "discrete"):
                self.fail(
                    element.line,
                    f"{name!r} has the type {shown(kind)}; it must be a discrete chance node",
                )
        states = [each.text for each in element.all("OUTCOME", "VALUE")]
        self.assembly.declare(element.line, name, states)

    def numbers(self, parent: _Element) -> Numbers:
        table = self.one(parent, "TABLE")
        self.allow(table)
        labels = [each.text for each in parent.all("VALUE", "OUTCOME")]
        return Numbers(table.line, re.sub("[,;]", " ", table.text).split(), labels)

    def definition(self, element: _Element) -> Definition:
        self.allow(element, "FOR", "GIVEN", "TABLE", "ENTRY", "DEFAULT")
        version = self.root.attributes.get("VERSION", "").strip()
        if version not in ("", "0.2", "0.20", "0.3", "0.30"):
            self.fail(self.root.line, f"the version is {shown(version)}, and not 0.2 or 0.3")
        return Definition(
            element.line,
            self.one(element, "FOR").text,
            [each.text for each in element.all("GIVEN")],
            [self.numbers(each) for each in element.all("ENTRY")],
            self.numbers(element) if element.all("TABLE") else None,
            self.numbers(self.one(element, "DEFAULT")) if element.all("DEFAULT") else None,
            version.startswith("0.3") if version else element.tag == "DEFINITION",
        )

    def read(self) -> BayesianNetwork:
        if self.root.tag not in ("BIF", "NETWORK"):
            self.fail(self.root.line, f"it is not XMLBIF: its root is <{self.root.tag[:40]}>")
        network = self.root if self.root.tag == "NETWORK" else self.one(self.root, "NETWORK")
        self.allow(network, "NAME", "VARIABLE", "DEFINITION", "PROBABILITY")
        self.assembly.name = " ".join(each.text for each in network.all("NAME"))
        for element in network.all("VARIABLE"):
            self.variable(element)
        definitions = list(map(self.definition, network.all("DEFINITION", "PROBABILITY")))
        return self.assembly.bayesian(definitions, network.line)


def parse(source: Source) -> BayesianNetwork:
    return _Reader(source).read()
