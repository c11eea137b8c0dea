import gzip
import re
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from networks import assert_same_network, cases

import fermiac as fm
from fermiac.graphical import (
    BayesianNetwork,
    MarkovNetwork,
    read_evidence,
    read_network,
    write_network,
)

WET = np.array([[[1, 0], [0.4, 0.6]], [[0.25, 0.75], [0.2, 0.8]], [[0.1, 0.9], [0.1, 0.9]]])
GARDEN = BayesianNetwork(
    {"rain": ["none", "légère", "€uge"], "hose": ["1", "0"], "wet": ["no", "yes"]},
    {"wet": ["rain", "hose"]},
    {"rain": [0.5, 0.3, 0.2], "hose": [0.9, 0.1], "wet": WET},
)
BIF = """\
network garden {
}
variable rain {
  type discrete [ 3 ] { none, légère, €uge };
}
variable hose {
  type discrete [ 2 ] { 1, 0 };
}
variable wet {
  type discrete [ 2 ] { no, yes };
}
probability ( rain ) {
  table 0.5, 0.3, 0.2;
}
probability ( hose ) {
  table 0.9, 0.1;
}
probability ( wet | rain, hose ) {
  (légère, 0) 0.2, 0.8;
  (none, 1) 1, 0;
  (€uge, 0) 0.1, 0.9;
  (€uge, 1) 0.1, 0.9;
  (légère, 1) 0.25, 0.75;
  (none, 0) 0.4, 0.6;
}
"""
CHILD_SLOWEST, CHILD_FASTEST = (
    " ".join(map(str, table.ravel())) for table in (np.moveaxis(WET, -1, 0), WET)
)
XML = f"""\
<?xml version="1.0" encoding="UTF-8"?>
<BIF VERSION="0.3"><NETWORK><NAME>garden</NAME>
<VARIABLE TYPE="nature"><NAME>rain</NAME>
<OUTCOME>none</OUTCOME><OUTCOME>légère</OUTCOME><OUTCOME>€uge</OUTCOME></VARIABLE>
<VARIABLE><NAME>hose</NAME><OUTCOME>1</OUTCOME><OUTCOME>0</OUTCOME></VARIABLE>
<VARIABLE><NAME> wet </NAME><OUTCOME>no</OUTCOME><OUTCOME>yes</OUTCOME></VARIABLE>
<DEFINITION><FOR>rain</FOR><TABLE>0.5 0.3 0.2</TABLE></DEFINITION>
<DEFINITION><FOR>hose</FOR><TABLE>0.9 <!-- 0.3 --> 0.1</TABLE></DEFINITION>
<DEFINITION><FOR>wet</FOR><GIVEN>rain</GIVEN><GIVEN>hose</GIVEN>
<TABLE>{CHILD_FASTEST}</TABLE></DEFINITION>
</NETWORK></BIF>
"""
OLD_XML = XML.replace(' VERSION="0.3"', "").replace("DEFINITION", "PROBABILITY")
UAI = f"BAYES\n3\n3 2 2\n3\n3 0 1 2\n1 0\n1 1\n12\n{CHILD_FASTEST}\n3\n0.5 0.3 0.2\n2\n0.9 0.1\n"
NUMBERED = BayesianNetwork({0: 3, 1: 2, 2: 2}, {2: [0, 1]}, dict(enumerate(GARDEN.tables.values())))
MARKOV = UAI.replace("BAYES", "MARKOV")


@pytest.fixture(scope="module")
def read(tmp_path_factory):
    folder = tmp_path_factory.mktemp("networks")

    def read(content, reader=read_network, *more):
        path = folder / "network.TXT"
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return reader(path, *more)

    read.folder = folder
    return read


SAVINGS = {
    "plain": str.encode,
    "mark": lambda text: text.encode("utf-8-sig"),
    "utf-16": lambda text: text.encode("utf-16"),
    "unmarked utf-16": lambda text: text.encode("utf-16-be"),
    "utf-32": lambda text: text.encode("utf-32"),
    "windows": lambda text: text.replace("\n", "\r\n").encode("cp1252") + b"\x1a",
    "old mac": lambda text: text.replace("\n", "\r").encode(),
    "tabs": lambda text: ("\n\n" + text.replace(" ", "\t ")).encode(),
    "gzip": lambda text: gzip.compress(text.encode("utf-16")),
    "no last line feed": lambda text: text.rstrip().encode(),
}


@pytest.mark.parametrize("save", SAVINGS.values(), ids=SAVINGS)
@pytest.mark.parametrize(("text", "network"), [(BIF, GARDEN), (XML, GARDEN), (UAI, NUMBERED)])
def test_files_as_people_save_them(read, save, text, network):
    assert_same_network(read(save(text)), network)


KEYWORDS = r"network|variable|type|discrete|probability|table"
ROWS = BIF[BIF.index("  (légère, 0)") : -2]
DIALECTS = {
    "upper case": re.sub(KEYWORDS, lambda match: match[0].upper(), BIF),
    "comments": "/* a {\n b */ # c\n% d\n" + BIF.replace(";", "; // e; }").replace(",", "/*,*/,"),
    "one line": BIF.replace("\n", ""),
    "no commas or bar": BIF.replace(",", " ").replace("|", ""),
    "no spaces": re.sub(r" *([][(){},|]) *", r"\1", BIF),
    "quotes": re.sub("rain|hose|wet|none", r'"\g<0>"', BIF),
    "properties": BIF.replace("{\n", '{\nproperty url http://a.b/{c};\nproperty "x;\n}" ;\n'),
    "tables first": BIF[BIF.index("probability") :] + BIF[: BIF.index("probability")],
    "default": BIF.replace("(€uge, 0)", "default").replace("(€uge, 1) 0.1, 0.9;", ""),
    "whole table": BIF.replace(ROWS, f"table {CHILD_SLOWEST};"),
    "exponents": BIF.replace("0.25", "2.5E-01").replace("0.75", "+.75"),
    "stray byte": b"// Kj\xe6rulff\n" + BIF.encode(),
    "declared encoding": XML.replace("UTF-8", "ISO-8859-15").encode("iso-8859-15"),
    "lower-case tags": re.sub(r"</?[A-Z]+", lambda match: match[0].lower(), XML),
    "version 0.2": OLD_XML.replace(CHILD_FASTEST, CHILD_SLOWEST).replace("OUTCOME", "VALUE"),
    "entries": OLD_XML.replace(
        f"<TABLE>{CHILD_FASTEST}</TABLE>",
        "<DEFAULT><TABLE>0.1 0.9</TABLE></DEFAULT>"
        + "".join(
            f"<ENTRY><VALUE>{a}</VALUE><VALUE>{b}</VALUE><TABLE>{row}</TABLE></ENTRY>"
            for a, b, row in re.findall(r"\(([ln]\w+), (\d)\) (.*);", BIF)
        ),
    ),
}


@pytest.mark.parametrize("content", DIALECTS.values(), ids=DIALECTS)
def test_dialects(read, content):
    assert_same_network(read(content), GARDEN)


def test_rounded_rows_bare_names_with_spaces_and_comments_in_uai(read):
    rounded = read(BIF.replace("0.5, 0.3, 0.2", "0.33, 0.33, 0.33"))
    np.testing.assert_allclose(rounded.tables["rain"], 1 / 3)
    spaced = read(BIF.replace("none", "не идёт").replace("hose", "浇水 管"))
    assert spaced.parents["wet"] == ("rain", "浇水 管")
    assert spaced.states["rain"][0] == "не идёт"
    assert_same_network(read("c one\n# two\n" + UAI.lower().replace("\n", " // 3\n")), NUMBERED)


def wide_bif(count):
    names = [f"p{k}" for k in range(count)]
    lines = [f"variable {name} {{type discrete[2] {{a, b}};}}" for name in [*names, "c"]]
    return " ".join(lines) + f"\nprobability (c | {', '.join(names)}) {{default 0.5 0.5;}}"


LAUGHS = '<!DOCTYPE BIF [\n<!ENTITY a "ha"><!ENTITY b "&a;&a;">]>\n<BIF>&b;</BIF>'
CYCLE = BIF.replace("( hose ) {\n  table", "( hose | wet ) {\n  default")
FAULTS = [
    (BIF.replace("0.5, 0.3, 0.2", "0.5, 0.5"), 13, "'rain' is too short: it has 2 .* needs 3"),
    (BIF.replace("0.25, 0.75", "0,25, 0,75"), 23, r"\('légère', '1'\) of 'wet' is too long"),
    (BIF.replace("  (none, 1) 1, 0;\n", ""), 18, r"row \('none', '1'\) of 'wet' is missing"),
    (BIF.replace("(none, 0)", "(none, 1)"), 24, r"row \('none', '1'\) of 'wet' is repeated"),
    (BIF.replace("(none, 0)", "(some, 0)"), 24, "'some' is not a state of 'rain'; the labels"),
    (BIF.replace("(none, 0)", "(none)"), 24, "2 parents, but this row names 1"),
    (BIF.replace("0.25, 0.75", "0.25, 0.7"), 23, "must sum to 1, but its sum is 0.95"),
    (BIF.replace("0.25, 0.75", "-0.25, 1.25"), 23, "has -0.25"),
    (BIF.replace("0.25", "nan"), 23, "'nan' in the table of 'wet' is not a number"),
    (BIF.replace("0.25", "0_2"), 23, "not a number"),
    (BIF.replace("0.25", "1e999"), 23, "has inf"),
    (BIF.replace("0.75;", "0.75"), 24, "expected a number or ';', but found '\\('"),
    (CYCLE, 18, "cycle: 'hose' -> 'wet' -> 'hose'"),
    (BIF.replace("[ 3 ]", "[ 4 ]"), 4, "declares 4 states, but lists 3"),
    (BIF.replace("[ 3 ]", f"[ {'9' * 5000} ]"), 4, "declares 9999"),
    (BIF.replace("no, yes", "no, no"), 9, "'no' is given twice"),
    (BIF.replace("variable hose", "variable rain"), 6, "declared twice"),
    (BIF.replace("( hose )", "( rain )"), 15, "second table"),
    (BIF.replace("| rain", "| snow"), 18, "'snow' is not a declared variable"),
    (BIF.replace("rain, hose", "rain, rain"), 18, "a variable twice"),
    (BIF.replace("(none, 0)", "table"), 19, "as a whole"),
    (BIF.replace("discrete [ 3 ]", "continuous"), 4, "must be 'discrete"),
    (BIF[: BIF.index("probability ( hose")], 6, "'hose' has no table"),
    (BIF[:-2], 24, "the end of the file"),
    (BIF.replace("garden", '"garden'), 1, "a quotation that is never closed"),
    (BIF + "/* ", 26, "a comment that is never closed"),
    (BIF.replace("  (none, 1)", "property x\n(none, 1)"), 20, "does not end with ';'"),
    ("// fermiac format 2\n" + BIF, 1, "upgrade fermiac"),
    ("net { }", 1, "BIF, XMLBIF and UAI"),
    (wide_bif(30), 2, "2,147,483,648 entries.* limit of 16,777,216"),
    (wide_bif(70), 2, "the limit is 31"),
    (LAUGHS, 2, "entity 'a'"),
    ('<!DOCTYPE BIF SYSTEM "other.dtd">\n<BIF>&a;</BIF>', 2, "entity 'a'"),
    ("<a>" * 100, 1, "nested 32 deep"),
    ("<html></html>", 1, "not XMLBIF"),
    (XML.replace("</TABLE>", "", 1), 7, "mismatched tag"),
    (XML.replace("0.5 0.3 0.2", "0.5 0.5"), 7, "too short"),
    (XML.replace("nature", "decision"), 3, "type 'decision'"),
    (XML.replace("<FOR>hose</FOR>", ""), 8, "must have one <FOR>"),
    (XML.replace("GIVEN>", "PARENT>"), 9, "<PARENT> does not belong"),
    (XML.replace('"0.3"', '"0.5"'), 2, "version is '0.5'"),
    (UAI[:-4], 13, "ends short, in table 2"),
    (UAI.replace("\n12\n", "\n11\n"), 8, "table 0 needs 12 entries"),
    (UAI.replace("0.25 0.75", "\n0.25 0.5"), 10, r"row \(1, 0\) of 2 must sum to 1"),
    (UAI.replace("1 1\n", "1 3\n"), 7, "a variable of table 2 must be"),
    (UAI.replace("1 1\n", "1 0\n").replace("2\n0.9 0.1", "3 1 0 0"), 7, "second table"),
    (UAI + "1", 14, "left over"),
    (UAI + '# fermiac names ["", []]', 14, "do not fit"),
    (MARKOV.replace("0.3", "\n-0.3"), 12, "'-0.3' in table 1"),
    ("MARKOV 99999999999 2", 1, "limit of 1,000,000"),
    ("MARKOV 3 9999 9999 9999 1\n3 0 1 2", 2, "over the limit of 16,777,216"),
    ("MARKOV 9999 " + "32000 " * 9999, 1, "4,000,000 states"),
    (" \n", 0, "empty"),
    (b"\x89PNG\r\n\x1a\n\0\0\0\rIHDR\0\0\0\0", 0, "not a text file"),
    (b"PK\3\4", 0, "archive"),
    (gzip.compress(BIF.encode())[:-9], 0, "truncated or damaged"),
    (gzip.compress(b" " * 2**20) * 1000, 0, "limit of 64 MB"),
]


@pytest.mark.parametrize(("content", "line", "cause"), FAULTS, ids=[each[2] for each in FAULTS])
def test_a_fault_has_a_line_and_a_cause(read, content, line, cause):
    with pytest.raises(fm.FileFormatError, match=cause) as caught:
        read(content)
    assert caught.value.line == line
    assert f"network.TXT'{f', line {line}' if line else ''}: " in str(caught.value)


PIECES = [
    *'{}()[]|,;"\\/*<>&#\n -.e0129',
    "table",
    "default",
    "1e400",
    "\0",
    "٣",
    "<TABLE>",
    "9" * 30,
]


@settings(max_examples=10 * settings().max_examples)
@given(
    st.sampled_from([BIF, DIALECTS["properties"], XML, DIALECTS["entries"], UAI, MARKOV]),
    st.lists(
        st.tuples(st.integers(0, 10**4), st.integers(0, 12), st.sampled_from(["", *PIECES])),
        min_size=1,
        max_size=3,
    ),
)
def test_a_damaged_file_gives_a_sound_network_or_a_line(read, text, edits):
    for start, length, piece in edits:
        start %= len(text)
        text = text[:start] + piece + text[start + length :]
    try:
        result = read(text).query()
    except fm.FileFormatError as error:
        assert 0 <= error.line <= text.count("\n") + 1  # noqa: PT017
    except fm.ImpossibleEvidenceError:
        assert "MARKOV" in text
    else:
        assert [sum(each.values()) for each in result.values()] == pytest.approx([1] * len(result))


@given(st.binary(max_size=40), st.sampled_from([b"", b"\xff\xfe", b"\x1f\x8b", b"<", b"BAYES "]))
def test_noise_is_refused(read, noise, start):
    with pytest.raises(fm.FileFormatError):
        read(start + noise)


@given(cases(), st.sampled_from(["a.bif", "a.BIF.GZ", "a.uai", "a.uai.gz"]))
def test_tables_survive_writing_bit_for_bit(read, drawn, name):
    network, path = drawn[0].network, read.folder / name
    if isinstance(network, MarkovNetwork) and "bif" in name.lower():
        with pytest.raises(ValueError, match="write a Markov network as UAI"):
            write_network(network, path)
    else:
        write_network(network, path)
        assert_same_network(read_network(path), network)


@pytest.mark.parametrize("name", ["a.bif", "a.uai"])
def test_the_most_parents_survive_writing(tmp_path, name):
    causes = [f"p{k}" for k in range(31)]
    network = BayesianNetwork(
        {cause: ["on"] for cause in causes} | {"c": ["no", "yes"]},
        {"c": causes},
        {cause: [1] for cause in causes} | {"c": np.reshape([0.2, 0.8], (*[1] * 31, 2))},
    )
    write_network(network, tmp_path / name)
    assert_same_network(read_network(tmp_path / name), network)


ODD_NAMES = st.text(max_size=5) | st.text('"\\/*, ;(){}|#%u0\n\ufeff\ud800', max_size=6)


@settings(max_examples=2 * settings().max_examples)
@given(
    st.lists(
        ODD_NAMES | st.sampled_from(["table", "property"]), min_size=3, max_size=3, unique=True
    ),
    st.sampled_from(["bif", "uai"]),
)
def test_any_names_survive_writing(read, names, format):
    a, b, c = names
    tables = {a: [0.2, 0.3, 0.5], b: [0.5, 0.5], c: WET}
    network = BayesianNetwork({a: names, b: [c, a], c: [b, a]}, {c: [a, b]}, tables, name=b)
    write_network(network, read.folder / "named", format=format)
    found = read_network(read.folder / "named")
    assert_same_network(found, network)
    assert found.name == b


@pytest.mark.parametrize("name", ["format-1.bif", "format-1.uai"])
def test_stored_files_still_open(name):
    network = read_network(Path(__file__).parent / "files" / name)
    assert network.name == "a garden"
    assert network.states == {"rain": ("none", 'a "bit"', "back\\slash\n"), "wet?": ("нет", "да")}
    np.testing.assert_array_equal(network.tables["wet?"], WET[:, 1])


def test_a_refused_write_leaves_the_old_file(tmp_path):
    path = tmp_path / "kept.uai"
    write_network(NUMBERED, path)
    assert "#" not in path.read_text()
    with pytest.raises(ValueError, match="beyond a float's range"):
        write_network(MarkovNetwork({0: 2}, log_factors={0: [0, -800]}), path)
    with pytest.raises(ValueError, match="'1' is given twice"):
        write_network(MarkovNetwork({0: [1, "1"]}, []), path)
    with pytest.raises(ValueError, match="give format="):
        write_network(NUMBERED, tmp_path / "kept.xml")
    assert_same_network(read_network(path), NUMBERED)
    assert list(tmp_path.iterdir()) == [path]


def test_evidence_files(read):
    for text in ("2 0 2 1 0", "1\r\n2\r\n0 2\r\n1 0 # older"):
        assert read(text, read_evidence) == {0: 2, 1: 0}
        assert read(text.encode("utf-16"), read_evidence, GARDEN) == {"rain": "€uge", "hose": "1"}
    assert read("0", read_evidence) == read("1\n0", read_evidence) == {}
    for text, cause in [
        ("2 0 1", "need 4 numbers, but 2 follow"),
        ("1 2", "need 2 numbers, but 1 follow"),
        ("2\n1 0 1\n1 0 0", "only one case"),
        ("1\n3 0", "line 2: a variable must be"),
        ("1 1 2", "state of variable 1"),
        ("2 0 1 0 2", "two states"),
    ]:
        with pytest.raises(fm.FileFormatError, match=cause):
            read(text, read_evidence, GARDEN)


def test_a_uai_file_from_agrum_is_suspected(read):
    with pytest.warns(UserWarning, match="aGrUM"):
        read(UAI.replace("3 2 2\n", "3 2 2 \n").replace("3 0 1 2\n", "3 0 1 2   # wet\n"))
