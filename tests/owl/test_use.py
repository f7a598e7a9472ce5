"""OWL 2 RL as users meet it: on real ontologies, with graphs and large cliques, and by its two questions."""

import asyncio
import lzma
import tarfile
from unittest.mock import Mock, patch

import pytest
import rdflib

import atlas
from atlas.engine.owl import reasoner
from atlas.engine.owl.datatypes import has_value
from atlas.engine.owl.model import Model
from atlas.engine.owl.proofs import Inference, Prover
from atlas.limits import MB, Limits
from atlas.rdf.terms import RDF_TYPE, XSD, iri, literal
from tests.owl.judge import closure, is_compared
from tests.support.clients import output, run
from tests.support.served import served

PROLOGUE = "PREFIX : <urn:> PREFIX owl: <http://www.w3.org/2002/07/owl#> "
PUBLISHED = [4, 0, 6, 34, 719, 7790, 67, 7790, 208, 4, 224, 15, 1, 5916]


def insert(network, data):
    network.update(f"{PROLOGUE} INSERT DATA {{ {data} }}")


def rows(network, text, **options):
    return [
        " ".join(row).replace("<urn:", "").replace(">", "")
        for row in network.rows(PROLOGUE + text, inference="owl", **options)
    ]


@pytest.mark.parametrize("nodes", [1, 5])
def test_lubm_gives_the_published_answers(public_data, tmp_path, nodes):
    folder = public_data / "lubm"
    with served(tmp_path, nodes, replicas=1) as network:
        network.publish((folder / "univ-bench.owl").read_bytes())
        network.publish(lzma.decompress((folder / "lubm-1.nt.xz").read_bytes()))
        texts = [(folder / "reference" / f"q{number}.rq").read_text() for number in range(1, 15)]
        assert [len(network.rows(text, inference="owl")) for text in texts] == PUBLISHED


@pytest.mark.slow
@pytest.mark.timeout(1800)
def test_brick_and_its_buildings_equal_the_closure(public_data, network):
    with tarfile.open(public_data / "ontologies" / "brick.tar.xz") as archive:
        for member in archive:
            if member.name.endswith(".ttl"):
                network.publish(archive.extractfile(member).read())
    with atlas.connect(network.url) as store:
        wanted = closure(store.query("CONSTRUCT WHERE { ?s ?p ?o }").to_graph())
    assert set(filter(is_compared, network.rows("SELECT * { ?s ?p ?o }", inference="owl"))) == wanted


def test_a_large_clique_costs_its_square_only_when_that_is_asked_for(tmp_path):
    links = "".join(
        f"<urn:x{n}> <http://www.w3.org/2002/07/owl#sameAs> <urn:x{n + 1}> .\n" for n in range(20_000)
    )
    with served(tmp_path, limits=Limits(max_query_memory=32 * MB)) as network:
        network.publish(links + "<urn:x7> <urn:name> 'seven' ; <urn:near> <urn:x9> .")
        assert rows(network, "SELECT ?n { :x19999 :name ?n }") == ['"seven"']
        assert len(rows(network, "SELECT ?x { :x3 owl:sameAs ?x }")) == 20_001
        assert len(rows(network, "SELECT DISTINCT ?x { ?x :near ?y }")) == 20_001
        assert network.ask(PROLOGUE + "ASK { ?x owl:sameAs ?y }", inference="owl")
        network.post("/query", PROLOGUE + "SELECT * { ?x owl:sameAs ?y }", inference="owl").problem(413)


def test_keys_graphs_paths_updates_and_literals(network):
    insert(
        network,
        """GRAPH :schema { :Car owl:hasKey (:plate :land) . :owns owl:inverseOf :ownedBy ; rdfs:range :Asset }
        :a a :Car ; :plate 1 ; :land :pl ; :ownedBy :ann . :b a :Car ; :plate 1 ; :land :pl .
        :ann :owns "text" .
        :c a :Car ; :plate 1 ; :land :de . GRAPH :g { :bob :owns :d } GRAPH :h { :d :ownedBy :cyd }""",
    )
    assert rows(network, "SELECT ?x { ?x a :Asset }") == ["a", "b"]
    assert rows(network, "SELECT ?x { :b :ownedBy/:owns+ ?x }") == ['"text"', "a", "b"]
    assert rows(network, "SELECT ?g ?x { GRAPH ?g { :d :ownedBy ?x } }") == ["g bob", "h cyd"]
    assert (
        rows(network, "SELECT ?x (COUNT(*) AS ?n) { ?x :ownedBy :ann } GROUP BY ?x ORDER BY ?x LIMIT 1")[0][0]
        == "a"
    )
    assert len(network.rows("select X from {X}ownedBy{Y}", inference="owl")) == 4
    assert "RQL's ^" in network.post("/query", "^Car", inference="owl").problem(400)
    text = "DELETE DATA { :b :land :pl } ; INSERT { ?x :insured true } WHERE { ?x a :Asset }"
    assert network.update(PROLOGUE + text, inference="owl")["inserted"] == 1
    assert "cannot have inference=owl" in network.get(
        "/subscribe", query="SELECT * {}", inference="owl"
    ).problem(400)


@pytest.mark.parametrize(
    ("data", "rule"),
    [
        (":A owl:disjointWith :B . :C rdfs:subClassOf :A . :x a :B, :C", "cax-dw"),
        (":p a owl:FunctionalProperty . :x :p :a, :b . :a owl:differentFrom :b", "eq-diff1"),
        (":p a owl:FunctionalProperty . :x :p 1, 2", "dt-diff"),
        (":p a owl:FunctionalProperty . :x :p 1, 1.0", None),
        (":p a owl:IrreflexiveProperty ; owl:inverseOf :q . :x :q :x", "prp-irp"),
        ("[] a owl:AllDifferent ; owl:members (:a :b :c) . :a owl:sameAs :c", "eq-diff2"),
        (":p rdfs:range xsd:integer . :x :p 'one'", "dt-not-type"),
        (":p rdfs:range xsd:decimal . :x :p 1", None),
    ],
)
def test_consistency(network, data, rule):
    insert(network, data)
    report = network.get("/consistency").ok().json
    assert report["consistent"] == (rule is None)
    assert {each["rule"] for each in report["contradictions"]} == {rule} - {None}


def test_why_and_consistency_from_the_command_line_and_the_sdk(network):
    insert(network, ":in a owl:TransitiveProperty . :has owl:inverseOf :in . :a :in :b . :c :has :b")
    where = ("--url", network.url)
    lines = output("why", "urn:a", "urn:in", "urn:c", *where).splitlines()
    assert lines[0] == "1. <urn:in> rdf:type owl:TransitiveProperty  [stored]"
    assert lines[-2:] == [
        "5. <urn:b> <urn:in> <urn:c>  [prp-inv1 from 3, 4]",
        "6. <urn:a> <urn:in> <urn:c>  [prp-trp from 1, 2, 5]",
    ]
    assert run("why", "urn:c", "a", "owl:Class", *where).returncode == 1
    assert output("consistency", *where) == "The data is consistent.\n"
    insert(network, ":in a owl:IrreflexiveProperty . :c :in :a")
    assert "<urn:a> <urn:in> <urn:a>" in run("consistency", *where).stdout
    with atlas.connect(network.url) as store:
        assert store.why(*(rdflib.URIRef(f"urn:{each}") for each in ("a", "has", "a")))["steps"]
        assert store.consistency(limit=2)["complete"] is False


def test_a_rule_can_conclude_that_two_resources_are_the_same(network):
    insert(network, "owl:sameAs owl:propertyChainAxiom (:code :names) . :a :code :c ; :p :x . :c :names :b")
    assert rows(network, "SELECT ?o { :b :p ?o }") == ["x"]


@pytest.mark.parametrize(
    "data",
    [
        ":kind owl:propertyChainAxiom (:p rdf:type) . :q rdfs:domain :B . :a :p :b . :b :q :c",
        ":R owl:onProperty rdf:type ; owl:someValuesFrom :Meta . :A a :Meta . :p rdfs:domain :A",
        "rdf:type owl:propertyChainAxiom (rdf:type :under) . :a a :A . :A :under :B . :B rdfs:subClassOf :C",
        ":has owl:inverseOf rdf:type . :A :has :a . :A rdfs:subClassOf :B",
        ":is rdfs:subPropertyOf rdf:type . :a :is :A . :A rdfs:subClassOf :B",
        ":exact rdfs:subPropertyOf owl:sameAs . :A :exact :B . :A rdfs:subClassOf :C . :a a :B",
    ],
)
def test_axioms_about_the_vocabulary_itself(network, data):
    for more in (data, ":c :p :b"):
        insert(network, more)
        with atlas.connect(network.url) as store:
            wanted = closure(store.query("CONSTRUCT WHERE { ?s ?p ?o }").to_graph())
        wanted = {each for each in wanted if each[0][:5] == each[2][:5] == "<urn:"}
        for predicate, object_ in {each[1:] for each in wanted}:
            found = network.rows(f"SELECT ?s {{ ?s {predicate} {object_} }}", inference="owl")
            assert {each for each in ((s, predicate, object_) for (s,) in found) if is_compared(each)} == {
                each for each in wanted if each[1:] == (predicate, object_)
            }
        for statement in (each for each in wanted if {"<urn:a>", "<urn:c>"} & {*each}):
            assert network.get("/why", **dict(zip("spo", statement, strict=True))).json["steps"], statement


def test_a_resource_does_not_hide_two_values_of_a_functional_property(network):
    insert(network, ":p a owl:FunctionalProperty . :x :p :r, 'x'^^:unknown, 1, 2")
    assert [each["rule"] for each in network.get("/consistency").json["contradictions"]] == ["dt-diff"]


def test_some_value_can_be_from_a_datatype(network):
    prologue = PROLOGUE + "PREFIX xsd: <http://www.w3.org/2001/XMLSchema#> "
    network.publish(
        prologue
        + """:Aged owl:equivalentClass [ owl:onProperty :age ; owl:someValuesFrom xsd:nonNegativeInteger ] .
        :a :age 3 . :b :age -1, "3", :three, "x"^^xsd:integer . :c :age "4"^^xsd:byte ."""
    )
    aged = prologue + "SELECT * { ?x a :Aged }"
    assert network.rows(aged, inference="owl") == [("<urn:a>",), ("<urn:c>",)]
    network.update(prologue + "DELETE DATA { :a :age 3 } ; INSERT DATA { :a :age 3.5 . :b :age 5 }")
    assert network.rows(aged, inference="owl") == [("<urn:b>",), ("<urn:c>",)]
    with atlas.connect(network.url) as store:
        steps = store.why("urn:b", RDF_TYPE, "<urn:Aged>")["steps"]
    assert [each["statement"][2][:3] for each in steps if each["statement"][1] == "<urn:age>"] == ['"5"']


def test_patterns_that_need_only_rewriting_are_joined_at_the_holders(network):
    network.publish(
        """PREFIX : <urn:> :mother <http://www.w3.org/2000/01/rdf-schema#subPropertyOf> :parent .
        :a :mother :b ; :parent :b . :b :parent :c . :c :mother :d ."""
    )
    pattern = "{ ?x <urn:parent> ?y . ?y <urn:parent> ?z }"
    with patch.object(Model, "read", side_effect=AssertionError):
        assert network.rows(f"SELECT ?x {pattern}", inference="owl") == [("<urn:a>",), ("<urn:b>",)]
        assert "2" in network.rows(f"SELECT (STR(COUNT(*)) AS ?n) {pattern}", inference="owl")[0][0]


@pytest.mark.parametrize("name", [":a", ":b"])
def test_a_write_may_use_any_name_of_a_resource(network, name):
    network.publish(
        PROLOGUE + ":worksFor <http://www.w3.org/2000/01/rdf-schema#domain> :Employee ."
        " :Both owl:intersectionOf (:Employee :Parent) ."
        " :a owl:sameAs :b . :ann a :Parent ."
    )
    both = PROLOGUE + "ASK { :ann a :Both }"
    assert not network.ask(both, inference="owl")
    network.update(f"{PROLOGUE} INSERT DATA {{ :ann :worksFor {name} }}")
    assert network.ask(both, inference="owl")


@pytest.mark.parametrize(
    ("lexical", "own", "asked", "fits"),
    [
        ("P1D", "duration", "yearMonthDuration", False),
        ("P1D", "duration", "dayTimeDuration", True),
        ("2020-01-01T00:00:00", "dateTime", "dateTimeStamp", False),
        ("2020-01-01T00:00:00Z", "dateTime", "dateTimeStamp", True),
        ("2020-01-01", "date", "dateTime", False),
        ("1", "integer", "double", False),
        ("t", "token", "string", True),
        ("urn:a", "anyURI", "anyURI", True),
        ("urn:a", "string", "anyURI", None),
    ],
)
def test_a_datatype_has_only_its_own_values(lexical, own, asked, fits):
    assert has_value(iri(XSD + asked), literal(lexical, XSD + own)) is fits


def test_a_graph_that_does_not_exist_is_not_copied_over_another(network):
    network.update(PROLOGUE + "INSERT DATA { :A rdfs:subClassOf :B . GRAPH :g { :x :p :y } }")
    network.post("/update", "COPY <urn:typo> TO <urn:g>", inference="owl").problem(400)
    assert network.ask("ASK { GRAPH <urn:g> { ?s ?p ?o } }")


def test_inference_is_applied_or_refused_but_not_ignored(network):
    network.update(PROLOGUE + "INSERT DATA { :A owl:equivalentClass :B . :x a :A }")
    statements = network.get("/repositories/atlas/statements", subj="<urn:x>", obj="<urn:B>", inference="owl")
    assert "urn:B" in statements.ok().text
    shapes = "<urn:S> <http://www.w3.org/ns/shacl#targetClass> <urn:B> ."
    assert "inference" in network.post("/shacl", shapes, inference="owl").problem(400)


def test_a_page_or_a_count_of_a_large_clique_does_not_spell_it_out(tmp_path):
    links = " ".join(f":x{n} owl:sameAs :x{n + 1} ; :name {n} ." for n in range(2_999))
    with served(tmp_path, limits=Limits(max_query_memory=32 * MB)) as network:
        network.publish(f"{PROLOGUE} {links} :x7 :near :x9 .", graph="urn:g")
        for pattern in ("?x ?p ?y", "?x owl:sameAs ?y FILTER(?x != ?y)", "GRAPH ?g { ?x :near ?y }"):
            assert (
                len(rows(network, f"SELECT * FROM :g FROM NAMED :g {{ {pattern} }} LIMIT 9 OFFSET 4000")) == 9
            )
        assert network.ask(PROLOGUE + "ASK { GRAPH ?g { ?x :near ?y FILTER(?x != ?y) } }", inference="owl")
        assert rows(network, "SELECT (STR(COUNT(*)) AS ?n) FROM :g { ?x :near ?y }") == ['"9000000"']
        assert len(rows(network, "SELECT * FROM :g { ?x :near ?y FILTER(STRENDS(STR(?x), 'x33')) }")) == 3_000


@pytest.mark.parametrize(
    "pattern",
    ["?s ?p ?o", "?s :p ?o FILTER(?s != ?o)", "?s :p ?o . ?o :p ?z", "GRAPH ?g { ?s ?p ?o }", "?s :p ?s"],
)
def test_pages_and_counts_agree_with_the_whole_answer_under_equality(network, pattern):
    data = ":a owl:sameAs :b, :c . :d owl:sameAs :e . :a :p :d, :f, :b . :e :p :c . :f :p :a, :h"
    insert(network, f"{data} GRAPH :g {{ {data} }} GRAPH :h {{ :a owl:sameAs :f ; :p :d }}")
    whole = rows(network, f"SELECT * {{ {pattern} }}")
    pages = (f"SELECT * {{ {pattern} }} LIMIT 7 OFFSET {at}" for at in range(0, len(whole), 7))
    assert sorted(row for page in pages for row in rows(network, page)) == whole
    subjects = rows(network, f"SELECT ?s {{ {pattern} }}")
    counts = rows(network, f"SELECT ?s (STR(COUNT(*)) AS ?n) {{ {pattern} }} GROUP BY ?s")
    assert counts == sorted({f'{each} "{subjects.count(each)}"' for each in subjects})


def test_two_first_queries_at_once_leave_a_closure_that_is_used(network, monkeypatch):
    insert(network, ":within a owl:TransitiveProperty . :a :within :b . :b :within :c")
    read_axioms, query = reasoner.read_axioms, "SELECT * { :a :within ?x }"

    async def overtaken(source):
        monkeypatch.setattr(reasoner, "read_axioms", read_axioms)
        await asyncio.to_thread(rows, network, query)
        return await read_axioms(source)

    monkeypatch.setattr(reasoner, "read_axioms", overtaken)
    assert rows(network, query) == ["b", "c"]
    monkeypatch.delattr(reasoner, "close")
    assert rows(network, query) == ["b", "c"]


def test_removing_a_key_that_merged_nothing_does_not_start_the_closure_again(network):
    insert(
        network,
        """:mail a owl:InverseFunctionalProperty . :born a owl:FunctionalProperty . :rome owl:sameAs :roma .
        :a :mail 1, 2 . :b :mail 1 ; :born :rome . :c :born :rome""",
    )
    born = "SELECT ?x { ?x :born :roma }"
    assert rows(network, born) == ["a", "b", "c"]
    network.update(PROLOGUE + "DELETE DATA { :a :mail 2 . :c :born :rome }")
    with patch.object(reasoner, "close", side_effect=AssertionError):
        assert rows(network, born) == ["a", "b"]
    network.update(PROLOGUE + "DELETE DATA { :a :mail 1 }")
    assert rows(network, born) == ["b"]


@pytest.mark.parametrize(
    "axiom",
    [
        ":R owl:onProperty :from ; owl:hasValue :rome",
        ":City owl:oneOf (:rome) . :R owl:onProperty :from ; owl:someValuesFrom :City",
    ],
)
def test_a_new_name_for_an_individual_of_the_ontology_does_not_change_the_ontology(network, axiom):
    insert(network, f"{axiom} . [] a owl:AllDifferent ; owl:members (:rome :oslo) . :a :from :roma")
    assert rows(network, "SELECT * { ?x a :R }") == []
    insert(network, ":roma owl:sameAs :rome")
    with patch.object(reasoner, "close", side_effect=AssertionError):
        assert rows(network, "SELECT * { ?x a :R }") == ["a"]
    assert network.get("/why", s="urn:a", p=RDF_TYPE, o="urn:R").json["steps"]
    network.update(PROLOGUE + "DELETE DATA { :roma owl:sameAs :rome }")
    assert rows(network, "SELECT * { ?x a :R }") == []


def test_a_long_proof_looks_at_each_premise_once():
    looked = []

    class Counting(dict):
        def __contains__(self, statement):
            looked.append(statement)
            return super().__contains__(statement)

    prover, links = Prover(Mock(), Mock(merges=())), tuple((f"{n}", "=", f"{n + 1}") for n in range(100))
    prover._proved = Counting()
    for inference in (Inference(("0", "=", "100"), "eq-trans", links), *map(Inference, links)):
        prover._accept([inference])
    assert len(prover._proved) == 101 and len(looked) == 100
