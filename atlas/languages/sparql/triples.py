"""Turtle's abbreviations (`;`, `,`, `[ ]`, lists and reifiers) spelled out, as patterns or as templates."""

from __future__ import annotations

from abc import ABC, abstractmethod
from itertools import pairwise
from typing import Any, TypeAlias

from lark import Token

from atlas.algebra.query import (
    AlternativePath,
    Call,
    Conjunction,
    Extend,
    InversePath,
    NegatedPropertySet,
    NestedPattern,
    Operator,
    Path,
    PathExpression,
    Pattern,
    RepeatedPath,
    SequencePath,
    Template,
    TextSearch,
    TripleSlot,
    Var,
)
from atlas.algebra.triple_terms import packed, unpacked
from atlas.languages.sparql.context import NIL, ParseContext, Syntax, fault, is_rule, is_token, whole_triple
from atlas.limits import checkpoint
from atlas.rdf.prefixes import WELL_KNOWN
from atlas.rdf.reading.nesting import too_deep
from atlas.rdf.terms import RDF, Term, blank, iri, is_blank, is_iri, is_resource, is_too_deep, triple

TEXT_QUERY = iri(WELL_KNOWN["text"] + "query")
_FIRST, _REST, _REIFIES = iri(RDF + "first"), iri(RDF + "rest"), iri(RDF + "reifies")

_Node: TypeAlias = Var | Term | TripleSlot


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
    def add(self, subject: _Node, predicate: Any, object_: _Node) -> None: ...

    def term(self, node: Any) -> Var | Term:
        return self.context.term(node)

    def _describe(self, subject: _Node, properties: list[Any]) -> None:
        for each in properties:
            verb, *objects = each.children
            predicate = self.verb(verb)
            for object_ in objects:
                checkpoint()
                if is_rule(object_, "annotated"):
                    self._annotate(subject, predicate, object_)
                else:
                    self.add(subject, predicate, self._node(object_))

    def _annotate(self, subject: _Node, predicate: Any, annotated: Syntax) -> None:
        """Read an object with its reifiers and annotations.

        An annotation is of the reifier just before it.
        """
        first, *rest = annotated.children
        if not isinstance(predicate, Var | str):
            raise fault(rest[0], "a property path cannot have a reifier or an annotation")
        self.add(subject, predicate, object_ := self._node(first))
        whole, reifier = self._triple(annotated, subject, predicate, object_), None
        for part in rest:
            if part.data == "reifier":
                reifier = self._reifier(part.children[0], part.children[1], whole)
            else:
                self._describe(reifier or self._reifier(part.children[0], None, whole), part.children[1:])
                reifier = None

    def _reifier(self, sign: Token, written: Any, whole: _Node) -> _Node:
        reifier = self.blank(sign) if written is None else self._node(written)
        self.add(reifier, _REIFIES, whole)
        return reifier

    def _triple(self, node: Syntax, subject: _Node, predicate: Var | Term, object_: _Node) -> _Node:
        match subject, predicate, object_:
            case str(s), str(p), str(o) if is_iri(s) and not is_blank(o):
                return whole_triple(node, s, p, o)
        return TripleSlot(subject, predicate, object_)

    def _node(self, node: Any) -> _Node:
        if isinstance(node, Token):
            return self.blank(node) if node.type == "BLANK_NODE" else self.term(node)
        if node.data in ("blank", "anonymous"):
            subject = self.blank(node.children[0])
            self._describe(subject, node.children[1:])
            return subject
        if node.data in ("triple_term", "reified"):
            sign, first, verb, last, *rest = node.children
            whole = self._triple(node, self._node(first), self.term(verb), self._node(last))
            return self._reifier(sign, rest[0] and rest[0].children[1], whole) if rest else whole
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
        self._others: list[Operator] = []

    def operators(self) -> list[Operator]:
        return [Conjunction(tuple(self._patterns)), *self._others] if self._patterns else self._others

    def read(self, triples: Syntax) -> None:
        subject, *properties = triples.children
        searches = [each for each in properties if self._is_search(each)]
        if not searches:
            super().read(triples)
            return
        outputs = self._listed(subject)
        if len(outputs) > 3:
            raise fault(subject, "text:query gives a subject, a score and a literal, and no more")
        score, literal, *_ = *outputs[1:], None, None
        for arguments in (object_ for each in searches for object_ in each.children[1:]):
            self._others.append(TextSearch(outputs[0], score, literal, tuple(self._listed(arguments))))
        self._describe(outputs[0], [each for each in properties if each not in searches])

    def _is_search(self, property_: Syntax) -> bool:
        verb = property_.children[0]
        return isinstance(verb, Token) and verb.type != "VARIABLE" and self.context.iri(verb) == TEXT_QUERY

    def _listed(self, node: Any) -> list[Var | Term]:
        """The members of a list, or one term alone."""
        members = []
        for part in node.children[1:] if is_rule(node, "collection") else [node]:
            if is_rule(part, "annotated") or isinstance(member := self._node(part), TripleSlot):
                raise fault(part, "text:query takes no triple terms and no annotations")
            members.append(member)
        return members

    def blank(self, token: Token) -> Var:
        if token.type != "BLANK_NODE":
            return self.context.hidden()
        if self.context.label_owners.setdefault(token.value, self) is not self:
            raise fault(token, f"the blank node {token} is used in two graph patterns; use a variable")
        return Var("." + token)

    def verb(self, node: Any) -> Var | PathExpression:
        return self.context.variable(node) if is_token(node, "VARIABLE") else _path(self.context, node)

    def add(self, subject: _Node, predicate: Var | PathExpression, object_: _Node) -> None:
        if isinstance(subject, TripleSlot) or isinstance(object_, TripleSlot):
            self._others.append(self._nested(subject, predicate, object_))
            return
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
                self._others.append(Path(subject, predicate, object_))

    def _nested(self, subject: _Node, predicate: Var | PathExpression, object_: _Node) -> Operator:
        start, end = (
            self.context.hidden() if isinstance(each, TripleSlot) else each for each in (subject, object_)
        )
        operator: Operator
        if not isinstance(predicate, Var | str):
            operator = Path(start, predicate, end)
        elif start is subject and isinstance(end, Var) and isinstance(object_, TripleSlot):
            return NestedPattern(start, predicate, end, object_)
        else:
            operator = Conjunction((Pattern(start, predicate, end),))
        for whole, inner in ((start, subject), (end, object_)):
            if isinstance(whole, Var) and isinstance(inner, TripleSlot):
                operator = unpacked(operator, whole, inner)
        return operator


class Templates(Triples):
    """The triples of a CONSTRUCT, INSERT or DELETE. `place` names the clause in errors.

    A triple term that differs from one solution to the next becomes a variable, which `binding` binds.
    """

    def __init__(
        self, context: ParseContext, place: str, *, variables: bool = True, blanks: bool = True
    ) -> None:
        super().__init__(context)
        self.labels: dict[Token, Term] = {}
        self._place = place
        self._variables = variables
        self._blanks = blanks
        self._graph: Var | Term | None = None
        self._reading: Syntax | None = None
        self._made: list[Template] = []
        self._computed: dict[Var, TripleSlot] = {}
        self._named_blanks: dict[Var | Term, Var] = {}

    def read_all(self, block: Syntax) -> tuple[Template, ...]:
        """Read a block that is the grammar's `template` or `quads`."""
        for part in block.children:
            in_graph = part.data == "graph_template"
            self._graph = self.term(part.children[0]) if in_graph else None
            for triples in part.children[1].children if in_graph else (part,):
                self._reading = triples
                self.read(triples)
        if not self._named_blanks:
            return tuple(self._made)
        name = self._named_blanks.get
        return tuple(
            Template(
                name(each.subject, each.subject), each.predicate, name(each.object, each.object), each.graph
            )
            for each in self._made
        )

    def binding(self, where: Operator) -> Operator:
        """The solutions, with the variables that stand for triple terms and for the blank nodes in those."""
        for variable in self._named_blanks.values():
            where = Extend(where, variable.name, Call("BNODE"))
        for variable, slot in self._computed.items():
            where = Extend(where, variable.name, packed(slot))
        return where

    def blank(self, token: Token) -> Term:
        if not self._blanks:
            if token in ("{|", "<<", "~"):
                raise fault(token, f"{self._place} needs a name or a variable for the reifier, as in ~ ?r")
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

    def add(self, subject: _Node, predicate: Var | Term, object_: _Node) -> None:
        # A template leaves out what is not RDF, but data that is written out must not vanish unnoticed.
        if self._blanks and not self._variables and not _may_be_rdf(TripleSlot(subject, predicate, object_)):
            advice = "to describe a statement, write << s p o >> without the round brackets"
            raise fault(self._reading, f"a literal or a triple term cannot be a subject; {advice}")
        if isinstance(object_, TripleSlot):
            if not _may_be_rdf(object_):
                return
            object_ = self._variable_for(object_) if self._variables else _written(object_)
        if not isinstance(subject, TripleSlot):
            self._made.append(Template(subject, predicate, object_, self._graph))

    def _variable_for(self, slot: TripleSlot) -> Var:
        def named(part: _Node) -> _Node:
            if isinstance(part, TripleSlot):
                return TripleSlot(named(part.subject), part.predicate, named(part.object))
            if isinstance(part, str) and is_blank(part):
                return self._named_blanks.setdefault(part, self.context.hidden())
            return part

        self._computed[variable := self.context.hidden()] = TripleSlot(
            named(slot.subject), slot.predicate, named(slot.object)
        )
        return variable


def _may_be_rdf(slot: TripleSlot) -> bool:
    """Whether each subject in it is a variable or a resource. A template leaves out any other."""
    subject, object_ = slot.subject, slot.object
    fits = isinstance(subject, Var) or (isinstance(subject, str) and is_resource(subject))
    return fits and (not isinstance(object_, TripleSlot) or _may_be_rdf(object_))


def _written(part: _Node) -> Term:
    """The text of a term that has no variables."""
    if isinstance(part, TripleSlot):
        if is_too_deep(term := triple(*map(_written, (part.subject, part.predicate, part.object)))):
            raise too_deep()
        return term
    assert isinstance(part, str)
    return part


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
