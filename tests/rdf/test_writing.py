"""What is written reads back the same, by parsers that are not ours."""

import csv
import io
import random
from html.parser import HTMLParser

import polars as pl
import pyoxigraph as ox
import pytest

from atlas.errors import BadDocument, BadInput
from atlas.rdf import formats, results
from atlas.rdf.answers import Solutions, Statements
from atlas.rdf.formats import CSV, JSON, RDF_XML, SPREADSHEET, TSV, XML
from atlas.rdf.terms import RDF_TYPE, XSD, literal, split_literal
from atlas.rdf.writing import solutions, text, write
from tests.support.documents import canonical, read

PIECES = [*"ab ,;\"\\\t\r\n<>&'=+-@é🐢\x7f", "\\n", "\\b", "]]>", "&amp;", '"@en', "^^<a:b>"]
NODES = ["<http://e/a>", "<http://e/b?x=1&y='2',3>", "<http://e/é>", "_:b1", "_:0", "_:_0"]


def random_literal(chance, pieces=PIECES):
    lexical = "".join(chance.choices(pieces, k=chance.randrange(5)))
    return chance.choice(
        [
            literal(lexical),
            literal(lexical, language="en-gb"),
            literal(lexical, "http://e/t?a&b"),
            literal(
                chance.choice(["007", "-1", "+1.50", "n/a"]), XSD + chance.choice(["integer", "decimal"])
            ),
        ]
    )


def table(**columns):
    series = {name: pl.Series(terms, dtype=pl.String) for name, terms in columns.items()}
    return Solutions(series, len(next(iter(series.values()))))


def random_table(seed, format):
    chance, pieces = random.Random(seed), PIECES + ([] if format is XML else ["\x00", "\x1b", "\b"])
    kinds = {
        "mixed": lambda: chance.choice([None, chance.choice(NODES), random_literal(chance, pieces)]),
        "iris": lambda: chance.choice(NODES[:3]),
        "strings": lambda: literal("".join(chance.choices(pieces, k=3))),
        "unbound": lambda: None,
    }
    names = chance.sample(list(kinds), chance.randint(1, 4))
    return table(**{name: [kinds[name]() for _ in range(60)] for name in names})


def written(answer, format):
    return b"".join(write(answer, format))


def lists(answer):
    return {name: column.to_list() for name, column in answer.columns.items()}


@pytest.fixture(params=["rows", "columns"])
def either_way(request, monkeypatch):
    if request.param == "columns":
        monkeypatch.setattr(solutions, "MIN_COLUMNAR_CELLS", 0)
        monkeypatch.setattr(text, "CHUNK_ROWS", 25)


@pytest.mark.parametrize("seed", range(6))
@pytest.mark.parametrize("format", [JSON, XML, TSV], ids=lambda format: format.name)
def test_results_read_back(format, seed, either_way):
    answer = random_table(seed, format)
    content = written(answer, format)
    parsed = ox.parse_query_results(content, ox.QueryResultsFormat.from_media_type(format.media_type))
    assert [tuple(term and str(term) for term in row) for row in parsed] == list(
        zip(*lists(answer).values(), strict=True)
    )
    assert lists(results.read(content, format)) == lists(answer)


@pytest.mark.parametrize("seed", range(6))
def test_csv_holds_the_exact_values(seed, either_way):
    def value(term):
        return split_literal(term).lexical if term[0] == '"' else term.strip("<>")

    answer = random_table(seed, CSV)
    heading, *found = csv.reader(io.StringIO(written(answer, CSV).decode(), newline=""))
    assert heading == list(answer.columns)
    expected = [
        [value(term) if term else "" for term in row] for row in zip(*lists(answer).values(), strict=True)
    ]
    assert [row or [""] for row in found] == expected


def test_a_spreadsheet_gets_text_where_csv_stays_exact(either_way):
    answer = table(v=[literal(value) for value in ("=1+1", " @x", "-2+3", "-2.5", "a;=1", "\t=1", "é")])
    assert written(answer, CSV).decode() == "v\r\n=1+1\r\n @x\r\n-2+3\r\n-2.5\r\na;=1\r\n\t=1\r\né\r\n"
    assert written(answer, SPREADSHEET).decode().split("\r\n") == [
        *("\ufeffv", "'=1+1", "' @x", "'-2+3", "-2.5", '"a;=1"', '"\'\t=1"', "é", "")
    ]


@pytest.mark.parametrize("format", [JSON, XML, TSV], ids=lambda format: format.name)
def test_answers_without_rows_or_variables(format, either_way):
    assert results.read(written(True, format), format) is True
    assert results.read(written(False, format), format) is False
    assert lists(results.read(written(table(v=[]), format), format)) == {"v": []}
    assert results.read(written(Solutions({}, 2), format), format) == Solutions({}, 2)


def test_what_a_format_cannot_hold_is_refused_before_the_first_chunk(either_way):
    def graph(p, o):
        return Statements(pl.DataFrame({"s": ["<a:s>"], "p": [p], "o": [o]}))

    for answer, format in [
        (table(v=[literal("\x1b")]), XML),
        (graph("<a:p>", literal("\\\b")), RDF_XML),
        (graph("<http://e/1>", '"x"'), RDF_XML),
        (graph("<a:p>", '"x"'), JSON),
        (True, RDF_XML),
    ]:
        with pytest.raises(BadInput):
            write(answer, format)


def test_a_few_rows_of_long_terms_still_go_in_chunks():
    long = literal("x" * (text.CHUNK_BYTES // 2))
    sizes = [len(chunk) for chunk in write(table(v=[long] * 6), TSV)]
    assert sum(sizes) > 3 * text.CHUNK_BYTES and max(sizes) <= text.CHUNK_BYTES


def test_a_damaged_result_is_refused():
    for format in (JSON, XML):
        with pytest.raises(BadDocument):
            results.read(written(table(v=['"x"'] * 3), format)[:-45], format)


@pytest.mark.parametrize("size", [0, 120])
@pytest.mark.parametrize("format", formats.GRAPH_FORMATS, ids=lambda format: format.name)
def test_graphs_read_back(format, size, monkeypatch):
    monkeypatch.setattr(text, "CHUNK_ROWS", 25)
    chance, predicates = random.Random(1), ["<http://e/p>", "<http://e/ns#1a.b>", RDF_TYPE, "<urn:é>"]
    quads = {
        (
            chance.choice(NODES),
            chance.choice(predicates),
            chance.choice([chance.choice(NODES), random_literal(chance)]),
            chance.choice([None, "<a:g>", "_:b1"]),
        )
        for _ in range(size)
    }
    content = written(
        Statements(pl.DataFrame(list(quads), dict.fromkeys("spog", pl.String), orient="row")), format
    )
    expected = canonical(quads if format in formats.DATASET_FORMATS else {quad[:3] for quad in quads})
    assert canonical(read(content, format)) == expected
    assert canonical(ox.parse(content, ox.RdfFormat.from_media_type(format.media_type))) == expected


@pytest.mark.parametrize("repeats", [0, 1, 9_000])
def test_html_holds_every_cell_as_text(repeats):
    text = "</td><script>\"a\" &amp; 'b'</script>"
    terms = [
        literal(text),
        literal(text, language="de"),
        literal(text, "urn:x?a&b"),
        "<http://e/?a&lt>",
        "_:b",
        None,
    ]
    answer = Solutions({"<x>": pl.Series(terms * repeats, dtype=pl.String)}, len(terms) * repeats)
    tags, cells = set(), []

    class Reader(HTMLParser):
        def handle_starttag(self, tag, _):
            tags.add(tag)
            cells.extend([""] * (tag in ("td", "th")))

        def handle_data(self, data):
            if cells:
                cells[-1] += data.strip("\n")

    Reader().feed(b"".join(write(answer, formats.HTML)).decode())
    assert cells == ["<x>", *[text, text, text, "http://e/?a&lt", "_:b", ""] * repeats]
    assert "script" not in tags
