"""Seeded random ontologies against owlrl, through inserts and removals."""

import random
from unittest.mock import patch

import pytest
import rdflib

from atlas.engine.owl import closure as owl_closure
from atlas.engine.owl import reasoner
from atlas.rdf.prefixes import WELL_KNOWN
from tests.owl.judge import closure, is_compared
from tests.support.seeds import seeds

PROLOGUE = "PREFIX : <urn:> " + "".join(
    f"PREFIX {name}: <{WELL_KNOWN[name]}> " for name in ("rdf", "rdfs", "owl")
)
CLASSES, PROPERTIES = [f":C{n}" for n in range(7)], [f":p{n}" for n in range(5)]
THINGS = [f":x{n}" for n in range(9)]
AXIOMS = [
    *(
        "C rdfs:subClassOf C",
        "C owl:equivalentClass C",
        "P rdfs:subPropertyOf P",
        "P owl:equivalentProperty P",
    ),
    *("P rdfs:domain C", "P rdfs:range C", "P owl:inverseOf P", "P a owl:SymmetricProperty", "C a owl:Class"),
    *("P a owl:TransitiveProperty", "P a owl:TransitiveProperty", "P owl:propertyChainAxiom L(P P)"),
    *("C owl:intersectionOf L(C C)", "C owl:unionOf L(C C)", "C owl:oneOf L(X X)", "P a owl:ObjectProperty"),
    *(f"C owl:onProperty P ; owl:{each}" for each in ("someValuesFrom C", "allValuesFrom C", "hasValue X")),
    "C owl:onProperty P ; owl:someValuesFrom owl:Thing",
]
EQUALITIES = [
    *("P a owl:FunctionalProperty", "P a owl:InverseFunctionalProperty", "X owl:sameAs X"),
    "C owl:onProperty P ; owl:maxCardinality 1",
    "C owl:onProperty P ; owl:onClass C ; owl:maxQualifiedCardinality 1",
]


def filled(chance, form):
    names = {"C": CLASSES, "P": PROPERTIES, "X": THINGS}
    head, _, members = form.partition("L(")
    text = " ".join(chance.choice(names[word]) if word in names else word for word in head.split())
    if not members:
        return text + " ."
    # Named cells, so that a removal can name them too.
    cell, (one, other) = (
        f":list{chance.randrange(10**6)}",
        (chance.choice(names[each]) for each in members[:-1].split()),
    )
    last = f"{cell}b rdf:first {other} ; rdf:rest rdf:nil ."
    return f"{text} {cell} . {cell} rdf:first {one} ; rdf:rest {cell}b . {last}"


def written(statements):
    return " ".join(" ".join(each) + " ." for each in statements)


def check(chance, client, graph):
    wanted = closure(graph)

    def rows(pattern):
        return client.rows(f"{PROLOGUE} SELECT * {{ {pattern} }}", inference="owl")

    everything = rows("?s ?p ?o")
    assert len(everything) == len(set(everything))
    assert set(filter(is_compared, everything)) == wanted
    for statement in chance.sample(sorted(wanted), 4):
        for free in chance.sample([(0,), (1,), (2,), (0, 1), (0, 2), (1, 2)], 2):
            pattern = " ".join(f"?v{at}" if at in free else term for at, term in enumerate(statement))
            fixed = [at for at in range(3) if at not in free]
            fitting = [each for each in everything if all(each[at] == statement[at] for at in fixed)]
            assert rows(pattern) == sorted(tuple(each[at] for at in free) for each in fitting), pattern
    (s, p, o), (_, q, class_) = chance.choice(sorted(wanted)), chance.choice(sorted(wanted))
    typed = {each[0] for each in everything if each[1:] == (q, class_)}
    assert rows(f"?s {p} ?o . ?o {q} {class_}") == sorted(
        (a, c) for a, b, c in everything if b == p and c in typed
    )
    proof = client.get("/why", s=s, p=p, o=o).ok().json
    assert proof["follows"] and proof["steps"][-1]["statement"] == [s, p, o]
    stored = {tuple(term.n3() for term in each) for each in graph}
    assert {tuple(step["statement"]) for step in proof["steps"] if step["rule"] == "stored"} <= stored


@pytest.mark.parametrize("seed", seeds(6, 30))
def test_answers_equal_the_closure(network, seed):
    chance, graph = random.Random(seed), rdflib.Graph()

    def parsed(forms):
        return set(rdflib.Graph().parse(data=PROLOGUE + " ".join(filled(chance, each) for each in forms)))

    def change(removed, inserted):
        texts = (written([term.n3() for term in each] for each in side) for side in (removed, inserted))
        network.update("DELETE DATA {{ {} }} ; INSERT DATA {{ {} }}".format(*texts))
        graph.__isub__(removed).__iadd__(inserted)

    facts = ["X P X", "X P X", "X a C"]
    change((), parsed([*chance.choices(AXIOMS, k=9), *chance.choices(EQUALITIES, k=seed % 3), *facts * 4]))
    for turn in range(5):
        check(chance, network.clients[1], graph)
        data = sorted(each for each in graph if each[0].startswith("urn:x"))
        change(
            chance.sample(data, 2),
            parsed([*chance.choices(facts, k=2), *chance.choices(AXIOMS, k=turn == 2)]),
        )


def test_a_small_write_does_not_start_the_closure_again(network, monkeypatch):
    network.update(PROLOGUE + "INSERT DATA { :p a owl:TransitiveProperty . :a :p :b . :b :p :c . :c :p :d }")
    reached = PROLOGUE + "SELECT ?o { :a :p ?o }"
    assert len(network.rows(reached, inference="owl")) == 3
    monkeypatch.delattr(reasoner, "close")
    version = network.get("/graphs").headers["Atlas-Version"]
    network.clients[1].update(PROLOGUE + "DELETE DATA { :b :p :c } ; INSERT DATA { :b :p :d }")
    assert network.rows(reached, inference="owl") == [("<urn:b>",), ("<urn:d>",)]
    assert len(network.rows(reached, inference="owl", at=version)) == 3


@pytest.mark.parametrize("seed", seeds(4, 30))
def test_a_revised_closure_equals_one_that_is_worked_out_anew(network, seed):
    chance = random.Random(seed)
    joining = [each for each in AXIOMS if "Values" in each or "L(" in each or "Transitive" in each]
    forms = [
        *chance.choices(AXIOMS, k=6),
        *chance.choices(joining, k=6),
        *chance.choices(EQUALITIES, k=seed % 2),
    ]
    network.publish(PROLOGUE + " ".join(filled(chance, each) for each in forms))
    stored = set()
    for _ in range(15):
        removed = chance.sample(sorted(stored), min(len(stored), chance.randrange(3)))
        inserted = [filled(chance, chance.choice(["X P X", "X a C"])) for _ in range(chance.randrange(5))]
        network.update(
            f"{PROLOGUE} DELETE DATA {{ {' '.join(removed)} }} ; INSERT DATA {{ {' '.join(inserted)} }}"
        )
        stored = stored.difference(removed).union(inserted)
        revised = network.rows("SELECT * { ?s ?p ?o }", inference="owl")
        with patch.object(reasoner, "_carried", return_value=None):
            assert revised == network.clients[1].rows("SELECT * { ?s ?p ?o }", inference="owl")


def test_a_write_beside_a_hub_does_not_doubt_the_hub_s_other_neighbours(network, monkeypatch):
    network.publish(
        f"""{PROLOGUE} :Employee owl:onProperty :worksFor ; owl:someValuesFrom :Firm .
        :worksFor rdfs:range :Firm . {" ".join(f":e{n} :worksFor :firm ." for n in range(300))}"""
    )
    employees = PROLOGUE + "SELECT * { ?e a :Employee }"
    assert len(network.rows(employees, inference="owl")) == 300
    concluded, head = [], owl_closure._Rounds._head
    monkeypatch.setattr(
        owl_closure._Rounds, "_head", lambda *given: concluded.append(len(given[2])) or head(*given)
    )
    for operation, count in (("DELETE", 299), ("INSERT", 300)):
        network.update(f"{PROLOGUE} {operation} DATA {{ :e7 :worksFor :firm }}")
        assert len(network.rows(employees, inference="owl")) == count
    assert max(concluded) == 1
