"""Files as people have them: each reads as the clean one, or is refused with its line and cause."""

import bz2
import gzip
import json
import lzma

import pytest
import zstandard

from atlas.errors import BadDocument, BadInput, Forbidden, LimitExceeded, UnsupportedMedia
from atlas.limits import KB, MB, Limits
from atlas.rdf import formats
from atlas.rdf.formats import JSON_LD, N3, N_QUADS, N_TRIPLES, RDF_XML, TRIG, TURTLE
from atlas.rdf.reading import Batches, ReadOptions, blanks, checking, lines
from atlas.rdf.terms import RDF, XSD, literal
from tests.support.documents import read, read_with_report, rows

XML_ROOT = f'<rdf:RDF xmlns:rdf="{RDF}" xmlns:e="http://e/">'


def xml(body, prolog=""):
    return f"{prolog}{XML_ROOT}\n{body}\n</rdf:RDF>\n"


CLEAN = {
    ("<http://e/s>", "<http://e/p>", '"café"', None),
    ("<http://e/s>", "<http://e/q>", "<http://e/o>", None),
}
LINES = '<http://e/s> <http://e/p> "café" .\n<http://e/s> <http://e/q> <http://e/o> .\n'
PREFIXED = '@prefix e: <http://e/> .\ne:s e:p "café" ;\n  e:q e:o .\n'
DESCRIPTION = '<rdf:Description rdf:about="http://e/s">\n<e:p>café</e:p>\n<e:q rdf:resource="http://e/o"/></rdf:Description>'
DOCUMENTS = {
    N_TRIPLES: LINES,
    N_QUADS: LINES,
    TURTLE: PREFIXED,
    TRIG: PREFIXED,
    N3: PREFIXED,
    RDF_XML: xml(DESCRIPTION),
    JSON_LD: '{"@id": "http://e/s",\n"http://e/p": "café",\n"http://e/q": {"@id": "http://e/o"}}\n',
}
PACKERS = {"gzip": gzip.compress, "bzip2": bz2.compress, "xz": lzma.compress, "zstd": zstandard.compress}
SAVED_AS = {
    "utf-8": str.encode,
    "marked utf-8": lambda text: text.encode("utf-8-sig"),
    "utf-16": lambda text: text.encode("utf-16"),
    "big-endian utf-16": lambda text: ("\ufeff" + text).encode("utf-16-be"),
    "unmarked utf-16": lambda text: text.encode("utf-16-le"),
    "utf-32": lambda text: text.encode("utf-32"),
    "crlf": lambda text: text.replace("\n", "\r\n").encode(),
    "cr": lambda text: text.replace("\n", "\r").encode(),
    "no last newline": lambda text: text.rstrip().encode(),
    "blank lines": lambda text: ("\n \n" + text.replace("\n", "\n\n")).encode(),
    "packed twice": lambda text: gzip.compress(lzma.compress(text.encode())),
}
every_format = pytest.mark.parametrize("format", DOCUMENTS, ids=lambda format: format.name)


@every_format
@pytest.mark.parametrize("saved", SAVED_AS)
def test_a_file_reads_the_same_however_it_was_saved(format, saved):
    content = SAVED_AS[saved](DOCUMENTS[format])
    assert read(content, format) == read(content) == CLEAN


@every_format
@pytest.mark.parametrize("content", [b"", b"\n \n", b"\xef\xbb\xbf", gzip.compress(b"", mtime=0)])
def test_an_empty_document_has_no_statements(format, content):
    assert read(content, format) == read(content) == set()


@pytest.mark.parametrize("coding", PACKERS)
def test_every_member_of_a_compressed_file_is_read_and_a_cut_one_is_refused(coding):
    content = b"".join(PACKERS[coding](line.encode()) for line in LINES.splitlines(keepends=True))
    assert read(content) == CLEAN
    with pytest.raises(BadDocument, match=f"{coding} data is damaged or cut short"):
        read(content[:-6], lenient=True)


@pytest.mark.parametrize(
    ("name", "format"),
    [
        ("DATA.TTL", TURTLE),
        ("a.b.nq.gz", N_QUADS),
        ("x.n3", N3),
        ("x.owl", None),
        ("x.json", None),
        ("nt", None),
    ],
)
def test_a_name_gives_the_format_only_where_it_is_sure(name, format):
    assert formats.for_file(name) is format


def test_turtle_that_begins_like_n_triples_is_still_found():
    assert read(LINES.splitlines()[0] + "\n" + PREFIXED) == CLEAN


def test_a_legacy_code_page_is_read_when_named_and_explained_when_not():
    content = PREFIXED.encode("cp1252")
    assert read(content, encoding="windows-1252") == CLEAN
    with pytest.raises(BadDocument, match=r"line 2: byte 0xE9 .* code page .* --encoding"):
        read(content)
    for name in ("klingon", "zlib", "punycode", "unicode_escape"):
        with pytest.raises(UnsupportedMedia):
            read(content, encoding=name)


def test_a_character_may_straddle_two_blocks():
    text = "é" * MB
    assert (
        read(f'<a:s> <a:pp> "{text}" .')
        == read(f'<a:s>  <a:pp> "{text}" .')
        == {("<a:s>", "<a:pp>", f'"{text}"', None)}
    )


@pytest.mark.parametrize(("declared", "actual"), [("ISO-8859-1",) * 2, ("UTF-16",) * 2, ("UTF-16", "utf-8")])
def test_xml_is_read_by_its_declaration(declared, actual):
    assert read(xml(DESCRIPTION, f'<?xml version="1.0" encoding="{declared}"?>').encode(actual)) == CLEAN


def test_xml_entities_abbreviate():
    prolog = """<!DOCTYPE rdf:RDF [<!-- <!ENTITY e "no"> --><!ENTITY e 'http://e/'><!ENTITY o "&e;o">]>"""
    assert read(xml(DESCRIPTION.replace("http://e/o", "&o;").replace("http://e/", "&e;"), prolog)) == CLEAN


def test_line_breaks_in_xml_text_are_normalised():
    text = xml(DESCRIPTION.replace("café", "a\nb&#13;")).replace("\n", "\r\n")
    assert '"a\\nb\\r"' in {o for _, _, o, _ in read(text)}


def test_an_xml_literal_declares_just_the_namespaces_that_it_uses():
    content = 'a &amp; <b xmlns="a:h" z="1" e:y="&lt;"><e:i/><i/></b>'
    ((_, _, found, _),) = read(
        xml(f'<rdf:Description><e:p rdf:parseType="Literal">{content}</e:p></rdf:Description>')
    )
    expected = 'a &amp; <b xmlns="a:h" xmlns:e="http://e/" z="1" e:y="&lt;"><e:i></e:i><i></i></b>'
    assert found == literal(expected, RDF + "XMLLiteral")


def test_external_entities_are_never_read(tmp_path):
    (private := tmp_path / "private").write_text("hidden")
    text = xml(DESCRIPTION.replace("café", "&x;"), f'<!DOCTYPE r [<!ENTITY x SYSTEM "{private.as_uri()}">]>')
    with pytest.raises(BadDocument, match="external entities are never read"):
        read(text)


def test_entity_expansion_is_capped():
    entities = '<!ENTITY e0 "' + "ha" * 500 + '">'
    entities += "".join(f'<!ENTITY e{n} "{f"&e{n - 1};" * 10}">' for n in range(1, 10))
    with pytest.raises(LimitExceeded, match="entities"):
        read(xml(DESCRIPTION.replace("café", "&e9;"), f"<!DOCTYPE r [{entities}]>"))


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        (xml(DESCRIPTION).removesuffix("</rdf:RDF>\n"), "not well formed"),
        ("<!DOCTYPE html><html><body>Not found</body></html>", "HTML"),
        ('<Ontology xmlns="http://www.w3.org/2002/07/owl#" ontologyIRI="a:o"/>', "OWL/XML"),
        ("name,cores\nheron,128", "does not begin like any RDF format"),
        ('{"name": "plain"}', "not JSON-LD"),
        (DOCUMENTS[JSON_LD][:-3], "line 3"),
        (DOCUMENTS[JSON_LD] * 2, "line 4"),
        ('<a:s> <a:p> "x"@en--up .', "direction"),
        ("@prefix : <a:> .\n{ ?x :p :o } => { ?x :q :o } .", "line 2: N3 rules.* not RDF statements"),
    ],
)
def test_what_is_not_an_rdf_document_is_named(text, cause):
    with pytest.raises(BadDocument, match=cause):
        read(text)


@pytest.mark.parametrize("lenient", [False, True])
@pytest.mark.parametrize("text", ["<a:s> <a:says> { <a:s> <a:p> <a:o> } .", "?x <a:p> <a:o> ."])
def test_n3_formulas_are_refused(text, lenient):
    with pytest.raises(BadDocument, match="not RDF statements"):
        read(text, N3, lenient=lenient)


FAULTY = [
    (N_TRIPLES, LINES.replace("\n", "\n\n<http://e/s> <http://e/r> <http://e/a b> .\n", 1)),
    (N_TRIPLES, LINES.replace("\n", '\n\n<http://e/s> <http://e/r> "unended .\n', 1)),
    (N_QUADS, LINES.replace("\n", '\n\n<http://e/s> <http://e/r> "x"@abcdefghijk .\n', 1)),
    (TURTLE, PREFIXED.replace(";\n", ";\ne:r <http://e/a b> ;\n")),
    (TURTLE, PREFIXED.replace(";\n", ';\ne:r "x"@abcdefghijk ;\n')),
    (TURTLE, PREFIXED.replace(" .\n", " .\n\nmissing:s e:p 1 .\n", 1)),
    (RDF_XML, DOCUMENTS[RDF_XML].replace("<e:p>", '<e:r rdf:resource="http://e/a b"/>\n<e:p>')),
    (RDF_XML, DOCUMENTS[RDF_XML].replace("<e:p>", '<e:r xml:lang="en_GB">x</e:r>\n<e:p>')),
    (JSON_LD, DOCUMENTS[JSON_LD].replace('é",\n', 'é",\n"http://e/r": {"@id": "http://e/a b"},\n')),
    (
        JSON_LD,
        DOCUMENTS[JSON_LD].replace('é",\n', 'é",\n"http://e/r": {"@value": "x", "@language": "en_GB"},\n'),
    ),
]


@pytest.mark.parametrize(("format", "text"), FAULTY, ids=range(len(FAULTY)))
def test_one_fault_is_named_by_line_and_costs_a_lenient_reading_nothing_else(format, text):
    with pytest.raises(BadDocument) as refusal:
        read(text, format)
    assert refusal.value.line == 3
    reading = Batches(text.encode(), ReadOptions(format, lenient=True))
    (batch,) = reading
    assert set(rows([batch])) == CLEAN and len(batch.terms) == 5
    assert [skipped["line"] for skipped in reading.report.skipped] == [3]


def test_literals_are_kept_as_written():
    written = {f'"{lexical}"^^<{XSD}{type}>' for lexical, type in [
        ("007", "integer"), ("7", "integer"), ("7", "byte"), ("n/a", "integer"), ("-0.0", "double"),
        ("48.858370123", "double"), ("9" * 50, "integer"), ("-12345-01-01", "date"),
    ]}  # fmt: skip
    text = f'<a:s> <a:p> {", ".join(written)}, 007, "lorry"@en-GB, "lorry"@en-gb, "k", "k"^^<{XSD}string> .'
    assert {o for _, _, o, _ in read(text, TURTLE)} == written | {'"lorry"@en-gb', '"k"'}


def test_base_and_graph():
    assert read("<s> <p> <#o> .") == {("<atlas://local/s>", "<atlas://local/p>", "<atlas://local/#o>", None)}
    found = read("<a:s> <a:p> 1 . <a:own> { <a:s> <a:p> 2 }", graph="a:given")
    assert {g for *_, g in found} == {"<a:given>", "<a:own>"}
    for options in ({"base": "relative"}, {"graph": "a:b c"}):
        with pytest.raises(BadInput, match="not a valid IRI"):
            read(LINES, **options)


def test_blank_nodes_belong_to_their_document_and_survive_batches_and_retries(monkeypatch):
    text = "".join(f"_:n <a:has> [ <a:first> {n} ; <a:second> {n} ] .\n" for n in range(200))
    whole = read(text, scope="one")
    assert len({s for s, *_ in whole}) == 201
    assert not whole & read(text)
    monkeypatch.setattr(checking, "CHUNK_SIZE", 1)
    monkeypatch.setattr(blanks, "NUMBERS_IN_MEMORY", 5)
    batches = list(Batches(text.encode(), ReadOptions(scope="one", batch_statements=4)))
    assert len(batches) > 3
    batched = set(rows(batches))
    assert len(batched) == 600 and len({s for s, *_ in batched}) == 201
    assert batched == read(text, scope="one", batch_statements=4)


@pytest.mark.parametrize("format", [N_TRIPLES, TURTLE])
def test_batches_come_before_a_later_fault_is_found(format, monkeypatch):
    monkeypatch.setattr(checking, "CHUNK_SIZE", 64 * KB)
    monkeypatch.setattr(lines, "CHUNK_SIZE", 64 * KB)
    text = "".join(f"<a:s> <a:p> <a:{n}> .\n" for n in range(30_000)) + '<a:s> <a:p> "x"@en--up .'
    with Batches(text.encode(), ReadOptions(format, batch_statements=1000)) as batches:
        assert 1000 <= len(next(batches)) < 10_000
        with pytest.raises(BadDocument, match=r"line 30001, .*base directions"):
            list(batches)


def test_turtle_may_begin_after_many_chunks_of_n_triples(monkeypatch):
    monkeypatch.setattr(lines, "CHUNK_SIZE", 64 * KB)
    node = "_:" + "ab" * 16  # as the parser spells the labels that it makes up
    text = "".join(f"{node} <a:p> <a:{n}> .\n" for n in range(9000)) + f"@prefix : <a:> .\n{node} :p [] .\n"
    found, report = read_with_report(text, N_TRIPLES, guessed=True)
    assert len(found) == report.statements == 9001 and len({s for s, *_ in found}) == 1
    with pytest.raises(BadDocument, match="line 9003"):
        read(text + ":s :p .")


def test_a_document_of_one_batch_needs_no_disk(tmp_path):
    assert read(LINES, spool=tmp_path / "absent") == CLEAN


@every_format
def test_a_long_term_is_refused_by_name(format):
    text = DOCUMENTS[format].replace("café", "é" * 600)
    assert len(read(text, format, limits=Limits(max_term_size=2 * KB))) == 2
    with pytest.raises(LimitExceeded, match=r"--max-term-size.* 1 KB"):
        read(text, format, limits=Limits(max_term_size=KB), lenient=True)


def test_sizes_are_limited_after_unpacking():
    with pytest.raises(LimitExceeded, match=r"--max-upload-size.* 10 KB"):
        read(gzip.compress(LINES.encode() * 1000), limits=Limits(max_upload_size=10 * KB))
    prefixed = f"@prefix : <a:{'x' * KB}> . " + "".join(f":s :p :o{n} . " for n in range(20))
    with pytest.raises(LimitExceeded, match="--max-upload-size"):
        read(prefixed, limits=Limits(max_upload_size=10 * KB))


@pytest.mark.parametrize("coding", ["gzip", "zstd"])
def test_a_compression_bomb_is_refused(coding):
    bomb = PACKERS[coding](b" " * 4 * MB) * 4000
    with pytest.raises(LimitExceeded, match="compression bomb"):
        read(bomb, TURTLE)


def test_deep_json_is_refused():
    with pytest.raises(LimitExceeded, match="--max-nesting"):
        read('{"a:p":' * 100_000 + "1" + "}" * 100_000)


def test_json_ld_drops_undefined_keys_and_keeps_directions():
    value = {"@value": "x", "@language": "ar", "@direction": "rtl"}
    text = json.dumps({"@id": "a:s", "comment": {"@id": "a:hidden", "a:p": 1}, "a:p": value})
    assert read(text) == {("<a:s>", "<a:p>", '"x"@ar--rtl', None)}


def test_remote_contexts_come_only_through_the_callback():
    served = {
        "http://c/outer": {"@context": ["inner", {"@import": "more", "p": "http://e/p"}]},
        "http://c/inner": {"@context": {"e": "http://e/"}},
        "http://c/more": {"@context": {"q": {"@id": "http://e/q", "@type": "@id"}}},
        "http://c/loop": {"@context": "loop"},
    }
    text = json.dumps({"@context": "http://c/outer", "@id": "e:s", "p": "café", "q": "e:o"})

    def fetch(url):
        return json.dumps(served[url]).encode(), url

    assert read(text, fetch=fetch) == CLEAN
    with pytest.raises(Forbidden, match="--allow-fetch"):
        read(text)
    with pytest.raises(BadDocument, match="cycle"):
        read(text.replace("outer", "loop"), fetch=fetch)


def test_the_four_schema_org_files_hold_the_same_statements(public_data):
    found = [{row[:3] for row in read(file)} for file in (public_data / "schemaorg").glob("*.gz")]
    assert len(found) == 4 and len(found[0]) == 17_949
    assert all(each == found[0] for each in found)
