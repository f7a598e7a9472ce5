"""The path expressions of a `from` clause, as patterns."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from typing import TypeAlias

from lark import Token, Tree

from atlas.algebra.query import Call, Distinct, Pattern, Var
from atlas.algebra.schema import CLASS_OR_PROPERTY, Edge, Head, Instance, Kind, Related, Relation, Stated
from atlas.languages.parsing import error_at
from atlas.languages.rql.blocks import Block, Table
from atlas.languages.rql.words import SCHEMA_VARIABLES, built_in
from atlas.languages.trees import branches, parts
from atlas.rdf.terms import RDF_TYPE, Term

Compile: TypeAlias = Callable[[Block, Tree[Token], int], Table]


def add_path(block: Block, path: Tree[Token], compile_query: Compile) -> None:
    """`compile_query` gives the table, of some width, of a query that heads the path."""
    start, *steps = branches(path)
    if _is_schema_path(start, steps):
        _add_schema_path(block, start, steps)
        return
    last = _end(block, start) if start.data == "node" else _head(block, start, bool(steps), compile_query)
    for step in steps:
        last = _edge(block, last, *parts(step))


def _head(block: Block, head: Tree[Token], continues: bool, compile_query: Compile) -> Var:
    source, node = parts(head)
    if source.data != "name":
        table = compile_query(block, source, 1)
        end = _end(block, node)
        block.join_as(replace(table, operator=Distinct(table.operator)), [end])
        return end
    caret, token = parts(source)
    if token.type in SCHEMA_VARIABLES and node is None and not continues:
        variable = block.bind(token)
        relation = Relation.CLASS if token.type == "CLASS_VARIABLE" else Relation.PROPERTY
        block.patterns.append(Related(variable, relation, variable))
        return variable
    if token.type == "PROPERTY_VARIABLE":
        return _edge(block, block.words.fresh(), source, node)
    if token.type == "CLASS_VARIABLE":
        block.bind(token)
    end = _end(block, node)
    if token.type == "CLASS_VARIABLE" or built_in(token) or _variable_type(node) in SCHEMA_VARIABLES:
        _restrict(block, end, source, of_schema=_variable_type(node) in SCHEMA_VARIABLES)
    else:
        name = block.words.name(token, CLASS_OR_PROPERTY)
        block.patterns.append(Head(block.words.fresh(), name, end, caret is not None))
    return end


def _edge(block: Block, start: Var, name: Tree[Token], node: Tree[Token] | None) -> Var:
    caret, token = parts(name)
    predicate = _named(block, token, "property")
    end = _end(block, node)
    kind = Stated if caret else Pattern if isinstance(predicate, Var) else Edge
    block.patterns.append(kind(start, predicate, end))
    return end


def _end(block: Block, node: Tree[Token] | None) -> Var:
    token, restriction = parts(node) if node else (None, None)
    end = block.bind(token) if token else block.words.fresh()
    if restriction is None:
        return end
    caret, name = parts(restriction)
    if built_in(name) is Relation.RESOURCE:
        block.tests.append(Call("!", (Call("ISLITERAL", (end,)),)))
    elif name.type == "CLASS_VARIABLE" and not caret and _variable_type(node) not in SCHEMA_VARIABLES:
        block.patterns.append(Pattern(end, RDF_TYPE, block.bind(name)))
    else:
        _restrict(block, end, restriction, of_schema=_variable_type(node) in SCHEMA_VARIABLES)
    return end


def _restrict(block: Block, member: Var, name: Tree[Token], *, of_schema: bool) -> None:
    """Make `member` an instance of the named class, or, if it is `$C` or `@P`, put it at or below it."""
    caret, token = parts(name)
    if relation := built_in(token):
        block.patterns.append(Related(member, relation, member))
        if relation is not Relation.RESOURCE:
            block.schema_variables.add(member.name)
    elif not of_schema:
        block.patterns.append(
            (Stated if caret else Instance)(member, RDF_TYPE, _named(block, token, "class"))
        )
    elif token.type in SCHEMA_VARIABLES:
        raise error_at(token, f"to put one schema variable below {token}, compare them with <= in where")
    else:
        block.patterns.append(
            Related(member, Relation.AT_OR_BELOW, block.words.name(token, CLASS_OR_PROPERTY))
        )


def _named(block: Block, token: Token, kind: Kind) -> Var | Term:
    if token.type not in SCHEMA_VARIABLES:
        return block.words.name(token, (kind,))
    if token.type != f"{kind.upper()}_VARIABLE":
        raise error_at(token, f"a {kind} belongs here: $ marks a class variable, and @ a property variable")
    return block.bind(token)


def _variable_type(node: Tree[Token] | None) -> str | None:
    token = parts(node)[0] if node else None
    return token.type if token else None


def _is_schema_path(start: Tree[Token], steps: list[Tree[Token]]) -> bool:
    """Whether the path speaks of classes and has no data variable."""
    nodes = [start if start.data == "node" else parts(start)[1], *(parts(step)[1] for step in steps)]
    if not steps or any(_variable_type(node) in ("NAME", "PROPERTY_VARIABLE") for node in nodes):
        return False
    if start.data == "node":
        return any(node and any(node.children) for node in nodes)
    source = parts(start)[0]
    return source.data == "name" and parts(source)[1].type != "PROPERTY_VARIABLE" and nodes[0] is None


def _add_schema_path(block: Block, start: Tree[Token], steps: list[Tree[Token]]) -> None:
    last = (
        _class_at(block, start) if start.data == "node" else _named(block, parts(parts(start)[0])[1], "class")
    )
    for step in steps:
        name, node = parts(step)
        predicate = _named(block, parts(name)[1], "property")
        if last is not None:
            block.patterns.append(Related(predicate, Relation.STARTS_AT, last))
        last = _class_at(block, node) or (None if step is steps[-1] else block.words.fresh())
        if last is not None:
            block.patterns.append(Related(predicate, Relation.ENDS_AT, last))


def _class_at(block: Block, node: Tree[Token] | None) -> Var | Term | None:
    token, restriction = parts(node) if node else (None, None)
    if token:
        return _end(block, node)
    return _named(block, parts(restriction)[1], "class") if restriction else None
