"""Seeded random graphs with cycles, mixed values and three sources, and pyoxigraph as their judge."""

import random

import pyoxigraph

from atlas.rdf.terms import RDF_TYPE, RDFS, XSD, literal

EX = "http://example.org/"
PROLOGUE = f"PREFIX : <{EX}> PREFIX xsd: <{XSD}> "


def ex(name):
    return f"<{EX}{name}>"


def random_graph(seed, size=20):
    choose = random.Random(seed)
    nodes = [ex(f"n{number}") for number in range(size)]
    words = [literal("Malta"), literal("malt"), literal("Malta", language="en"), literal('a "b"\n}')]
    numbers = [literal(str(n), XSD + "integer") for n in range(6)] + [literal("2.5", XSD + "decimal")]
    objects = {
        RDF_TYPE: [ex("A"), ex("B"), ex("C")],
        ex("p"): nodes,
        ex("q"): nodes,
        ex("r"): nodes[:5] + words[:1],
        ex("name"): words,
        ex("age"): numbers + words[:1],
        ex("size"): numbers,
    }
    quads = {(ex("A"), f"<{RDFS}label>", literal("First class"), None)}
    for predicate in choose.choices(list(objects), k=size * 7):
        graph = choose.choice([None, ex("g1"), ex("g2")])
        quads.add((choose.choice(nodes), predicate, choose.choice(objects[predicate]), graph))
    return sorted(quads, key=str)


def n_quads(quads):
    return "".join(" ".join(filter(None, quad)) + " .\n" for quad in quads)


def judge(quads, sparql, graphs=None):
    """The sorted rows of a SELECT over the merge of `graphs`, or of all."""
    store = pyoxigraph.Store()
    merged = [quad[:3] for quad in quads if graphs is None or quad[3] in graphs]
    store.load(n_quads(merged), pyoxigraph.RdfFormat.N_TRIPLES)
    return sorted(
        (tuple(term and str(term) for term in row) for row in store.query(PROLOGUE + sparql)), key=str
    )
