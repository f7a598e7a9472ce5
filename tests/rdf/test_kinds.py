"""Files that are not what their names say, archives, and HTML pages."""

import gzip
import json
import sys

import pytest

from atlas.errors import BadDocument, LimitExceeded, UnsupportedMedia
from atlas.limits import KB, MB, Limits
from atlas.rdf import formats
from atlas.rdf.formats import HTML, N_TRIPLES, RDF_XML, TURTLE
from atlas.rdf.terms import RDF
from tests.support.documents import archive, canonical, read, read_with_report

STATEMENT = ("<http://e/s>", "<http://e/p>", '"é"')
NODE = '{"@id": "http://e/s", "http://e/p": "é"}'
SAME = {
    "turtle": '@prefix : <http://e/> .\n:s :p "é" .',
    "turtle without prefixes": '<http://e/s>\n  <http://e/p> "é" ;\n.',
    "trig": 'PREFIX : <http://e/>\n:g { :s :p "é" }',
    "nquads": '<http://e/s> <http://e/p> "é" <http://e/g> .',
    "rdfxml": f'<r:RDF xmlns:r="{RDF}"><r:Description r:about="http://e/s" '
    'xmlns:e="http://e/" e:p="é"/></r:RDF>',
    "jsonld": NODE,
    "html": f'<!doctype html><script type="application/ld+json">{NODE}</script>',
}
OTHERS = {
    "RDF/JSON": '{"http://e/s": {"http://e/p": [{"value": "a } b", "type": "literal"}]}}',
    "Maven": '<project xmlns="http://maven.apache.org/POM/4.0.0"><name>x</name></project>',
    "whose root is <project>": "<project><name>x</name></project>",
    "whose root is <beans>": '<beans xmlns="http://e/beans"><bean/></beans>',
    "SVG": f'<svg xmlns="http://www.w3.org/2000/svg" xmlns:rdf="{RDF}"><g/></svg>',
    "OWL/XML": '<Ontology xmlns="http://www.w3.org/2002/07/owl#"><Declaration/></Ontology>',
    "OWL functional": "Prefix(:=<http://e/>)\nOntology(<http://e/>)",
    "Manchester": "Prefix: : <http://e/>\nOntology: <http://e/>",
    "OBO": "format-version: 1.2\n",
    "Git LFS": "version https://git-lfs.github.com/spec/v1\noid sha256:00\nsize 5\n",
    "atlas restore": b"ATLAS-DUMP 1\nH\x00\x00\x00\xff",
    "SPARQL query": "PREFIX : <http://e/>\nSELECT * { ?s ?p ?o }",
    "SPARQL result": '{"head": {"vars": ["s"]}, "results": {"bindings": []}}',
    "not JSON-LD": '{"name": "site", "scripts": {"test:unit": "jest"}}',
    "HTML page": '<!DOCTYPE html><meta property="og:title" content="data.ttl at main"><p>Not found',
}
NAMES = ["a.ttl", "a.nt", "a.nq", "a.trig", "a.rdf", "a.jsonld"]


@pytest.mark.parametrize("lenient", [False, True])
@pytest.mark.parametrize("name", NAMES)
@pytest.mark.parametrize("kind", SAME)
def test_rdf_is_read_whatever_its_name(kind, name, lenient):
    found, report = read_with_report(SAME[kind], formats.for_file(name), guessed=True, lenient=lenient)
    assert found == [(*STATEMENT, "<http://e/g>" if kind in ("trig", "nquads") else None)]
    assert not report.skipped


@pytest.mark.parametrize("lenient", [False, True])
@pytest.mark.parametrize("what", OTHERS)
def test_any_other_file_is_named(what, lenient):
    for name in NAMES:
        with pytest.raises(BadDocument, match=what):
            read(OTHERS[what], formats.for_file(name), guessed=True, lenient=lenient)


def test_n_quads_may_begin_in_the_default_graph():
    text = "".join(f"<a:s> <a:p> <a:{n}> {'<a:g>' * (n > 5)} .\n" for n in range(9))
    assert len(read(text, N_TRIPLES, guessed=True)) == len(read(text, TURTLE, guessed=True)) == 9


def test_a_stated_format_is_held_to_its_grammar_and_the_error_names_the_right_one():
    for kind, stated in (("trig", TURTLE), ("turtle", N_TRIPLES), ("nquads", N_TRIPLES)):
        with pytest.raises(BadDocument, match=f"--format {kind}"):
            read(SAME[kind], stated)
    for kind, stated in (("rdfxml", TURTLE), ("turtle", RDF_XML)):
        found, report = read_with_report(SAME[kind], stated)
        assert len(found) == 1 and "was read as such" in report.warnings[0]


FILES = {
    "./data/a.ttl": "_:n <a:p> <#it> .",
    "data/b.nt.gz": gzip.compress(b"_:n <a:p> <a:b> .\n"),
    "data/c.json": '{"@context": "../context.jsonld", "@id": "a:c", "p": "c"}',
    "context.jsonld": '{"@context": {"p": "a:p"}}',
    "package.json": OTHERS["not JSON-LD"],
    "pom.xml": OTHERS["Maven"],
    "README.md": "Some data",
    "__MACOSX/data/._a.ttl": b"\x00\x05\x16\x07",
}
every_archive = pytest.mark.parametrize("kind", ["zip", "tar", "tar.gz", "tar.xz"])


@every_archive
def test_each_rdf_file_of_an_archive_is_a_document(kind, tmp_path):
    for content in (archive(kind, FILES), gzip.compress(archive(kind, FILES))):
        found, report = read_with_report(content, spool=tmp_path)
        assert {o for _, _, o, _ in found} == {"<atlas://local/data/a.ttl#it>", "<a:b>", '"c"'}
        assert len({s for s, *_ in found}) == 3
        assert all(any(name in each for each in report.warnings) for name in ("package", "Maven", "README"))
        assert not list(tmp_path.iterdir())


@every_archive
def test_a_fault_in_an_archive_names_its_file(kind):
    content = archive(kind, {"a.nt": "<a:s> <a:p> <a:o> .", "in/b.ttl": "\n<a:s> <a:p> 5km ."})
    with pytest.raises(BadDocument, match=r"line 2.*in in/b\.ttl: "):
        read(content)
    (skipped,) = read_with_report(content, lenient=True)[1].skipped
    assert (skipped["file"], skipped["line"]) == ("in/b.ttl", 2)
    with pytest.raises(BadDocument, match=r"no RDF file .* sheet\.csv"):
        read(archive(kind, {"sheet.csv": "a,b"}))


@every_archive
def test_an_archive_that_is_cut_short_is_refused(kind):
    content = archive(kind, {f"{n}.nt": f"<a:s> <a:p> <a:{n}> ." for n in range(4)})
    whole = len(content.rstrip(b"\0")) if kind == "tar" else len(content)
    for length in {whole - 5, whole // 2, *[1024, 1100, 2048] * (kind == "tar")}:
        with pytest.raises(BadDocument, match="cut short"):
            read(content[:length], lenient=True)


def test_the_files_of_an_archive_share_its_limits():
    with pytest.raises(LimitExceeded, match="--max-upload-size"):
        read(archive("zip", {f"{n}.nt": " " * KB for n in range(20)}), limits=Limits(max_upload_size=10 * KB))
    packed = gzip.compress(b" " * 8 * MB)
    with pytest.raises(LimitExceeded, match="compression bomb"):
        read(archive("zip", {f"{n}.nt.gz": packed for n in range(10)}))


PAGE = """<!DOCTYPE html>
<html lang="en"><head><meta charset="iso-8859-1"><base href="shop/">
<script>var s = '<script type="application/ld+json">';</script>
<script type="application/ld+json">
//<![CDATA[
{"@context": "https://schema.org", "@id": "#shop", "name": "Café &amp; <b>"}
//]]>
</script></head>
<body vocab="http://schema.org/"><div typeof="Offer"><a property="seller" href="#shop">Café</a>
<span property="price" datatype="xsd:decimal" content="01.50">1.50 €</span><p property="name">Tea
<p property="itemOffered" typeof="Product">
</div>"""
IN_PAGE = """@base <atlas://local/shop/> . @prefix : <http://schema.org/> .
<#shop> :name "Café &amp; <b>" . <> <http://www.w3.org/ns/rdfa#usesVocabulary> <http://schema.org/> .
[] a :Offer ; :seller <#shop> ; :price "01.50"^^<http://www.w3.org/2001/XMLSchema#decimal> ;
  :name "Tea\\n"@en ; :itemOffered [ a :Product ] ."""


def test_a_page_gives_its_json_ld_and_its_rdfa():
    content = PAGE.encode("cp1252")
    assert canonical(read(content)) == canonical(read(IN_PAGE))
    assert len({frozenset(read(content, HTML, scope="retry")) for _ in range(5)}) == 1


def test_a_faulty_script_is_named_by_its_line_in_the_page():
    page = SAME["html"] + '\n<script type="application/ld+json">\n{"@id": oops}</script>'
    with pytest.raises(BadDocument, match="line 3"):
        read(page)
    assert len(read(page, lenient=True)) == 1
    with pytest.raises(BadDocument, match="ends within"):
        read(page[:-20])


def test_without_the_extra_rdfa_is_not_passed_over_in_silence(monkeypatch):
    monkeypatch.setitem(sys.modules, "atlas.rdf.reading.rdfa", None)
    found, report = read_with_report(PAGE.encode("cp1252"))
    assert len(found) == 1 and "atlas-rdf[html]" in report.warnings[0]
    with pytest.raises(UnsupportedMedia, match=r"atlas-rdf\[html\]"):
        read('<html><p about="a:s" property="a:p">x')


def test_an_ill_typed_literal_in_a_page_is_kept_and_not_logged(caplog):
    ((_, _, value, _),) = read('<html><p about="urn:s" property="urn:p" datatype="xsd:date">soon</p>')
    assert value.startswith('"soon"^^') and not caplog.records


def test_microdata_is_said_to_be_unread():
    assert "microdata" in read_with_report(SAME["html"] + "<div itemscope>")[1].warnings[0]


def test_json_ld_that_resembles_rdf_json_is_read():
    assert len(read(json.dumps({"http://e/p": {"http://e/q": [{"@value": "uri"}]}}))) == 2
