"""What the compiler knows at a point in the text, and how it reads single terms."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, Protocol

from lark import Token, Tree

from atlas.algebra.query import Operator, Var
from atlas.errors import BadQuery
from atlas.languages import terms
from atlas.languages.parsing import error_at
from atlas.rdf.terms import MAX_TRIPLE_DEPTH, RDF, RDF_TYPE, Term, iri, is_too_deep, literal, triple

NIL = iri(RDF + "nil")


class Syntax(Protocol):
    """A parse tree. Its children are tokens, trees and the None of an absent part, as the grammar says."""

    data: str
    children: list[Any]


class ParseContext:
    """The state of one compilation.

    `subquery` and `group` compile the rules that nested parts lead back to.
    """

    def __init__(
        self,
        text: str,
        base: str,
        group: Callable[[ParseContext, Syntax], Operator],
        subquery: Callable[[ParseContext, Syntax], Operator],
    ) -> None:
        self.text = text
        self.namespaces = terms.Namespaces(base, terms.PREDECLARED)
        self.group = group
        self.subquery = subquery
        self.variables: dict[str, Var] = {}  # in the order that they first appear
        self.label_owners: dict[str, object] = {}
        self._iris: dict[str, Term] = {}
        self._made = 0

    def declare(self, prologue: Syntax) -> None:
        for declaration in prologue.children:
            if declaration.data == "version":
                if declaration.children[0].startswith(('"""', "'''")):
                    raise error_at(declaration.children[0], 'a version is a short string, such as "1.2"')
                continue
            address = self.namespaces.address(declaration.children[-1])
            if declaration.data == "base":
                self.namespaces.base = address
            else:
                name = declaration.children[0]
                if name.index(":") < len(name) - 1:
                    raise error_at(name, f"a prefix ends at its colon, but this is {str(name)!r}")
                self.namespaces.prefixes[name[:-1]] = address
            self._iris.clear()

    def new_name(self, kind: str) -> str:
        self._made += 1
        return f"{kind}{self._made}"

    def hidden(self) -> Var:
        return Var(self.new_name(".v"))

    def variable(self, token: Token) -> Var:
        name = token[1:]
        return self.variables.get(name) or self.variables.setdefault(name, Var(name))

    def iri(self, token: Token) -> Term:
        if token.type == "A":
            return RDF_TYPE
        written = token.value
        return self._iris.get(written) or self._iris.setdefault(written, self.namespaces.iri(token))

    def term(self, node: Any) -> Var | Term:
        return self.variable(node) if is_token(node, "VARIABLE") else self.constant(node)

    def constant(self, node: Any) -> Term:
        if isinstance(node, Token):
            match node.type:
                case "STRING":
                    return literal(terms.string(node))
                case "UNSIGNED" | "SIGNED":
                    return terms.number(node)
                case "BOOLEAN":
                    return terms.boolean(node)
            return self.iri(node)
        if node.data == "nil":
            return NIL
        if node.data == "triple_term":
            return self._triple(node)
        text, suffix = node.children
        if node.data == "tagged":
            return terms.tagged(text, suffix)
        return literal(terms.string(text), self.iri(suffix)[1:-1])

    def _triple(self, node: Syntax) -> Term:
        for part in check_triple(node):
            if is_token(part, "VARIABLE"):
                raise fault(part, f"a triple term in VALUES cannot have a variable, but has {part}")
        return whole_triple(node, *map(self.constant, node.children[1:]))


def check_triple(node: Syntax) -> list[Any]:
    """The parts of a triple term in an expression or in VALUES, where fewer are allowed than in a pattern."""
    subject, *_ = parts = node.children[1:]
    if not any(is_token(subject, kind) for kind in ("VARIABLE", "IRIREF", "PREFIXED_NAME")):
        raise fault(subject, "the subject of this triple term must be an IRI or a variable")
    if is_token(parts[2], "BLANK_NODE") or is_rule(parts[2], "blank"):
        raise fault(parts[2], "this triple term cannot have a blank node")
    return parts


def whole_triple(node: Syntax, subject: Term, predicate: Term, object_: Term) -> Term:
    if is_too_deep(term := triple(subject, predicate, object_)):
        raise fault(node, f"a triple term is nested more than {MAX_TRIPLE_DEPTH} deep")
    return term


def is_token(node: object, kind: str) -> bool:
    return isinstance(node, Token) and node.type == kind


def is_rule(node: object, name: str) -> bool:
    return isinstance(node, Tree) and node.data == name


def fault(node: Any, detail: str) -> BadQuery:
    """An error at a token, or at the first token of a tree."""
    waiting = [node]
    while waiting:
        if isinstance(node := waiting.pop(), Token):
            return error_at(node, detail)
        if node is not None:
            waiting.extend(reversed(node.children))
    return BadQuery(detail)
