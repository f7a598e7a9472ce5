"""RDF4J's parameters, and how they map to those of Atlas."""

from __future__ import annotations

import re
from typing import TypeAlias

from aiohttp import web

from atlas.errors import BadInput
from atlas.rdf.terms import Term, is_iri, is_resource
from atlas.server.api import answers
from atlas.server.api.call import HttpCall
from atlas.server.api.options import Options, as_iri
from atlas.server.api.routing import Parameter
from atlas.server.requests.datasets import RDFLIB_DEFAULT
from atlas.server.requests.parameters import read_term

REPOSITORY = "/repositories/atlas"
TEXT = "text/plain"

# Graphs, among which None is the default one. No graphs at all stand for every graph.
Contexts: TypeAlias = tuple[Term | None, ...]
# A subject, predicate and object, each None where any will do.
Match: TypeAlias = tuple[Term | None, Term | None, Term | None]

DEFAULT_GRAPH_NAMES = (
    "<http://rdf4j.org/schema/rdf4j#nil>",
    "<http://www.openrdf.org/schema/sesame#nil>",
    RDFLIB_DEFAULT,
)
_SYNONYMS = {"baseURI": "base", "queryLn": "lang", "preserveNodeId": "keep-labels"}
# rdflib's client joins several contexts with commas.
_BETWEEN_CONTEXTS = re.compile(r"(?<=>),(?=<)")

CONTEXT = Parameter("context", "A graph in N-Triples, or `null` for the default one", repeatable=True)
BASE = Parameter("baseURI", "The IRI that relative IRIs resolve against")
MATCHING = (
    Parameter("subj", "The subject, in N-Triples"),
    Parameter("pred", "The predicate, in N-Triples"),
    Parameter("obj", "The object, in N-Triples"),
    CONTEXT,
)


def translate(options: Options) -> None:
    """Give the parameters the names and values that the other routes know."""
    for theirs, ours in _SYNONYMS.items():
        if theirs in options:
            options.put(ours, *options.all(theirs))
            options.put(theirs)
    if options.all("timeout") == ["0"]:
        options.put("timeout")
    for name in ("default-graph-uri", "using-graph-uri"):
        if any(value == "null" or f"<{value}>" in DEFAULT_GRAPH_NAMES for value in options.all(name)):
            if len(options.all(name)) > 1:
                raise BadInput(f"{name} may name the default graph or other graphs, but not both")
            options.put(name, RDFLIB_DEFAULT)


def contexts(options: Options) -> Contexts:
    values = [each for value in options.all("context") for each in _BETWEEN_CONTEXTS.split(value)]
    graphs = [None if value == "null" else _term("context", value) for value in values]
    return tuple(dict.fromkeys(None if graph in DEFAULT_GRAPH_NAMES else graph for graph in graphs))


def only_contexts(options: Options) -> Contexts:
    """Ignoring another way to name a graph would let a request that is meant for one change them all."""
    if "graph" in options or "default" in options:
        raise BadInput("name a graph here with context=<IRI>, or the default graph with context=null")
    return contexts(options)


def graphs_in(options: Options, name: str) -> Contexts:
    """The graphs in a parameter whose values are bare IRIs."""
    graphs = [None if value == "null" else as_iri(name, value) for value in options.all(name)]
    return tuple(dict.fromkeys(None if graph in DEFAULT_GRAPH_NAMES else graph for graph in graphs))


def match(options: Options) -> Match:
    subject, predicate, object = (
        None if (value := options.text(name)) is None else _term(name, value)
        for name in ("subj", "pred", "obj")
    )
    return subject, predicate, object


def plain_text(call: HttpCall, value: object) -> web.Response:
    return answers.whole(call.request, str(value).encode(), f"{TEXT}; charset=utf-8")


def _term(name: str, value: str) -> Term:
    # rdflib's client writes a literal with a line break as Turtle does.
    term = read_term(value, turtle=value.startswith('"""'))
    if term is None or (name != "obj" and not is_resource(term)) or (name == "pred" and not is_iri(term)):
        kind = {"pred": "an IRI", "obj": "a term"}.get(name, "an IRI or blank node")
        raise BadInput(
            f"the parameter {name} is {value[:200]!r}, but must be {kind} in N-Triples, "
            "such as <http://example.org/>"
        )
    return term
