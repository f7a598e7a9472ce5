"""Triple terms, base directions and LATERAL: against Oxigraph, across nodes, and in every format."""

import pickle
import random
from collections import Counter

import pyoxigraph as ox
import pytest
from rdflib import Literal, URIRef

import atlas
from atlas.errors import LimitExceeded
from atlas.rdf import formats, results
from atlas.rdf.reading.checking import term_text
from atlas.rdf.reading.nesting import within_depth
from tests.support.documents import canonical, read

NAMES = [f"<urn:{each}>" for each in "abcd"]
PROPERTIES = ["<urn:p>", "<urn:q>"]
DOCUMENT = """
@prefix : <http://example.org/> .
_:ann :said "سلام <&>"@ar--rtl {| :in [ :says <<( _:ann :knows <<( :b :age 7 )>> )>> ] |} .
:b :quotes <<( :c :said "a \\" )>> b"@en--ltr )>> .
"""


def random_object(chance, variables=(), depth=2):
    def pick(terms):
        return chance.choice(variables if variables and chance.random() < 0.7 else terms)

    if depth and chance.random() < 0.45:
        return f"<<( {pick(NAMES)} {pick(PROPERTIES)} {random_object(chance, variables, depth - 1)} )>>"
    return pick([*NAMES, '"x"', '"x"@en--ltr'])


def random_group(chance, depth=2):
    variables = [f"?{each}" for each in "vwxyz"]
    one, other = chance.sample(variables, 2)
    subject = chance.choice([one, one, NAMES[0]])
    pattern = f"{subject} {chance.choice(PROPERTIES)} {random_object(chance, variables)} ."
    if not depth:
        return pattern
    inner = random_group(chance, depth - 1)
    best = f"SELECT {one} ?top {{ {one} <urn:p> ?top FILTER(isIRI(?top)) }} ORDER BY DESC(?top) LIMIT 1"
    count = f"SELECT {one} (COUNT(*) AS ?n{depth}) {{ {inner} {one} ?k [] }} GROUP BY {one}"
    return pattern + chance.choice(
        [
            inner,
            f"OPTIONAL {{ {inner} }}",
            f"FILTER EXISTS {{ {inner} }}",
            f"LATERAL {{ {inner} }}",
            f"LATERAL {{ {inner} FILTER(!sameTerm({one}, {other})) }}",
            f"{one} ?any [] LATERAL {{ {best} }}",
            f"{one} ?any [] LATERAL {{ {count} }}",
            f"BIND(isTRIPLE({one}) || hasLANGDIR({other}) AS ?b{depth})",
        ]
    )


@pytest.mark.parametrize("seed", range(3))
def test_random_queries_agree_with_oxigraph(network, seed):
    chance, judge = random.Random(seed), ox.Store()
    document = "".join(
        f"{chance.choice(NAMES)} {chance.choice(PROPERTIES)} {random_object(chance)} .\n" for _ in range(70)
    )
    network.publish(document)
    judge.load(document, ox.RdfFormat.N_TRIPLES)
    judged = 0
    for number in range(80):
        text = f"SELECT ?v ?w ?x ?y ?z ?top ?n1 ?n2 ?b1 ?b2 {{ {random_group(chance)} }}"
        try:
            solutions = list(judge.query(text))
        except RuntimeError:  # Oxigraph fails where a bound variable would make a literal an inner subject
            continue
        judged += 1
        wanted = Counter(tuple("" if term is None else term_text(term) for term in row) for row in solutions)
        assert Counter(network.clients[number % 3].rows(text)) == wanted, text
    assert judged > 60


def test_a_pattern_inside_a_triple_term_reads_only_what_matches(network):
    network.publish(
        "".join(f"<urn:s{n}> <urn:p{n // 5}> {n} {{| <urn:by> <urn:w{n}> |}} .\n" for n in range(3000))
    )
    for pattern, count in (
        ("<< <urn:s7> ?p ?o >> <urn:by> ?who", 1),
        ("<< ?s ?p 7 >> <urn:by> ?who", 1),
        ("<< ?s <urn:p7> ?o >> <urn:by> ?who", 5),
        ("?s <urn:p7> ?o {| <urn:by> ?who |}", 5),
        ("?s ?p ?o {| <urn:by> <urn:w7> |}", 1),
    ):
        text = f"SELECT * {{ {pattern} }}"
        assert len(network.rows(text)) == count
        steps = network.post("/query", text, explain="true").json["steps"]
        assert max(step["rows"] for step in steps) <= count, pattern
    assert network.update("DELETE WHERE { ?r rdf:reifies <<( ?s <urn:p7> ?o )>> }")["removed"] == 5
    assert not network.ask("ASK { << ?s <urn:p7> ?o >> }")


@pytest.mark.parametrize("copies", [1, 900])
def test_every_format_that_has_them_keeps_them(network, copies):
    document = DOCUMENT + "".join(
        f":s{number} :p <<( :a :b {number} )>>, 'x'@en--rtl ." for number in range(copies)
    )
    network.publish(document)
    stored = read(network.get("/store").body, keep_labels=True)
    assert canonical(stored) == canonical(ox.parse(document, ox.RdfFormat.TURTLE))
    for format in (formats.TURTLE, formats.TRIG, formats.N_TRIPLES, formats.RDF_XML):
        body = network.get("/store", {"Accept": format.media_type}).ok().body
        assert canonical(read(body, format)) == canonical(stored), format.name
    for format in (formats.JSON, formats.XML, formats.TSV):
        body = network.post("/query", "SELECT * { ?s ?p ?o }", {"Accept": format.media_type}).body
        assert set(zip(*results.read(body, format).columns.values(), strict=True)) == {
            each[:3] for each in stored
        }
    assert (
        "<<( http://example.org/a"
        in network.post("/query", "SELECT * { ?s ?p ?o }", {"Accept": "text/csv"}).text
    )
    as_json_ld = {"Accept": formats.JSON_LD.media_type}
    assert "cannot hold" in network.post("/query", "CONSTRUCT WHERE { ?s ?p ?o }", as_json_ld).problem(400)
    directed = network.post("/query", "CONSTRUCT { <a:s> <a:p> 'x'@en--rtl } {}", as_json_ld).body
    assert read(directed) == {("<a:s>", "<a:p>", '"x"@en--rtl', None)}
    functions = "SELECT DISTINCT (LANG(?o) AS ?l) (DATATYPE(?o) AS ?d) (isIRI(?o) AS ?i) "
    functions += "{ ?s <http://example.org/p> ?o }"
    assert [
        (language, datatype[-14:], is_iri[:7]) for language, datatype, is_iri in network.rows(functions)
    ] == [
        ("", "", '"false"'),
        ('"en"', "dirLangString>", '"false"'),
    ]


def test_the_sdk_has_types_for_them(network):
    claim = atlas.TripleTerm(URIRef("urn:a"), URIRef("urn:p"), atlas.DirectedLiteral("x", "ar", "rtl"))
    with atlas.connect(network.url) as store:
        changes = store.subscribe("SELECT ?o { << <urn:a> ?p ?o >> }")
        assert not next(changes).rows
        store.update("INSERT { [] rdf:reifies ?claim } WHERE {}", parameters={"claim": claim})
        assert list(next(changes).rows) == [(claim.object,)]
        changes.close()
        graph = store.query("CONSTRUCT WHERE { ?s ?p ?o }").to_graph()
        assert pickle.loads(pickle.dumps(list(graph.objects()))) == [claim]
        assert store.publish(graph).statements == 1
    assert claim.object != Literal("x", lang="ar")


def test_endless_nesting_is_refused_and_the_node_lives(network):
    deep = "<a:s> <a:p> " + "<<( <a:s> <a:p> # )>>\n" * 100_000 + "1" + " )>>" * 100_000 + " ."
    assert "nested more than 64" in network.post("/publish", deep).problem(413)
    with pytest.raises(LimitExceeded):
        list(within_depth(deep[at : at + 7].encode() for at in range(0, 3000, 7)))
    assert network.ask("ASK {}")


@pytest.mark.parametrize("subject", ["<<( <urn:a> <urn:b> <urn:c> )>>", "'text'"])
def test_written_data_that_is_not_rdf_is_refused_whole(network, subject):
    update = f"INSERT DATA {{ <urn:a> <urn:p> 1 . {subject} <urn:source> <urn:wiki> }}"
    assert "cannot be a subject" in network.post("/update", update).problem(400)
    assert not network.ask("ASK { ?s ?p ?o }")


def test_an_annotation_to_delete_needs_a_reifier(network):
    update = "DELETE WHERE { <urn:a> <urn:p> <urn:b> {| <urn:since> ?x |} }"
    assert "as in ~ ?r" in network.post("/update", update).problem(400)
