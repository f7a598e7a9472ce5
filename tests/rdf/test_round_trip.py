"""Whatever was published can be exported in each format that can hold it, and published again unchanged."""

import json
import random

import polars as pl
import pytest

from atlas.errors import BadInput
from atlas.rdf import formats
from atlas.rdf.answers import Statements
from atlas.rdf.formats import JSON_LD, RDF_XML
from atlas.rdf.reading import rdfxml, tabulating
from atlas.rdf.terms import RDF, XSD
from atlas.rdf.writing import write
from tests.support.documents import canonical, read

NAMES = [
    "p",
    "a.b",
    "a-",
    "é",
    "Ωμέγα",
    "שם",
    "이름",
    "a%20b",
    "x?a=1&b",
    "a'b",
    "ns#p",
    "(a)b",
    "a:b",
    "xmlp",
]
PROPERTIES = [
    *(f"http://e/{name}" for name in NAMES),
    *(RDF + name for name in ("type", "first", "rest", "value", "_1")),
    *(
        "urn:x:p",
        "rdf:p",
        XSD + "a.b",
        "http://www.w3.org/XML/1998/namespacep",
        "http://www.w3.org/2000/xmlns/p",
    ),
]
IRIS = [
    *PROPERTIES,
    "http://e/",
    "http://e/a/../b",
    "http://e/#",
    RDF + "nil",
    RDF,
    XSD + "a.",
    RDF + "Description",
]
LABELS = ["_:a", "_:0", "_:_0", "_:a.b", "_:a.", "_:a/b", "_:é", "_:a:b", "_:-", "_:\u2c00", "_:a\u203f"]
TEXTS = [
    *" \t\r\n\"'\\<>&é🐢\x7f\x85\u2028\ufeff",
    "]]>",
    "&amp;",
    "<b>x</b>",
    "1",
    "-",
    ".",
    "e",
    "true",
    "{}",
    " .",
]
TYPES = [
    *(XSD + name for name in ("string", "integer", "decimal", "double", "boolean", "date")),
    *(RDF + name for name in ("XMLLiteral", "HTML", "JSON", "langString", "PlainLiteral")),
    *("http://e/t?a&b", "https://www.w3.org/ns/i18n#en_ltr"),
]


def random_node(chance):
    def value():
        text = "".join(chance.choices(TEXTS, k=chance.randrange(4)))
        return chance.choice(
            [
                {"@id": chance.choice(IRIS + LABELS)},
                {"@value": text},
                {"@value": text, "@language": chance.choice(["en", "EN-gb", "zh-Hant-TW", "x-a", "en_GB"])},
                *[{"@value": text, "@type": chance.choice(TYPES)}] * 2,
                {"@list": [1.5, True]},
            ]
        )

    node = {"@id": chance.choice(IRIS + LABELS), **{chance.choice(PROPERTIES): value() for _ in range(3)}}
    return node if chance.random() < 0.7 else {"@id": chance.choice(IRIS + LABELS), "@graph": [node]}


def exported(statements, format):
    frame = pl.DataFrame(list(statements), dict.fromkeys("spog", pl.String), orient="row")
    return b"".join(write(Statements(frame), format))


def check_round_trip(seed, format):
    chance = random.Random(seed)
    document = json.dumps([random_node(chance) for _ in range(25)])
    stored = read(document, JSON_LD, lenient=True, keep_labels=seed % 2)
    if format is RDF_XML:  # it has no name for a property in XML's own namespace
        with pytest.raises(BadInput, match="cannot hold"):
            exported([("<a:s>", "<http://www.w3.org/2000/xmlns/p>", "<a:o>", None)], format)
        stored = {row for row in stored if row[1] != "<http://www.w3.org/2000/xmlns/p>"}
    expected = canonical(stored if format in formats.DATASET_FORMATS else {row[:3] for row in stored})
    content = exported(stored, format)
    assert len(stored) > 40
    for how in ({"format": format}, {}, {"format": format, "lenient": True}):
        assert canonical(read(content, **how)) == expected


@pytest.mark.parametrize("in_bulk", [False, True])
@pytest.mark.parametrize("format", formats.GRAPH_FORMATS, ids=lambda format: format.name)
def test_what_was_published_comes_back_unchanged(format, in_bulk, monkeypatch):
    if in_bulk:
        monkeypatch.setattr(tabulating, "MIN_COLUMNAR_SIZE", 1)
        monkeypatch.setattr(rdfxml, "MIN_SIZE_FOR_RUNS", 1)
    for seed in range(8):
        check_round_trip(seed, format)
