"""The rdflib plugin does what rdflib's own memory store does."""

import pytest
import rdflib.plugin
from rdflib import BNode, Dataset, Graph, Literal, Namespace
from rdflib.collection import Collection
from rdflib.compare import isomorphic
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
