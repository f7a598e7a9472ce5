"""One item of a RUL statement, checked against its verb."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Sequence
from typing import NamedTuple

from lark import Token, Tree

from atlas.algebra.query import Values, Var
from atlas.algebra.schema import Kind, Relation
from atlas.languages.parsing import error_at
from atlas.languages.rql.blocks import Block, RqlTable
from atlas.languages.rql.words import SCHEMA_VARIABLES, built_in
from atlas.languages.trees import Node, branches, first_token, tokens
from atlas.rdf.terms import RDF, RDFS, Term, iri

RESOURCE = iri(RDFS + "Resource")
_BUILT_IN = {
    Relation.RESOURCE: RESOURCE,
    Relation.CLASS: iri(RDFS + "Class"),
    Relation.PROPERTY: iri(RDF + "Property"),
}


class Fact(NamedTuple):
    """`name(subject)` for a class, `name(subject, object)` for a property."""

    name: Var | Term
    subject: Var | Term
    object: Var | Term | None = None


class Item(NamedTuple):
    """The facts to the left and the right of an item's arrows. With no arrows the two are the same."""

    old: Fact
    new: Fact
    any_resource: bool  # the name is `Resource`, of which everything is an instance
    renames: bool


def read_item(block: Block, tree: Tree[Token], verb: Token) -> Item:
    label, *arguments = branches(tree)
    _check_arrows(label, arguments, verb)
    names = tokens(label)[::2]
    if not arguments:
        if verb.type != "DELETE":
            raise error_at(
                names[0], f"{verb} needs arguments here: Class(resource) or property(subject, object)"
            )
        fact = Fact(RESOURCE, block.term(names[0], ()))
        return Item(fact, fact, any_resource=True, renames=False)
    if len(arguments) > 2:
        raise error_at(first_token(arguments[2]), "a class takes one argument, and a property two")
    for value in arguments[0].children:
        if isinstance(value, Tree):
            raise error_at(first_token(value), "a subject is a resource, such as &name, not a literal")
    kind: Kind = "class" if len(arguments) == 1 else "property"
    renames = kind == "class" and len(arguments[0].children) > 1
    if renames and len(names) > 1:
        raise error_at(names[0], "an item either reclassifies a resource or renames it, not both")
    old, new = (
        Fact(
            _name(block, names[side], kind),
            *(_value(block, argument.children[side]) for argument in arguments),
        )
        for side in (0, -1)
    )
    return Item(old, new, kind == "class" and built_in(names[0]) is Relation.RESOURCE, renames)


def batched(block: Block, items: Iterable[Item]) -> Iterator[tuple[Block, Item]]:
    """Items that differ only in their constants become one item over a table, and so one query."""
    alike: dict[Item, list[tuple[Term, ...]]] = {}
    for item in items:
        arguments = [each for each in (*item.old[1:], *item.new[1:]) if each is not None]
        constants = tuple(each for each in arguments if isinstance(each, str))
        if len(constants) == len(arguments):
            alike.setdefault(_with_arguments(item, [""] * len(arguments)), []).append(constants)
        else:
            yield block, item
    for item, rows in alike.items():
        if len(rows) == 1:
            yield block, _with_arguments(item, rows[0])
            continue
        variables = [block.words.fresh() for _ in rows[0]]
        names = tuple(variable.name for variable in variables)
        with_table = block.fork()
        with_table.tables.append(RqlTable(Values(names, tuple(rows)), names, ()))
        yield with_table, _with_arguments(item, variables)


def _with_arguments(item: Item, arguments: Sequence[Var | Term]) -> Item:
    half = len(arguments) // 2
    return item._replace(
        old=Fact(item.old.name, *arguments[:half]), new=Fact(item.new.name, *arguments[half:])
    )


def _check_arrows(label: Tree[Token], arguments: list[Tree[Token]], verb: Token) -> None:
    arrows = [token for part in (label, *arguments) for token in tokens(part) if token.type == "ARROW"]
    if verb.type in ("INSERT", "DELETE"):
        if arrows:
            raise error_at(arrows[0], f"<- belongs in replace, not in {verb}")
    elif not arrows:
        raise error_at(first_token(label), f"{verb} needs an arrow in each item: old <- new")


def _name(block: Block, token: Token, kind: Kind) -> Var | Term:
    if token.type in SCHEMA_VARIABLES:
        if token.type != f"{kind.upper()}_VARIABLE":
            raise error_at(token, "a class variable takes one argument, and a property variable two")
        return block.term(token)
    if (variable := block.schema_variable(token)) and block.kind_of(variable) == kind:
        return variable
    relation = built_in(token) if kind == "class" else None
    return _BUILT_IN[relation] if relation else block.words.use(block.words.name(token, (kind,)))


def _value(block: Block, node: Node) -> Var | Term:
    return block.words.constant(node) if isinstance(node, Tree) else block.term(node)
