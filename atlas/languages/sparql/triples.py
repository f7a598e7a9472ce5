"""Turtle's abbreviations (`;`, `,`, `[ ]` and lists) spelled out, as patterns or as templates."""

from __future__ import annotations

from abc import ABC, abstractmethod
from itertools import pairwise
from typing import Any

from lark import Token

from atlas.algebra.query import (
    AlternativePath,
    Conjunction,
    InversePath,
    NegatedPropertySet,
    Operator,
    Path,
    PathExpression,
    Pattern,
    RepeatedPath,
    SequencePath,
    Template,
    Var,
)
from atlas.languages.sparql.context import NIL, ParseContext, Syntax, fault, is_rule, is_token
from atlas.limits import checkpoint
from atlas.rdf.terms import RDF, Term, blank, iri

_FIRST, _REST = iri(RDF + "first"), iri(RDF + "rest")


class Triples(ABC):
    """Reads a block of triples, and hands each one to `add`.

    Subclasses say what blank nodes and paths become.
    """

    def __init__(self, context: ParseContext) -> None:
        self.context = context

    def read(self, triples: Syntax) -> None:
        subject, *properties = triples.children
        self._describe(self._node(subject), properties)

    @abstractmethod
    def blank(self, token: Token) -> Var | Term:
        """What stands for a labelled blank node, or for a new one at a bracket."""

    @abstractmethod
    def verb(self, node: Any) -> Any:
        """The predicate to give to `add`."""

    @abstractmethod
    def add(self, subject: Var | Term, predicate: Any, object_: Var | Term) -> None: ...

    def term(self, node: Any) -> Var | Term:
        return self.context.term(node)

    def _describe(self, subject: Var | Term, properties: list[Any]) -> None:
        for each in properties:
            verb, *objects = each.children
            predicate = self.verb(verb)
            for object_ in objects:
                checkpoint()
                self.add(subject, predicate, self._node(object_))

    def _node(self, node: Any) -> Var | Term:
        if isinstance(node, Token):
            return self.blank(node) if node.type == "BLANK_NODE" else self.term(node)
        if node.data in ("blank", "anonymous"):
            subject = self.blank(node.children[0])
            self._describe(subject, node.children[1:])
            return subject
        if node.data == "collection":
            bracket, *members = node.children
            cells = [*(self.blank(bracket) for _ in members), NIL]
            for member, (cell, rest) in zip(members, pairwise(cells), strict=True):
                self.add(cell, _FIRST, self._node(member))
                self.add(cell, _REST, rest)
            return cells[0]
        return self.term(node)


class BasicPattern(Triples):
    """The triples of a WHERE clause, in which blank nodes are variables that cannot be selected."""

    def __init__(self, context: ParseContext) -> None:
        super().__init__(context)
        self._patterns: list[Pattern] = []
        self._paths: list[Operator] = []

    def operators(self) -> list[Operator]:
        return [Conjunction(tuple(self._patterns)), *self._paths] if self._patterns else self._paths

    def blank(self, token: Token) -> Var:
        if token.type != "BLANK_NODE":
            return self.context.hidden()
        if self.context.label_owners.setdefault(token.value, self) is not self:
            raise fault(token, f"the blank node {token} is used in two graph patterns; use a variable")
        return Var("." + token)

    def verb(self, node: Any) -> Var | PathExpression:
        return self.context.variable(node) if is_token(node, "VARIABLE") else _path(self.context, node)

    def add(self, subject: Var | Term, predicate: Var | PathExpression, object_: Var | Term) -> None:
        match predicate:
            case Var() | str():
                self._patterns.append(Pattern(subject, predicate, object_))
            case InversePath(inner):
                self.add(object_, inner, subject)
            case SequencePath(steps):
                stops = [subject, *(self.context.hidden() for _ in steps[1:]), object_]
                for step, (start, end) in zip(steps, pairwise(stops), strict=True):
                    self.add(start, step, end)
            case _:
                self._paths.append(Path(subject, predicate, object_))


class Templates(Triples):
    """The triples of a CONSTRUCT, INSERT or DELETE. `place` names the clause in errors."""

    def __init__(
        self, context: ParseContext, place: str, *, variables: bool = True, blanks: bool = True
    ) -> None:
        super().__init__(context)
        self.labels: dict[Token, Term] = {}
        self._place = place
        self._variables = variables
        self._blanks = blanks
        self._graph: Var | Term | None = None
        self._made: list[Template] = []

    def read_all(self, block: Syntax) -> tuple[Template, ...]:
        """Read a block that is the grammar's `template` or `quads`."""
        for part in block.children:
            in_graph = part.data == "graph_template"
            self._graph = self.term(part.children[0]) if in_graph else None
            for triples in part.children[1].children if in_graph else (part,):
                self.read(triples)
        return tuple(self._made)

    def blank(self, token: Token) -> Term:
        if not self._blanks:
            raise fault(token, f"{self._place} cannot have blank nodes; match them with a variable")
        if token.type != "BLANK_NODE":
            return blank(self.context.new_name("n"))
        return self.labels.setdefault(token, blank(self.context.new_name("n")))

    def term(self, node: Any) -> Var | Term:
        if not self._variables and is_token(node, "VARIABLE"):
            raise fault(node, f"{self._place} cannot have variables, but has {node}")
        return self.context.term(node)

    def verb(self, node: Any) -> Var | Term:
        if not isinstance(node, Token):
            raise fault(node, f"{self._place} cannot have a property path")
        return self.term(node)

    def add(self, subject: Var | Term, predicate: Var | Term, object_: Var | Term) -> None:
        self._made.append(Template(subject, predicate, object_, self._graph))


def _path(context: ParseContext, node: Any) -> PathExpression:
    if isinstance(node, Token):
        return context.iri(node)
    parts = node.children
    match node.data:
        case "path":
            return AlternativePath(tuple([_path(context, part) for part in parts]))
        case "sequence":
            return SequencePath(tuple([_path(context, part) for part in parts]))
        case "inverse":
            return InversePath(_path(context, parts[0]))
        case "repeated":
            inner = _path(context, parts[0])
            if isinstance(inner, RepeatedPath):  # (p+)+ is p+, and (p?)+ is p*
                return inner if inner.times == parts[1] else RepeatedPath(inner.path, "*")
            return RepeatedPath(inner, parts[1].value)
    forward = tuple(context.iri(part) for part in parts[1:] if isinstance(part, Token))
    backward = tuple(context.iri(part.children[0]) for part in parts if is_rule(part, "excluded_inverse"))
    if not backward:
        return NegatedPropertySet(forward)
    inverse = InversePath(NegatedPropertySet(backward))
    return AlternativePath((NegatedPropertySet(forward), inverse)) if forward else inverse
