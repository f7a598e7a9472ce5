"""owlrl's closure, without the statements that Atlas leaves out on purpose."""

import owlrl
import rdflib
from rdflib import OWL, RDF, RDFS, XSD

from atlas.client.terms import from_rdflib

_VOCABULARIES = tuple(map(str, (OWL, RDF, RDFS, XSD)))
_REFLEXIVE = set(
    map(str, (OWL.sameAs, OWL.equivalentClass, OWL.equivalentProperty, RDFS.subClassOf, RDFS.subPropertyOf))
)


def is_compared(statement):
    """Not about the built-in vocabulary, nor about a literal, nor the sameness of a thing with itself.

    owlrl does not conclude from a cycle in a hierarchy that a class is its own subclass, as the rules do.
    """
    subject, predicate, object_ = statement
    is_trivial = predicate[1:-1] in _REFLEXIVE and subject == object_
    return subject[0] != '"' and not subject[1:].startswith(_VOCABULARIES) and not is_trivial


def closure(graph):
    closed = rdflib.Graph() + graph
    owlrl.DeductiveClosure(owlrl.OWLRL_Semantics).expand(closed)
    statements = (tuple(map(from_rdflib, statement)) for statement in closed)
    return {each for each in statements if is_compared(each) and "agent-ont" not in " ".join(each)}
