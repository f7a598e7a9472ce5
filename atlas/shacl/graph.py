"""A shapes graph in memory, and the reading of its lists, paths and single values."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Sequence
from difflib import get_close_matches
from typing import Literal

from atlas.algebra.query import AlternativePath, InversePath, PathExpression, RepeatedPath, SequencePath
from atlas.errors import BadDocument
from atlas.rdf.prefixes import WELL_KNOWN, abbreviated
from atlas.rdf.terms import RDF, RDF_TYPE, RDFS, XSD, Statement, Term, iri, is_blank, is_iri, literal
from atlas.rdf.xsd import values as v

TRUE = literal("true", XSD + "boolean")
SUBCLASS_OF = iri(RDFS + "subClassOf")
_FIRST, _REST, _NIL = iri(RDF + "first"), iri(RDF + "rest"), iri(RDF + "nil")
_REPEATS: dict[str, Literal["?", "*", "+"]] = {
    "zeroOrOnePath": "?",
    "zeroOrMorePath": "*",
    "oneOrMorePath": "+",
}
_MAX_PATH_PARTS = 200


def sh(name: str) -> Term:
    return iri(WELL_KNOWN["sh"] + name)


def is_of_shacl(term: Term) -> bool:
    return is_iri(term) and term.startswith(WELL_KNOWN["sh"], 1)


def shown(term: Term) -> str:
    return abbreviated(term, WELL_KNOWN)[:200]


class ShapesGraph:
    """Its methods take local names of SHACL, and raise `BadDocument` for what is ill-formed."""

    def __init__(self, statements: Iterable[Statement]) -> None:
        self.statements = sorted(set(statements))
        self.about: dict[Term, dict[Term, list[Term]]] = {}
        self._by_predicate: dict[Term, list[tuple[Term, Term]]] = {}
        for subject, predicate, object_ in self.statements:
            self.about.setdefault(subject, {}).setdefault(predicate, []).append(object_)
            self._by_predicate.setdefault(predicate, []).append((subject, object_))

    def fault(self, node: Term, reason: str) -> BadDocument:
        path = next(filter(is_iri, self.values(node, "path")), None)
        name = f"the shape for {shown(path)}" if is_blank(node) and path else shown(node)
        return BadDocument(f"the shapes are ill-formed: {name} {reason}")

    def check_spelling(self) -> None:
        """Refuse a property that is nearly one of SHACL's, since a misspelt constraint checks nothing."""
        from rdflib import SH  # only here, since rdflib is slow to import

        # rdflib's list lacks sh:values, which is from a draft.
        names = [*(each.removeprefix(WELL_KNOWN["sh"]) for each in dir(SH)), "values"]
        known = {name.lower(): name for name in names if name[0].islower()}
        for predicate, pairs in self._by_predicate.items():
            name = predicate[1:-1].removeprefix(WELL_KNOWN["sh"])
            if is_of_shacl(predicate) and name not in known.values():
                for meant in get_close_matches(name.lower(), known, 1, 0.9):
                    raise self.fault(pairs[0][0], f"has an sh:{name}, which SHACL spells sh:{known[meant]}")

    def objects(self, node: Term, predicate: Term) -> Sequence[Term]:
        return self.about.get(node, {}).get(predicate, ())

    def pairs(self, predicate: Term) -> Sequence[tuple[Term, Term]]:
        return self._by_predicate.get(predicate, ())

    def values(self, node: Term, name: str) -> Sequence[Term]:
        return self.objects(node, sh(name))

    def value(self, node: Term, name: str) -> Term | None:
        if len(found := self.values(node, name)) > 1:
            raise self.fault(node, f"has {len(found)} values of sh:{name}, but may have only one")
        return found[0] if found else None

    def flag(self, node: Term, name: str) -> bool:
        if (term := self.value(node, name)) and v.value_of(term).kind is not v.BOOLEAN:
            raise self.fault(node, f"has the sh:{name} {shown(term)}, which is neither true nor false")
        return term == TRUE

    def number(self, node: Term, name: str, term: Term) -> int:
        if (value := v.value_of(term)).kind is not v.INTEGER:
            raise self.fault(node, f"has the sh:{name} {shown(term)}, which is not an integer")
        return int(value.data)

    def text(self, node: Term, name: str, term: Term) -> str:
        if not (value := v.value_of(term)).is_literal:
            raise self.fault(node, f"has the sh:{name} {shown(term)}, which is not a string")
        return value.lexical

    def named(self, node: Term, name: str, term: Term) -> Term:
        if not is_iri(term):
            raise self.fault(node, f"has the sh:{name} {shown(term)}, which is not an IRI")
        return term

    def instances(self, *classes: Term) -> set[Term]:
        below = set(classes)
        while new := {lower for lower, upper in self.pairs(SUBCLASS_OF) if upper in below} - below:
            below |= new
        return {member for member, class_ in self.pairs(RDF_TYPE) if class_ in below}

    def listed(self, node: Term, name: str, cell: Term) -> list[Term]:
        members: dict[Term, Term] = {}
        while cell != _NIL:
            firsts, rests = self.objects(cell, _FIRST), self.objects(cell, _REST)
            if len(firsts) != 1 or len(rests) != 1 or cell in members:
                raise self.fault(node, f"has a value of sh:{name} that is not a well-formed list")
            members[cell], cell = firsts[0], rests[0]
        return list(members.values())

    def path(self, node: Term, term: Term) -> PathExpression:
        parts = 0

        def read(term: Term) -> PathExpression:
            nonlocal parts
            if (parts := parts + 1) > _MAX_PATH_PARTS:
                raise self.fault(
                    node, f"has a path that contains itself, or has over {_MAX_PATH_PARTS} parts"
                )
            if is_iri(term):
                return term
            if self.objects(term, _FIRST):
                return SequencePath(tuple(map(read, self.listed(node, "path", term))))
            if inner := self.value(term, "inversePath"):
                return InversePath(read(inner))
            if (inner := self.value(term, "alternativePath")) and inner != _NIL:
                return AlternativePath(tuple(map(read, self.listed(node, "alternativePath", inner))))
            for name, times in _REPEATS.items():
                if inner := self.value(term, name):
                    return RepeatedPath(read(inner), times)
            raise self.fault(node, f"has the sh:path {shown(term)}, which is not a path")

        return read(term)


def path_text(path: PathExpression) -> str:
    """As SPARQL writes it."""
    match path:
        case InversePath(inner):
            return f"(^{path_text(inner)})"
        case SequencePath(parts) | AlternativePath(parts):
            return f"({('/' if isinstance(path, SequencePath) else '|').join(map(path_text, parts))})"
        case RepeatedPath(inner, times):
            return f"({path_text(inner)}{times})"
    return str(path)


def path_statements(path: PathExpression, blanks: Iterator[Term], into: list[Statement]) -> Term:
    """The node for a path, whose statements are added to a list."""
    if isinstance(path, str):
        return path
    if isinstance(path, SequencePath):
        cell = _NIL
        for step in reversed(path.steps):
            rest, cell = cell, next(blanks)
            into += [(cell, _FIRST, path_statements(step, blanks, into)), (cell, _REST, rest)]
        return cell
    inner: PathExpression
    if isinstance(path, AlternativePath):
        name, inner = "alternativePath", SequencePath(path.choices)
    elif isinstance(path, RepeatedPath):
        name, inner = next(name for name, times in _REPEATS.items() if times == path.times), path.path
    else:
        assert isinstance(path, InversePath)
        name, inner = "inversePath", path.path
    into.append((node := next(blanks), sh(name), path_statements(inner, blanks, into)))
    return node
