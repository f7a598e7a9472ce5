"""The path expressions of a `from` clause, as patterns."""

from __future__ import annotations

from dataclasses import replace

from lark import Token, Tree

from atlas.algebra.query import Call, Distinct, Pattern, Var
from atlas.algebra.schema import (
    CLASS_OR_PROPERTY,
    BareName,
    ClassStart,
    ContainerHead,
    Edge,
    Head,
    Instance,
    Kind,
    Related,
    Relation,
    SchemaHead,
    Stated,
)
from atlas.languages.parsing import error_at
from atlas.languages.rql.blocks import Block, RqlTable
from atlas.languages.rql.sets import Compile
from atlas.languages.rql.words import SCHEMA_VARIABLES, built_in, kind_of_members, spans_literal_types
from atlas.languages.trees import branches, parts
from atlas.rdf.terms import RDF_TYPE, Term


def add_path(block: Block, path: Tree[Token], compile_query: Compile) -> None:
    """Add a path's patterns to the block. `compile_query` gives the table of a query that heads the path."""
    start, *steps = branches(path)
    if _is_schema_path(block, start, steps):
        _add_schema_path(block, start, steps, compile_query)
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
        block.patterns.append(
            Related(variable, Relation.TYPE if spans_literal_types(token) else relation, variable)
        )
        return variable
    holds = _held_kind(block, token)
    if holds == "property":
        return _edge(block, block.words.fresh(), source, node)
    if token.type == "CLASS_VARIABLE":
        block.bind(token)
    may_be_container = not holds and not caret and block.has_variable(token)
    end = _end(block, node)
    if holds or built_in(token) or _variable_type(node) == "PROPERTY_VARIABLE":
        _restrict(block, end, source, of_schema=_variable_type(node) in SCHEMA_VARIABLES)
        return end
    name = block.words.extent_name(token, CLASS_OR_PROPERTY)
    if _variable_type(node) == "CLASS_VARIABLE":
        block.patterns.append(SchemaHead(end, block.words.use(name), end))
        return end
    if may_be_container and isinstance(name, BareName) and not name.default:
        name = BareName(name, name.kinds, name.place, Relation.CONTAINER)
        block.patterns.append(ContainerHead(_container(block, token), name, end, stated=False))
    else:
        block.patterns.append(Head(block.words.fresh(), name, end, caret is not None))
    block.words.use(name)
    block.objects.append((end.name, name))
    _note_kind(block, end, token)
    return end


def _container(block: Block, token: Token) -> Var:
    """The variable that heads `L{X}`.

    If the word turns out to name a class, an outer variable must still be bound.
    """
    variable = block.find(token)
    assert variable
    if variable.name in block.outer:
        block.tables += [
            RqlTable(values, (), (), (variable.name,)) for values in block.values_of([variable.name])
        ]
    return variable


def _edge(block: Block, start: Var, name: Tree[Token], node: Tree[Token] | None) -> Var:
    caret, token = parts(name)
    predicate = _named(block, token, "property")
    if block.is_class_variable(start):
        class_, start = start, block.words.fresh()
        block.patterns.append(
            Related(start, Relation.STANDS_FOR_CLASS, class_)
            if isinstance(predicate, Var)
            else ClassStart(start, predicate, class_)
        )
    end = _end(block, node)
    if node and _variable_type(node) == "CLASS_VARIABLE":
        class_, end = end, block.words.fresh()
        relation = (
            Relation.STANDS_FOR_TYPE if spans_literal_types(parts(node)[0]) else Relation.STANDS_FOR_CLASS
        )
        block.patterns.append(Related(end, relation, class_))
    kind = Stated if caret else Pattern if isinstance(predicate, Var) else Edge
    block.patterns.append(kind(start, predicate, end))
    block.objects.append((end.name, predicate))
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
        class_ = block.bind(name)
        has_type = Related(end, Relation.HAS_TYPE, class_)
        block.patterns.append(has_type if spans_literal_types(name) else Pattern(end, RDF_TYPE, class_))
    else:
        _restrict(block, end, restriction, of_schema=_variable_type(node) in SCHEMA_VARIABLES)
    return end


def _restrict(block: Block, member: Var, name: Tree[Token], *, of_schema: bool) -> None:
    """Make `member` an instance of the named class, or, if it is `$C` or `@P`, put it at or below it."""
    caret, token = parts(name)
    if relation := built_in(token):
        block.patterns.append(Related(member, relation, member))
    elif not of_schema:
        class_ = _named(block, token, "class", of_values=True)
        block.patterns.append((Stated if caret else Instance)(member, RDF_TYPE, class_))
    elif _held_kind(block, token):
        raise error_at(token, f"to put one schema variable below {token}, compare them with <= in where")
    else:
        upper = block.words.use(block.words.extent_name(token, CLASS_OR_PROPERTY))
        block.patterns.append(Related(member, Relation.AT_OR_BELOW, upper))
    if token.lower() != "literal":
        _note_kind(block, member, token)


def _note_kind(block: Block, member: Var, class_: Token) -> None:
    if kind := kind_of_members(class_):
        block.schema_variables.setdefault(member.name, kind)


def _held_kind(block: Block, token: Token) -> Kind | None:
    """Whether the word is a variable over classes, or over properties."""
    if token.type in SCHEMA_VARIABLES:
        return "class" if token.type == "CLASS_VARIABLE" else "property"
    variable = block.schema_variable(token)
    return block.kind_of(variable) if variable else None


def _named(block: Block, token: Token, kind: Kind, *, of_values: bool = False) -> Var | Term:
    if _held_kind(block, token) == kind:
        return block.bind(token)
    if token.type in SCHEMA_VARIABLES:
        raise error_at(token, f"a {kind} belongs here: $ marks a class variable, and @ a property variable")
    return block.words.use(block.words.extent_name(token, (kind,), of_values=of_values))


def _variable_type(node: Tree[Token] | None) -> str | None:
    token = parts(node)[0] if node else None
    return token.type if token else None


def _is_schema_path(block: Block, start: Tree[Token], steps: list[Tree[Token]]) -> bool:
    """Whether the path speaks of classes and has no data variable."""
    nodes = [start if start.data == "node" else parts(start)[1], *(parts(step)[1] for step in steps)]
    if any(_variable_type(node) in ("NAME", "PROPERTY_VARIABLE") for node in nodes):
        return False
    has_classes = any(node and any(node.children) for node in nodes)
    if start.data == "node":
        return has_classes
    source = parts(start)[0]
    if source.data != "name" or built_in(parts(source)[1]):
        return bool(steps) and _variable_type(nodes[0]) == "CLASS_VARIABLE"
    if _held_kind(block, parts(source)[1]) == "property":
        return has_classes
    if nodes[0] is None:
        return bool(steps)
    return has_classes and not _held_kind(block, parts(source)[1])


def _add_schema_path(
    block: Block, start: Tree[Token], steps: list[Tree[Token]], compile_query: Compile
) -> None:
    last: Var | Term | None = None
    if start.data == "node":
        last = _class_at(block, start)
    elif (source := parts(start)[0]).data != "name" or built_in(parts(source)[1]):
        last = _head(block, start, continues=True, compile_query=compile_query)
    elif _held_kind(block, parts(source)[1]) == "property":
        steps = [start, *steps]
    else:
        last = _schema_head(block, parts(source)[1], parts(start)[1])
    for step in steps:
        name, node = parts(step)
        predicate = _named(block, parts(name)[1], "property")
        if last is not None:
            block.patterns.append(Related(predicate, Relation.STARTS_AT, last))
        last = _class_at(block, node) or (None if step is steps[-1] else block.words.fresh())
        if last is not None:
            block.patterns.append(Related(predicate, Relation.ENDS_AT, last))


def _schema_head(block: Block, token: Token, node: Tree[Token] | None) -> Var | Term:
    """The class from which a path goes on, when it begins with the name of a class or a property."""
    if _held_kind(block, token):
        return block.bind(token)
    name = block.words.use(block.words.extent_name(token, CLASS_OR_PROPERTY if node else ("class",)))
    given = _class_at(block, node)
    end = given or block.words.fresh()
    block.patterns.append(SchemaHead(end, name, end, exact=given is None))
    return end


def _class_at(block: Block, node: Tree[Token] | None) -> Var | Term | None:
    token, restriction = parts(node) if node else (None, None)
    if token:
        return _end(block, node)
    return _named(block, parts(restriction)[1], "class") if restriction else None
