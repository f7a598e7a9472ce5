"""Reading lines by column gives what the parser gives, on good lines and damaged ones."""

import random

import pyoxigraph as ox
import pytest

from atlas.rdf.formats import N_QUADS, N_TRIPLES
from atlas.rdf.reading import lines, report, unpacking
from atlas.rdf.terms import RDF, XSD
from tests.support.documents import read_with_report

IRIS = [
    "<http://e.org/a>",
    "<http://e.org:80/é?q=%41#f>",
    "<urn:x:y>",
    "<http://u@[::1]/>",
    "<a:\\u0041>",
    "<file:///x>",
]
NODES = [*IRIS, "_:b1", "_:b.1", "_:é"]
OBJECTS = [
    *NODES,
    *('""', '"a b ."', '"\\t\\"\\\\"', '"\\u0041\\\'"', '"a\tb"', '"🐢 <a:b>"', '"x _:y"', '"\x7f\ufffe"'),
    *('"x"@en', '"x"@en-GB', '"x"@EN', '"x"@zh-Hant-TW', '"x"@en-GB .', '"x"@en--ltr'),
    *(f'"07"^^<{XSD}integer>', f'"s"^^<{XSD}string>', f'"s"^^<{RDF}langString>', f'"^^<{XSD}string>"'),
]
DAMAGE = [*' \t<>"\\#%.:/?@^_-[]{}|`0aZ\x00\x85\xa0\u2028\ue000\ufdd0', ""]


def random_line(chance, separator):
    terms = [chance.choice(NODES), chance.choice(IRIS), chance.choice(OBJECTS)]
    line = separator.join(terms + chance.sample(NODES, chance.random() < 0.4)) + " ."
    for _ in range(chance.choice([0, 0, 1, 1, 2])):
        at = chance.randrange(len(line))
        line = line[:at] + chance.choice(DAMAGE) + line[at + chance.randrange(2) :]
    return line if chance.random() < 0.98 else chance.choice(["", "# remark", " "])


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize(
    ("format", "syntax"), [(N_TRIPLES, ox.RdfFormat.N_TRIPLES), (N_QUADS, ox.RdfFormat.N_QUADS)]
)
def test_columns_agree_with_the_parser(format, syntax, seed, monkeypatch):
    chance = random.Random(seed)
    written = [random_line(chance, "\t" if seed == 1 else " ") for _ in range(6000)]
    expected, faulty = [], []
    for number, line in enumerate(written, 1):
        try:
            quads = list(ox.parse(line, syntax))
        except SyntaxError:
            quads = None
        if quads is None:
            faulty.append(number)
        else:
            expected += map(str, quads)

    monkeypatch.setattr(unpacking, "BLOCK_SIZE", 9_999)
    monkeypatch.setattr(lines, "CHUNK_SIZE", 100_000)
    monkeypatch.setattr(report, "MAX_REPORTED", len(written))
    content = ["\n", "\r\n", "\r"][seed].join(written).encode()
    found, reported = read_with_report(content, format, lenient=True, keep_labels=True)
    assert sorted(" ".join(filter(None, row)) for row in found) == sorted(expected)
    assert [skipped["line"] for skipped in reported.skipped] == faulty


@pytest.mark.parametrize("line", ["{}\t{}\t{} .", "{}\t{}\t{}\t.", "{}\t{}\t{}\t<a:g>\t.", "{} {} {}. "])
def test_tabs_and_tight_full_stops_are_read_by_column(line, monkeypatch):
    written = "".join(line.format(f"<a:s{n}>", "<a:p>", f'"{n} x"@en') + "\n" for n in range(4000))
    expected = sorted(map(str, ox.parse(written, ox.RdfFormat.N_QUADS)))
    parsed, parse = [], ox.parse
    monkeypatch.setattr(ox, "parse", lambda text, syntax: parsed.append(text) or parse(text, syntax))
    assert sorted(" ".join(filter(None, row)) for row in read_with_report(written, N_QUADS)[0]) == expected
    assert not any(parsed)
