"""The RDF 1.1 and RDF 1.2 syntax suites, through the reader that /publish uses."""

import pyoxigraph as ox
import pytest

from atlas.errors import BadDocument
from atlas.rdf import formats
from atlas.rdf.reading import tabulating
from tests.support.documents import canonical, read
from tests.w3c.manifests import cases

SUITES = {
    "rdf-n-triples": formats.N_TRIPLES,
    "rdf-n-quads": formats.N_QUADS,
    "rdf-turtle": formats.TURTLE,
    "rdf-trig": formats.TRIG,
    "rdf-xml": formats.RDF_XML,
}
EXEMPT = {"rdf12/rdf-xml/eval/rdf12-xml-tt-01": "with no rdf:version, it stays the XML literal of RDF 1.1"}


def check(entry):
    action = entry.get("mf:action")
    (format,) = [format for suite, format in SUITES.items() if f"/{suite}/" in action.value]
    if "Negative" in entry.kind:
        with pytest.raises(BadDocument):
            read(action.path, format, base=action.value)
        return
    statements = canonical(read(action.path, format, base=action.value))
    if result := entry.get("mf:result"):
        assert statements == canonical(ox.parse(path=result.path, format=ox.RdfFormat.N_QUADS))
    assert statements == canonical(read(action.path, base=action.value)), "the format was mistaken"
    if "C14N" in entry.kind:
        written = {
            " ".join(filter(None, each)) + " ." for each in read(action.path, format, keep_labels=True)
        }
        assert written == set(result.text.split("\n")) - {""}


def manifests(*suites):
    return [f"rdf/{edition}/{suite}/manifest.ttl" for edition in ("rdf11", "rdf12") for suite in suites]


@pytest.mark.parametrize("entry", cases(*manifests(*SUITES), exempt=EXEMPT))
def test_syntax(entry):
    check(entry)


@pytest.mark.parametrize("entry", cases(*manifests("rdf-n-triples", "rdf-n-quads")))
def test_syntax_by_column(entry, monkeypatch):
    monkeypatch.setattr(tabulating, "MIN_COLUMNAR_SIZE", 1)
    check(entry)
