"""Seeded random shapes and data: reports against pySHACL, and the guard against whole validations."""

import random

import pyshacl
import pytest
import rdflib

import atlas
from tests.shacl.reports import results_of
from tests.support.seeds import seeds

PROLOGUE = """PREFIX : <urn:> PREFIX sh: <http://www.w3.org/ns/shacl#> PREFIX xsd: <http://www.w3.org/2001/XMLSchema#>
PREFIX rdfs: <http://www.w3.org/2000/01/rdf-schema#> """
NODES, PROPERTIES, CLASSES = [f":x{n}" for n in range(8)], [":p", ":q", ":r"], [":A", ":B", ":C"]
VALUES = [*NODES, *NODES, "1", "5", "2.5", '"ab"', '"abc"@en', '"b"@en', '"c"@de']


def random_path(chance, depth=2):
    if not depth or chance.random() < 0.6:
        return chance.choice(PROPERTIES)
    one, other = random_path(chance, depth - 1), random_path(chance, depth - 1)
    repeats = [f"[ sh:{name}Path {one} ]" for name in ("zeroOrMore", "oneOrMore", "zeroOrOne")]
    inverse = f"[ sh:inversePath {chance.choice(PROPERTIES)} ]"
    return chance.choice(
        [*repeats, inverse, inverse, f"({one} {other})", f"[ sh:alternativePath ({one} {other}) ]"]
    )


def random_constraint(chance, depth, has_path):
    value, name = chance.choice(VALUES), chance.choice(PROPERTIES)
    choices = [
        *(
            f"sh:class {chance.choice(CLASSES)}",
            "sh:datatype xsd:integer",
            "sh:nodeKind sh:IRI",
            "sh:minInclusive 2",
        ),
        *(
            "sh:maxLength 5",
            'sh:pattern "b|x[1-6]"',
            'sh:languageIn ("en")',
            f"sh:in ({' '.join(chance.sample(NODES, 6))} 1)",
        ),
        *(
            f"sh:hasValue {value}",
            f"sh:equals {name}",
            f"sh:disjoint {name}",
            "sh:closed true ; sh:ignoredProperties (:p :q)",
        ),
    ]
    choices += ["sh:minCount 1", "sh:maxCount 1", "sh:maxCount 2", "sh:uniqueLang true"] if has_path else []
    if depth:
        one, other = (f"[ {random_constraint(chance, depth - 1, False)} ]" for _ in range(2))
        inner = (
            f"sh:property [ sh:path {random_path(chance)} ; {random_constraint(chance, depth - 1, True)} ]"
        )
        choices += [
            f"sh:not {one}",
            f"sh:node {one}",
            *(f"sh:{each} ({one} {other})" for each in ("and", "or", "xone")),
        ]
        choices += [f"sh:qualifiedValueShape {one} ; sh:qualifiedMinCount 1"] if has_path else [inner] * 14
    return chance.choice(choices)


def random_shapes(chance, count):
    targets = [
        f"targetClass {chance.choice(CLASSES)}",
        "targetNode :x1",
        "targetSubjectsOf :p",
        "targetObjectsOf :q",
    ]
    query = (
        'sh:sparql [ sh:select "SELECT DISTINCT $this '
        '{{ $this <urn:p> ?a . {} <urn:r> ?b FILTER(isIRI(?b)) }}" ]'
    )
    shapes = [
        random_constraint(chance, 2, False)
        if chance.random() < 0.85
        else query.format(chance.choice(["$this", "?a"]))
        for _ in range(count)
    ]
    return PROLOGUE + "".join(
        f":S{n} a sh:NodeShape ; sh:{chance.choice(targets)} ; {each} .\n" for n, each in enumerate(shapes)
    )


def random_statement(chance):
    if chance.random() < 0.05:
        return "{} rdfs:subClassOf {} .".format(*chance.sample(CLASSES, 2))
    rest = (
        f"a {chance.choice(CLASSES)}"
        if chance.random() < 0.25
        else f"{chance.choice(PROPERTIES)} {chance.choice(VALUES)}"
    )
    return f"{chance.choice(NODES)} {rest} ."


@pytest.mark.parametrize("seed", seeds(6, 20))
def test_reports_agree_with_pyshacl(network, seed):
    chance = random.Random(seed)
    data, shapes = (
        PROLOGUE + "\n".join(random_statement(chance) for _ in range(35)),
        random_shapes(chance, 14),
    )
    network.publish(data)
    with atlas.connect(network.url) as store:
        found = store.validate(shapes).to_graph()
    _, wanted, _ = pyshacl.validate(
        rdflib.Graph().parse(data=data), shacl_graph=rdflib.Graph().parse(data=shapes)
    )
    assert results_of(found) == results_of(wanted) != {}


@pytest.mark.parametrize("seed", seeds(5, 20))
def test_the_guard_refuses_exactly_what_would_not_conform(network, seed, tmp_path):
    """Each change is first tried in a network with no shapes, where a whole validation judges it."""
    chance, held = random.Random(seed), set()
    with atlas.connect(network.url) as guarded, atlas.open(tmp_path) as judge:
        while not judge.validate(shapes := random_shapes(chance, 3)):
            pass
        guarded.install_shapes(shapes)
        try:
            for _ in range(30):
                gone = set(chance.sample(sorted(held), min(len(held), chance.randrange(2))))
                new = {random_statement(chance) for _ in range(chance.randrange(1, 3))}
                judge.update(f"{PROLOGUE} CLEAR ALL ; INSERT DATA {{ {' '.join(held - gone | new)} }}")
                text = f"{PROLOGUE} DELETE DATA {{ {' '.join(gone)} }} ; INSERT DATA {{ {' '.join(new)} }}"
                status = chance.choice(network.clients).post("/update", text).status
                assert status == (200 if judge.validate(shapes) else 422), (shapes, held, text)
                held = held - gone | new if status == 200 else held
        finally:
            guarded.remove_shapes()
