"""What /sparql says about itself, in the SPARQL 1.1 Service Description vocabulary."""

from __future__ import annotations

import polars as pl

from atlas.rdf.answers import Statements
from atlas.rdf.terms import RDF_TYPE, Term, iri

_SD = "http://www.w3.org/ns/sparql-service-description#"
_FORMATS = "http://www.w3.org/ns/formats/"
_GRAPH_FORMATS = ("Turtle", "N-Triples", "RDF_XML", "JSON-LD", "N-Quads", "TriG", "N3")
_RESULT_FORMATS = tuple(f"SPARQL_Results_{name}" for name in ("JSON", "XML", "CSV", "TSV"))


def service_description(endpoint: Term, fetches: bool) -> Statements:
    facts = [
        ("endpoint", endpoint),
        ("defaultEntailmentRegime", iri("http://www.w3.org/ns/entailment/Simple")),
        *(("supportedLanguage", iri(_SD + name)) for name in ("SPARQL11Query", "SPARQL11Update")),
        *(("resultFormat", iri(_FORMATS + name)) for name in _RESULT_FORMATS + _GRAPH_FORMATS),
        *(("inputFormat", iri(_FORMATS + name)) for name in _GRAPH_FORMATS),
        *([("feature", iri(_SD + "BasicFederatedQuery"))] if fetches else []),
    ]
    rows = [(RDF_TYPE, iri(_SD + "Service")), *((iri(_SD + name), value) for name, value in facts)]
    return Statements(pl.DataFrame([("_:service", *row) for row in rows], list("spo"), orient="row"))
