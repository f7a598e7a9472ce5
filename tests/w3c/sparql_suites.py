"""The data and expected results that SPARQL's evaluation tests name."""

import pyoxigraph as ox

from atlas.rdf.reading.checking import term_text
from atlas.rdf.terms import iri
from tests.w3c import manifests

SUITES = ("sparql/sparql10/manifest.ttl", "sparql/sparql11/manifest-all.ttl", "sparql/sparql12/manifest.ttl")

_RESULT_FORMATS = {
    ".srx": ox.QueryResultsFormat.XML,
    ".srj": ox.QueryResultsFormat.JSON,
    ".tsv": ox.QueryResultsFormat.TSV,
}


def statements(address, graph=None):
    """A file's statements as (s, p, o, g) texts, with blank nodes of their own."""
    path = manifests.root() / address.removeprefix(manifests.BASE)
    quads = ox.parse(path=path, base_iri=address, rename_blank_nodes=True)
    return [
        (
            *map(term_text, quad.triple),
            graph if isinstance(quad.graph_name, ox.DefaultGraph) else str(quad.graph_name),
        )
        for quad in quads
    ]


def query_data(action):
    default = [quad for file in action.all("qt:data") for quad in statements(file.value)]
    named = [quad for file in action.all("qt:graphData") for quad in statements(file.value, iri(file.value))]
    return default + named


def update_data(state):
    quads = [quad for file in state.all("ut:data") for quad in statements(file.value)]
    for graph in state.all("ut:graphData"):
        quads += statements(graph.get("ut:graph").value, iri(graph.get("rdfs:label").value))
    return quads


def as_rows(quads):
    return [{name: term for name, term in zip("spog", quad, strict=True) if term} for quad in set(quads)]


def read_results(body, suffix):
    """A boolean; or the variables, and the rows."""
    parsed = ox.parse_query_results(body, _RESULT_FORMATS[suffix])
    if isinstance(parsed, ox.QueryBoolean):
        return bool(parsed)
    names = [variable.value for variable in parsed.variables]
    return names, [{name: term_text(row[name]) for name in names if row[name] is not None} for row in parsed]


def expected(file):
    """As `read_results`; a graph has no variables. Older tests write their tables as RDF."""
    if file.path.suffix in _RESULT_FORMATS:
        return read_results(file.path.read_bytes(), file.path.suffix)
    for resource in manifests.read(file.value):
        if boolean := resource.get("rs:boolean"):
            return boolean.value == "true"
        if resource.get("rdf:type") and resource.kind == "ResultSet":
            solutions = resource.all("rs:solution")
            solutions.sort(key=lambda each: int(each.get("rs:index").value) if each.get("rs:index") else 0)
            return [name.value for name in resource.all("rs:resultVariable")], list(map(_row, solutions))
    return None, as_rows(statements(file.value))


def _row(solution):
    return {
        each.get("rs:variable").value: str(each.get("rs:value").term) for each in solution.all("rs:binding")
    }
