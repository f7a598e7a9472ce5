"""The rules of OWL 2 RL that join or compare, each made for one axiom of an ontology."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import combinations, pairwise
from typing import TypeAlias

from atlas.algebra.query import Var
from atlas.engine.owl.axioms import DIFFERENT_FROM, SAME_AS, THING, Axioms, owl
from atlas.engine.owl.datatypes import is_datatype
from atlas.rdf.terms import RDF_TYPE, Statement, Term
from atlas.rdf.xsd.values import NUMERIC, value_of

Atom: TypeAlias = tuple[Var | Term, Var | Term, Var | Term]

X, Y, Z = Var("x"), Var("y"), Var("z")


@dataclass(frozen=True, slots=True, eq=False)
class Rule:
    """Where the `body` holds, so does the `head`.

    With `keys` in place of a head, all values of Y that have the same keys are one resource. With neither,
    the body is a contradiction. The predicates and the classes of the atoms are constants.
    """

    name: str
    axiom: Statement | None
    body: Sequence[Atom]
    head: Atom | None = None
    keys: Sequence[str] = ()
    datatype: Term | None = None  # that Y's value must be in

    @property
    def is_contradiction(self) -> bool:
        return self.head is None and not self.keys


STATED_EQUALITY = Rule("eq-sym", None, [(X, SAME_AS, Y)], (X, SAME_AS, Y))


def closure_of(name: Term) -> Term:
    """The internal property that has the longer paths of a transitive one."""
    return f"closure {name}"


def steps_of(name: Term) -> Term:
    return f"steps {name}"


def is_internal(term: Term) -> bool:
    return term[0] in "cs"


def rules_of(axioms: Axioms) -> Iterator[Rule]:
    yield STATED_EQUALITY
    yield from _of_properties(axioms)
    yield from _of_classes(axioms)
    yield from _of_restrictions(axioms)
    yield from _contradictions(axioms)


def _is(node: Var | Term, class_: Term) -> Atom:
    return node, RDF_TYPE, class_


def _stated(axioms: Axioms, name: str) -> Iterator[tuple[Term, Term, Statement]]:
    for subject, object_ in axioms.pairs(owl(name)):
        yield subject, object_, (subject, owl(name), object_)


def _declared(axioms: Axioms, kind: str) -> Iterator[tuple[Term, Statement]]:
    for subject in axioms.of_kind(kind):
        yield subject, (subject, RDF_TYPE, owl(kind))


def _of_properties(axioms: Axioms) -> Iterator[Rule]:
    for name, axiom in _declared(axioms, "TransitiveProperty"):
        yield Rule("prp-trp", axiom, [(X, steps_of(name), Y), (Y, name, Z)], (X, closure_of(name), Z))
    for name, axiom in _declared(axioms, "FunctionalProperty"):
        yield Rule("prp-fp", axiom, [(X, name, Y)], keys="x")
    for name, axiom in _declared(axioms, "InverseFunctionalProperty"):
        yield Rule("prp-ifp", axiom, [(Y, name, X)], keys="x")
    for name, cell, axiom in _stated(axioms, "propertyChainAxiom"):
        if chain := axioms.listed(cell):
            stops = pairwise([X, *(Var(f"stop{at}") for at in range(1, len(chain))), Y])
            body = [(start, step, end) for step, (start, end) in zip(chain, stops, strict=True)]
            yield Rule("prp-spo2", axiom, body, (X, name, Y))


def _of_classes(axioms: Axioms) -> Iterator[Rule]:
    for class_, cell, axiom in _stated(axioms, "intersectionOf"):
        if parts := axioms.listed(cell):
            yield Rule("cls-int1", axiom, [_is(X, part) for part in parts], _is(X, class_))
    for class_, cell, axiom in _stated(axioms, "oneOf"):
        for member in axioms.listed(cell):
            yield Rule("cls-oo", axiom, [], _is(member, class_))
    for class_, cell, axiom in _stated(axioms, "hasKey"):
        if keys := {f"key{at}": name for at, name in enumerate(axioms.listed(cell))}:
            body = [_is(Y, class_), *((Y, name, Var(key)) for key, name in keys.items())]
            yield Rule("prp-key", axiom, body, keys=list(keys))


def _of_restrictions(axioms: Axioms) -> Iterator[Rule]:
    def on_properties(kind: str) -> Iterator[tuple[Term, Term, Term, Statement]]:
        for whole, value, axiom in _stated(axioms, kind):
            yield from ((whole, name, value, axiom) for name in axioms.objects(whole, owl("onProperty")))

    for whole, name, class_, axiom in on_properties("someValuesFrom"):
        if class_ != THING:
            yield Rule("cls-svf1", axiom, [(X, name, Y), _is(Y, class_)], _is(X, whole))
        if is_datatype(class_):
            yield Rule("cls-svf1", axiom, [(X, name, Y)], _is(X, whole), datatype=class_)
    for whole, name, class_, axiom in on_properties("allValuesFrom"):
        yield Rule("cls-avf", axiom, [_is(X, whole), (X, name, Y)], _is(Y, class_))
    for whole, name, value, axiom in on_properties("hasValue"):
        yield Rule("cls-hv1", axiom, [_is(X, whole)], (X, name, value))
        yield Rule("cls-hv2", axiom, [(X, name, value)], _is(X, whole))
    for kind, rule in (("maxCardinality", "cls-maxc"), ("maxQualifiedCardinality", "cls-maxqc")):
        for whole, name, number, axiom in on_properties(kind):
            most = bound.data if (bound := value_of(number)).kind in NUMERIC else None
            for class_ in [THING] if kind == "maxCardinality" else axioms.objects(whole, owl("onClass")):
                body = [_is(X, whole), (X, name, Y), *([] if class_ == THING else [_is(Y, class_)])]
                if most in (0, 1):
                    yield Rule(rule, axiom, body, keys="x" if most else "")


def _contradictions(axioms: Axioms) -> Iterator[Rule]:
    yield Rule("eq-diff1", None, [(X, DIFFERENT_FROM, X)])
    yield Rule("cls-nothing2", None, [_is(X, owl("Nothing"))])
    for name, axiom in _declared(axioms, "IrreflexiveProperty"):
        yield Rule("prp-irp", axiom, [(X, name, X)])
    for name, axiom in _declared(axioms, "AsymmetricProperty"):
        yield Rule("prp-asyp", axiom, [(X, name, Y), (Y, name, X)])
    for one, other, axiom in _stated(axioms, "propertyDisjointWith"):
        yield Rule("prp-pdw", axiom, [(X, one, Y), (X, other, Y)])
    for predicate, rule in (("disjointWith", "cax-dw"), ("complementOf", "cls-com")):
        for one, other, axiom in _stated(axioms, predicate):
            yield Rule(rule, axiom, [_is(X, one), _is(X, other)])
    for kind, rule in (("AllDisjointClasses", "cax-adc"), ("AllDisjointProperties", "prp-adp")):
        for group, axiom in _declared(axioms, kind):
            for cell in axioms.objects(group, owl("members")):
                for pair in combinations(axioms.listed(cell), 2):
                    yield Rule(
                        rule, axiom, [_is(X, each) if rule == "cax-adc" else (X, each, Y) for each in pair]
                    )
    for denial, subject, axiom in _stated(axioms, "sourceIndividual"):
        targets = [
            *axioms.objects(denial, owl("targetIndividual")),
            *axioms.objects(denial, owl("targetValue")),
        ]
        for name in axioms.objects(denial, owl("assertionProperty")):
            yield from (Rule("prp-npa", axiom, [(subject, name, target)]) for target in targets)
