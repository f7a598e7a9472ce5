"""The corners of RDF/XML's grammar, and long documents, which are read in runs."""

import random

import pytest

from atlas.errors import BadDocument
from atlas.rdf.formats import RDF_XML, TURTLE
from atlas.rdf.reading import checking, rdfxml, unpacking
from atlas.rdf.terms import RDF
from tests.support.documents import canonical, read, read_with_report

PROLOG = '<?xml version="1.0"?>\n<!DOCTYPE rdf:RDF [<!ENTITY e "http://e/"><!ENTITY tag "<e:p>x</e:p>">]>\n'
ROOT = f'<rdf:RDF xmlns:rdf="{RDF}"\n  xmlns:e="&e;" xml:base="http://e/">'

# The content of a description of :s, and the same in Turtle.
VALID = [
    ('<e:p xml:lang="">a</e:p>', ':p "a"'),
    ('<e:p xml:lang="en"><e:T xml:lang="" e:q="a"><e:r>b</e:r></e:T></e:p>', ':p [ a :T ; :q "a" ; :r "b" ]'),
    (f'<e:p xml:lang="EN" rdf:datatype="{RDF}langString">a</e:p>', ':p "a"@en'),
    (
        f'<e:p xml:lang="de" rdf:parseType="Resource"><e:q rdf:datatype="{RDF}langString">a</e:q></e:p>',
        ':p [ :q "a"@de ]',
    ),
    *(
        (f'<e:p {name}="{value}">a<b/></e:p>', ':p "a<b></b>"^^rdf:XMLLiteral')
        for name in ("rdf:parseType", "parseType")
        for value in ("Literal", "literal", "resource", "", "Triple")
    ),
    ('<e:p resource="o"/><e:q><e:T about="o" type="U"/></e:q>', ":p :o ; :q :o . :o a :T, :U"),
    ('<e:p rdf:type="T"/>', ":p [ a :T ]"),
    ('<e:p rdf:resource="o" rdf:type="T" e:q="a"> </e:p>', ':p :o . :o a :T ; :q "a"'),
    ('<e:p rdf:parseType="Collection"><e:T rdf:about="&e;o"/></e:p>', ":p ( :o ) . :o a :T"),
    ("<e:p>a<!-- <b> -->b<?pi x?><![CDATA[<c>&e;]]>&e;&#10;</e:p>", ':p "ab<c>&e;http://e/\\n"'),
    ('<e:p e:q="a\n\tb" e:r="c/>d"/><e:q>a\r\nb/></e:q>', ':p [ :q "a  b" ; :r "c/>d" ] ; :q "a\\nb/>"'),
    ("<e:p/><e:q> </e:q>&tag;", ':p "", "x" ; :q " "'),
    ('<e:p rdf:nodeID="a."/><e:q rdf:nodeID="a."/>', ":p _:a ; :q _:a"),
    ('<e:p rdf:datatype="http://www.w3.org/2001/XMLSchema#string">a</e:p>', ':p "a"'),
]
FAULTY = [
    '<e:p rdf:about="o"/>',
    '<e:p><e:T rdf:resource="o"><e:q>a</e:q></e:T></e:p>',
    '<e:p rdf:parseType="Resource" e:q="a"/>',
    f'<e:p rdf:datatype="{RDF}langString">a</e:p>',
    '<e:p rdf:resource="a b"/>',
    '<e:p xml:lang="en_GB">a</e:p>',
]


def document(*descriptions):
    return "\n".join([PROLOG + ROOT, *descriptions, "</rdf:RDF>"])


def described(content, subject="s"):
    return f'<rdf:Description rdf:about="{subject}">{content}</rdf:Description>'


def turtle(text):
    return canonical(read(f"@prefix : <http://e/> . @prefix rdf: <{RDF}> . {text} .", TURTLE))


@pytest.fixture(params=["whole", "runs"])
def either_way(request, monkeypatch):
    if request.param == "runs":
        monkeypatch.setattr(rdfxml, "MIN_SIZE_FOR_RUNS", 1)


@pytest.mark.parametrize(("content", "expected"), VALID)
def test_the_whole_grammar_is_read(content, expected, either_way):
    assert canonical(read(document(described(content)))) == turtle(f":s {expected}")


def test_bare_ids_and_an_empty_language_at_the_root(either_way):
    text = document('<e:T ID="s" e:p="a"/>').replace("xml:base", 'xml:lang="" xml:base')
    assert canonical(read(text)) == turtle('<http://e/#s> a :T ; :p "a"')


def test_an_entity_of_an_external_dtd_is_not_dropped_from_an_attribute(either_way):
    text = document(described("<e:p>a</e:p>", "&e;&outside;s")).replace(
        "rdf:RDF [", 'rdf:RDF SYSTEM "x.dtd" ['
    )
    assert canonical(read(text.replace("&outside;", ""))) == turtle(':s :p "a"')
    with pytest.raises(BadDocument, match="'outside' is defined outside"):
        read(text)


@pytest.mark.parametrize("content", FAULTY)
def test_a_faulty_property_is_refused_or_skipped(content, either_way):
    text = document(described(f"<e:r>before</e:r>\n{content}\n<e:r>after</e:r>"))
    with pytest.raises(BadDocument, match="line 6"):
        read(text)
    found, report = read_with_report(text, lenient=True)
    assert canonical(found) == turtle(':s :r "before", "after"')
    assert [skipped["line"] for skipped in report.skipped] == [6]


@pytest.mark.parametrize("seed", range(4))
def test_runs_give_what_reading_tag_by_tag_gives(seed, monkeypatch):
    chance = random.Random(seed)
    odd = [content for content, _ in VALID if seed or "/>d" not in content] + FAULTY
    contents = [chance.choice(odd) if chance.random() < 0.1 else f"<e:p>{n}</e:p>\n" for n in range(300)]
    text = document(*(described(content, f"s{n}") for n, content in enumerate(contents)))
    expected, expected_report = read_with_report(text, RDF_XML, lenient=True)

    monkeypatch.setattr(rdfxml, "MIN_SIZE_FOR_RUNS", 400)
    monkeypatch.setattr(unpacking, "BLOCK_SIZE", 97)
    monkeypatch.setattr(checking, "RUN_SIZE", 300)
    chunks, converted = [], rdfxml._converted
    monkeypatch.setattr(rdfxml, "_converted", lambda *given: chunks.append(converted(*given)) or chunks[-1])
    found, report = read_with_report(text, RDF_XML, lenient=True)
    assert canonical(found) == canonical(expected) and report == expected_report and any(chunks)
    with pytest.raises(BadDocument, match=f"line {text.count(chr(10)) + 1}.*not well formed"):
        read(text[:-3], lenient=True)
