"""The rdflib plugin does what rdflib's own memory store does."""

import random
from collections import Counter
from functools import partial

import pyshacl
import pytest
import rdflib.plugin
from rdflib import RDF, SH, XSD, BNode, Dataset, Graph, Literal, Namespace, URIRef, Variable
from rdflib.collection import Collection
from rdflib.compare import isomorphic
from rdflib.exceptions import ParserError
from rdflib.parser import StringInputSource
from rdflib.plugins.parsers.nquads import NQuadsParser
from rdflib.plugins.sparql import prepareQuery

import atlas

E = Namespace("http://e/")

# An installed Atlas does this through its entry point.
rdflib.plugin.register("Atlas", rdflib.store.Store, "atlas.rdflib_store", "AtlasStore")

pytestmark = pytest.mark.filterwarnings("ignore::DeprecationWarning:rdflib")


@pytest.fixture(scope="module")
def embedded(tmp_path_factory):
    with atlas.open(tmp_path_factory.mktemp("plugin")) as store:
        yield store


@pytest.fixture
def store(embedded):
    embedded.update("DROP ALL")
    return embedded


@pytest.mark.parametrize("name", [None, E.graph])
def test_a_graph(store, name):
    ours, theirs, node = Graph(store="Atlas", identifier=name), Graph(), BNode()
    ours.open(store)
    store.publish("<a:s> <a:p> <a:o> .", graph="a:elsewhere")
    for graph in (ours, theirs):
        graph.bind("e", E)
        graph.parse(
            data='@prefix e: <http://e/> . e:a e:knows e:b, [ e:name "c" ] ; e:age 30 .', format="turtle"
        )
        graph.add((node, E.name, Literal('"quoted"\n', lang="en")))
        graph.addN([(E.b, E.knows, node, graph), (E.b, E.age, Literal(0), graph)])
        Collection(graph, E.list, [Literal(1), Literal(2)])
        graph.set((E.a, E.age, Literal(31)))
        graph.update(
            "DELETE { ?s e:knows ?o } INSERT { ?s e:met ?o } WHERE { ?s e:knows ?o }", initBindings={"o": E.b}
        )
    assert isomorphic(ours, theirs) and len(ours) == len(theirs)
    assert ours.value(ours.value(E.b, E.knows), E.name) == Literal('"quoted"\n', lang="en")
    assert list(ours.subjects(E.age, Literal(0))) == [E.b]
    text = "SELECT ?s ?n ?x { ?s e:age ?n } ORDER BY ?n"
    assert (
        list(ours.query(text)) == list(ours.query(prepareQuery(text, {"e": E}))) == list(theirs.query(text))
    )
    assert ours.query("ASK { ?s e:age ?n }", initBindings={"n": Literal(31)}).askAnswer is True
    assert isomorphic(ours.query("CONSTRUCT WHERE { ?s ?p ?o }").graph, theirs)
    ours.remove((None, None, None))
    assert len(ours) == 0 and len(store.query("SELECT * { GRAPH ?g { ?s ?p ?o } }")) == 1


def test_a_dataset(store):
    ours, theirs = Dataset(store="Atlas"), Dataset()
    ours.open(store)
    for dataset in (ours, theirs):
        dataset.parse(
            data="@prefix e: <http://e/> . e:a e:p 1 . e:g { e:a e:p 1, 2 } e:h { e:a e:p 3 }", format="trig"
        )
        dataset.graph(E.i).add((E.b, E.p, Literal(4)))
        dataset.remove_graph(E.h)
    assert set(ours.quads()) == set(theirs.quads())
    assert {graph.identifier for graph in ours.graphs()} == {graph.identifier for graph in theirs.graphs()}
    text = "SELECT ?g ?o { { ?s ?p ?o } UNION { GRAPH ?g { ?s ?p ?o FILTER(?o > 1) } } }"
    assert set(ours.query(text)) == set(theirs.query(text))
    for dataset in (ours, theirs):
        dataset.remove((E.a, None, Literal(1)))
    assert set(ours.quads()) == set(theirs.quads())

    store.update("DROP ALL")
    store.publish(theirs)
    assert set(ours.quads()) == set(theirs.quads())


def test_a_graph_opens_on_a_url(url, graph):
    remote = Graph(store="Atlas", identifier=graph)
    with pytest.raises(atlas.AtlasError, match="not open"):
        len(remote)
    remote.open(url)
    assert len(remote.add((E.a, E.p, E.b))) == 1
    remote.close()


def opened(store, kind=Graph, **options):
    graph = kind(store="Atlas", **options)
    graph.open(store)
    return graph


@pytest.mark.parametrize("format", ["nquads", "hext", "trig", "json-ld", "turtle", "nt", "xml", "trix"])
@pytest.mark.parametrize("kind", [Graph, partial(Graph, identifier=E.g), Dataset])
def test_parsing_only_adds_and_is_one_write(store, monkeypatch, kind, format):
    source = Dataset() if format in ("nquads", "hext", "trig", "trix") else Graph()
    source.parse(data="@prefix e: <http://e/> . e:a e:p [ e:q 1, 2 ], (3 4) .", format="turtle")
    store.publish("<a:s> <a:p> <a:o> .")
    graph, sent, send = opened(store, kind), [], store._transport.send
    with monkeypatch.context() as patch:
        patch.setattr(store._transport, "send", lambda request: sent.append(request.path) or send(request))
        graph.parse(data=source.serialize(format=format), format=format)
    assert sent == ["/publish"]
    assert store.query("ASK { <a:s> <a:p> <a:o> }")
    assert len(store.query("SELECT * { ?s ?p ?o }", union_default_graph=True)) == 1 + len(source)


def test_a_parser_called_directly_only_adds(store):
    graph = opened(store).add((E.a, E.p, E.b))
    NQuadsParser().parse(StringInputSource("<a:s> <a:p> <a:o> .\n"), graph)
    assert len(graph) == 2


def test_a_faulty_document_stores_nothing_and_a_patch_keeps_its_order(store):
    graph = opened(store, Dataset)
    with pytest.raises(ParserError):
        graph.parse(data="<a:s> <a:p> 1 .\n<a:s> <a:p>", format="nt")
    with pytest.raises(SyntaxError):
        graph.parse(data="<a:s> <a:p> 1 . <a:s> <a:p> ; .", format="turtle")
    assert len(graph) == 0
    graph.parse(data="A <a:s> <a:p> <a:1> .\nD <a:s> <a:p> <a:1> .\nA <a:s> <a:p> <a:2> .\n", format="patch")
    assert list(graph.objects()) == [URIRef("a:2")]


def test_a_graph_that_a_blank_node_names_is_not_the_default_graph(store):
    opened(store, Dataset).parse(data='<a:s> <a:p> "1" .\n<a:s> <a:p> "2" _:g .\n', format="nquads")
    dataset = opened(store, Dataset)
    (blank,) = [graph for graph in dataset.graphs() if isinstance(graph.identifier, BNode)]
    assert list(blank.objects()) == [row.o for row in blank.query("SELECT ?o { ?s ?p ?o }")] == [Literal("2")]
    dataset.remove_graph(blank)
    assert list(dataset.objects()) == [Literal("1")] and len(dataset) == 1


@pytest.mark.parametrize(
    ("update", "left"),
    [
        ("CLEAR DEFAULT", {(None, 0), (E.h, 2)}),
        ("PREFIX d: <a:> drop silent # ALL\n default;", {(None, 0), (E.h, 2)}),
        ("MOVE DEFAULT TO <http://e/h>", {(None, 0), (E.h, 1)}),
        ("COPY <http://e/h> TO DEFAULT", {(None, 0), (E.g, 2), (E.h, 2)}),
        ("DELETE DATA { <a:s> <a:p> 1, '} ; DROP ALL', 1.5 }", {(None, 0), (E.h, 2)}),
    ],
)
def test_default_is_the_graph_that_is_updated(store, update, left):
    store.publish(
        "<a:s> <a:p> 0 . <http://e/g> { <a:s> <a:p> 1 } <http://e/h> { <a:s> <a:p> 2 }", format="trig"
    )
    opened(store, identifier=E.g).update(update)
    rows = store.query("SELECT ?g ?o { { ?s ?p ?o } UNION { GRAPH ?g { ?s ?p ?o } } }")
    assert {(row.g, int(row.o)) for row in rows} == left


@pytest.mark.parametrize("name", [None, E.g])
@pytest.mark.parametrize(
    "update", ["CLEAR ALL", "CLEAR DEFAULT; drop silent named", 'VERSION "1.2" CLEAR ALL']
)
def test_a_graph_cannot_empty_the_others(store, name, update):
    store.publish("<a:s> <a:p> 0 .", graph=E.h)
    with pytest.raises(atlas.BadQuery, match="Dataset"):
        opened(store, identifier=name).update(update)
    assert store.query("ASK { GRAPH ?g { ?s ?p ?o } }")


def test_a_union_removes_by_a_triple_term_with_variables(store):
    store.publish("<a:s> <a:p> <<( <a:x> <a:y> 1 )>>, <<( <a:x> <a:y> 2 )>> .", graph=E.h)
    opened(store, Dataset, default_union=True).update("DELETE WHERE { ?s <a:p> <<( ?x ?y 1 )>> }")
    assert [int(row.o.object) for row in store.query("SELECT ?o { GRAPH ?g { ?s ?p ?o } }")] == [2]


def test_rdflib_s_turtle_keeps_triple_terms_and_directions(store):
    store.publish('<a:s> <a:p> <<( <a:x> <a:y> 1 )>>, <<( <a:x> <a:y> 2 )>>, "x"@ar--rtl, <a:o> .')
    everything = "CONSTRUCT WHERE { ?s ?p ?o }"
    before = set(store.query(everything))
    store.publish(store.query(everything).to_graph().serialize(format="turtle"))
    assert set(store.query(everything)) == before


def test_an_update_refuses_an_unused_binding(store):
    graph = opened(store).add((E.a, E.p, E.b))
    with pytest.raises(atlas.BadInput, match="no such variable"):
        graph.update("DELETE WHERE { ?subject ?p ?o }", initBindings={"s": E.c})
    assert len(graph) == 1


@pytest.mark.parametrize(
    "triple",
    [(Literal(1), E.p, BNode()), (E.a, BNode(), E.b), (E.a, E.p, Variable("x")), (URIRef("a"), E.p, E.b)],
)
def test_what_is_not_rdf_is_refused(store, triple):
    graph = opened(store)
    with pytest.raises((atlas.BadInput, TypeError)):
        graph += [(E.a, E.p, E.b), triple]
    assert len(graph) == 0


def test_a_missing_folder_is_made_only_when_asked(tmp_path):
    graph = Graph(store="Atlas")
    assert graph.open(str(tmp_path / "new"), create=False) == rdflib.store.NO_STORE
    assert not (tmp_path / "new").exists()
    with pytest.raises(atlas.AtlasError, match="create=True"):
        len(graph)
    for create in (True, False):
        assert graph.open(str(tmp_path / "new"), create=create) == rdflib.store.VALID_STORE
        assert len(graph.add((E.a, E.p, Literal(create)))) == 2 - create
        graph.close()


def test_a_program_that_writes_to_a_new_folder_without_create_still_works(tmp_path):
    graph = Graph(store="Atlas")
    graph.open(str(tmp_path / "new"))
    with pytest.warns(UserWarning, match="create=True"):
        graph.add((E.a, E.p, E.b))
    graph.close()
    assert graph.open(str(tmp_path / "new")) == rdflib.store.VALID_STORE and len(graph) == 1
    graph.close()


SHAPES = """
@prefix e: <http://e/> . @prefix sh: <http://www.w3.org/ns/shacl#> .
e:Shape sh:targetClass e:Person ;
    sh:property [ sh:path e:name ; sh:minCount 1 ],
        [ sh:path [ sh:oneOrMorePath e:knows ] ; sh:class e:Person ],
        [ sh:path e:age ; e:below 100 ] ;
    sh:sparql [ sh:select "SELECT $this (?age AS ?value) { $this <http://e/age> ?age FILTER(?age < 0) }" ] .
e:Below a sh:ConstraintComponent ; sh:parameter [ sh:path e:below ] ;
    sh:validator [ a sh:SPARQLAskValidator ; sh:ask "ASK { FILTER($value < $below) }" ] .
"""
PEOPLE = """
@prefix e: <http://e/> .
e:a a e:Person ; e:name "A" ; e:age -1 ; e:knows [ a e:Person ; e:age 200, -2 ; e:knows e:c ] .
"""


@pytest.mark.parametrize("options", [{}, {"inference": "rdfs"}, {"sparql_mode": True}, {"advanced": True}])
@pytest.mark.parametrize("kind", [Graph, partial(Graph, identifier=E.g), Dataset])
def test_pyshacl_reports_the_same_on_both_stores(store, kind, options):
    def violations(graph):
        graph.parse(data=PEOPLE, format="turtle")
        _, report, _ = pyshacl.validate(graph, shacl_graph=Graph().parse(data=SHAPES), **options)
        return Counter(report.objects(None, SH.sourceConstraintComponent))

    ours = violations(opened(store, kind))
    assert ours == violations(kind()) and len(ours) == 4


NODES = [E.a, E.b, BNode("n"), BNode("any label")]
PREDICATES = [E.p, RDF.type]
OBJECTS = [
    *NODES,
    Literal(0),
    Literal(""),
    Literal('"x"\n', lang="en"),
    Literal("1.50", datatype=XSD.decimal),
]
QUERIES = [
    "SELECT ?s ?o { ?s e:p ?o }",
    "SELECT * { ?s rdf:type ?o OPTIONAL { ?o ?p ?x } } # ?unused",
    "SELECT ?p ?o { <a> ?p ?o FILTER(?p != '?unused') }",
    "ASK { ?s ?p 0 }",
    "CONSTRUCT { ?s e:q ?o } WHERE { ?s ?p ?o }",
]
UPDATES = [
    "INSERT { ?s a ?o } WHERE { ?s e:p ?o }",
    "DELETE { ?s e:p ?o } WHERE { ?s ?p ?o FILTER(isLiteral(?o)) }",
    "INSERT { ?o e:p 0 } WHERE { ?s a ?o FILTER(isIRI(?o)) }",
]
# Not for a Dataset without `default_union`, where Memory removes from graphs that it does not read.
REMOVALS = [
    "DELETE WHERE { ?s e:p ?graph }",
    "DELETE WHERE { ?s e:p 0 ; a 0 }",
    "DELETE DATA { e:a e:p 0, e:b }",
]


def random_calls(choose):
    """Two functions of a store's views: one changes the store, and one reads it."""
    triple = tuple(map(choose.choice, (NODES, PREDICATES, OBJECTS)))
    more = [tuple(map(choose.choice, (NODES, PREDICATES, OBJECTS))) for _ in range(6)]
    pattern = tuple(term if choose.random() < 0.6 else None for term in triple)
    graph, dataset = choose.choice(["default", "g", "h"]), choose.choice(["dataset", "union"])
    view, name = choose.choice([graph, dataset]), choose.choice([E.g, E.h])
    bindings = choose.choice([{}, {"s": triple[0]}])
    query, update, removal = map(choose.choice, (QUERIES, UPDATES, REMOVALS))
    format = choose.choice(["nt", "turtle", "xml", "json-ld", "trig"])
    document = Graph()
    document += [each for each in more if not any(isinstance(term, BNode) for term in each)]
    text = document.serialize(format="turtle" if format == "trig" else format)

    def answer(views):
        result = views[view].query(
            query, initNs={"e": E}, initBindings=bindings | {"unused": E.a}, base=str(E)
        )
        return result.type, Counter(frozenset(row.items()) for row in result.bindings or ()) or set(result)

    changes = [
        lambda views: views[view].add(triple),
        lambda views: views[dataset].addN((*each, name) for each in more),
        lambda views: views[graph].__iadd__(more),
        lambda views: views[graph].set(triple),
        lambda views: views[view].remove(pattern),
        lambda views: views[dataset].remove_graph(name),
        lambda views: views[view].parse(data=text, format=format),
        lambda views: views[view].update(update, initNs={"e": E}, initBindings=bindings),
        lambda views: views[view.replace("dataset", "union")].update(removal, initNs={"e": E}),
        lambda views: views[graph].update("CLEAR DEFAULT"),
    ]
    reads = [
        lambda views: (Counter(views[view].triples(pattern)), triple in views[view], len(views[view])),
        lambda views: set(views[view].subject_objects(E.p / RDF.type)),
        lambda views: {each.identifier for each in views[dataset].graphs(triple)},
        answer,
        answer,
    ]
    return choose.choice(changes), choose.choice(reads)


@pytest.mark.parametrize("seed", range(4))
def test_random_calls_agree_with_the_memory_store(store, seed):
    def views_of(dataset):
        graphs = {"default": dataset.default_graph, "g": dataset.graph(E.g), "h": dataset.graph(E.h)}
        return graphs | {"dataset": dataset, "union": Dataset(dataset.store, default_union=True)}

    choose, ours, theirs = random.Random(seed), views_of(opened(store, Dataset)), views_of(Dataset())
    for step in range(40):
        change, read = random_calls(choose)
        change(ours)
        change(theirs)
        assert read(ours) == read(theirs), step
        assert set(ours["dataset"].quads()) == set(theirs["dataset"].quads()), step
